//! Lakelift's data plane. It runs one checked step, the same way in a pod and on a laptop.
//!
//! Data flows one way: a `source` decodes into `values`, `dump` cuts the work and retries it,
//! or else the `engine` reads datasets and `files` for `derive`. Then
//! `output` encodes Parquet, `storage` stages it, and the `ledger` decides what is published.
//! To append or merge, and for Delta and Hudi, `apply` brings those files into a `table`.
//! The `catalog` then learns of them, and a `load` takes them to Cassandra.
//! With a `fleet`, the driver keeps the ledger and executors do the rest.

mod apply;
mod backoff;
mod catalog;
mod context;
mod derive;
mod dump;
mod engine;
mod figures;
mod files;
mod fleet;
pub mod history;
mod inspect;
mod lanes;
mod ledger;
mod load;
mod meter;
mod output;
mod secrets;
mod sequence;
mod source;
mod step;
mod storage;
mod table;
mod throttle;
mod values;
mod verdict;

pub use apply::{Rollback, TableHistory, TableVersion, rollback, versions};
pub use context::Context;
pub use derive::{DerivedColumn, DerivedPlan, QueryResult, query};
pub use dump::{ColumnPlan, ForeignKey, TablePlan, TableSurvey};
pub use fleet::{Fleet, serve};
pub use inspect::{Action, StepPlan, plan, survey, verify};
pub use load::LoadPlan;
pub use meter::Meter;
pub use secrets::{ConfigMap, Secret};
pub use step::{check, check_storage, run};
pub use verdict::{Cause, Difference, DifferenceKind, TableVerdict};

use lakelift_crds::report::{Failure, Reason};

type Result<T, E = Failure> = std::result::Result<T, E>;

/// Reports what only a fault of ours can cause.
fn internal(error: impl std::fmt::Display) -> Failure {
    Reason::Internal.because(format!("{error}. This is a fault in Lakelift; please report it"))
}

fn interrupted() -> Failure {
    Reason::Interrupted.because("stopped by a signal. Finished work is kept; run again to resume")
}

/// Locks state that is only ever changed in single steps, so a panic elsewhere leaves it sound.
fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
