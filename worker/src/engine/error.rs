//! Turns the engine's error into one clear message.

use std::error::Error;
use std::fmt;
use std::io::{self, ErrorKind};

use datafusion::error::DataFusionError;
use lakelift_crds::report::{Failure, Reason};

/// How the failure starts that another form of the plan may avoid.
pub(super) const EXHAUSTED: &str = "the plan does not fit in memory";
/// How the failure starts whose file is yet to be found.
pub(super) const DAMAGED: &str = "an input cannot be read";

pub(crate) fn failure(error: DataFusionError) -> Failure {
    let causes =
        || std::iter::successors(Some::<&(dyn Error + 'static)>(&error), |&cause| cause.source());
    if let Some(own) = causes().find_map(|cause| cause.downcast_ref::<Failure>()) {
        return own.clone();
    }
    if let Some(own) = causes().find_map(|cause| Carried::within(&cause.to_string())) {
        return own;
    }
    if let Some(store) = causes().find_map(|cause| cause.downcast_ref::<object_store::Error>()) {
        return crate::storage::explain("read", "an input", store);
    }
    let root = error.find_root();
    let is_full = |cause: &(dyn Error + 'static)| {
        cause.downcast_ref::<io::Error>().is_some_and(|io| io.kind() == ErrorKind::StorageFull)
    };
    if causes().any(is_full) || root.to_string().contains("No space left") {
        return scratch_failure(ErrorKind::StorageFull.into());
    }
    match root {
        DataFusionError::ResourcesExhausted(cause) => Reason::OutOfMemory.because(format!(
            "{EXHAUSTED}: {}. Raise executors.memory",
            cause.trim_end_matches('.')
        )),
        _ if root.to_string().to_lowercase().contains("parquet")
            && !matches!(root, DataFusionError::Plan(_) | DataFusionError::SchemaError(..)) =>
        {
            Reason::InputUnreadable.because(format!("{DAMAGED}: {}", root.strip_backtrace()))
        }
        DataFusionError::ExecutionJoin(panic) => crate::internal(panic),
        DataFusionError::ArrowError(cause, _) => Reason::QueryFailed.because(cause.to_string()),
        _ => Reason::QueryFailed.because(root.strip_backtrace()),
    }
}

/// Carries a failure of ours through the engine.
pub(crate) fn carried(failure: Failure) -> DataFusionError {
    DataFusionError::External(Box::new(Carried(failure)))
}

/// Only an error's text passes from one executor to another, so that holds all of it.
#[derive(Debug)]
struct Carried(Failure);

impl Carried {
    const MARK: &str = "\0failure";

    fn within(text: &str) -> Option<Failure> {
        serde_json::Deserializer::from_str(text.split_once(Self::MARK)?.1).into_iter().next()?.ok()
    }
}

impl fmt::Display for Carried {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", Self::MARK, serde_json::to_string(&self.0).map_err(|_| fmt::Error)?)
    }
}

impl Error for Carried {}

pub(super) fn of_scratch(error: io::Error) -> DataFusionError {
    carried(scratch_failure(error))
}

pub(super) fn scratch_failure(error: io::Error) -> Failure {
    let scratch = std::env::temp_dir();
    let scratch = scratch.display();
    match error.kind() {
        ErrorKind::StorageFull | ErrorKind::QuotaExceeded => Reason::StorageFull.because(format!(
            "the scratch disk at {scratch} is full. Make room there, or point TMPDIR elsewhere"
        )),
        _ => Reason::QueryFailed.because(format!(
            "cannot use the scratch folder {scratch}: {error}. Point TMPDIR at one that can be written"
        )),
    }
}
