//! Lakelift's API: the `Migration` and `Job` resources, and the rules that they must meet.
//!
//! [`spec`] is a manifest as it was written. Checking it gives a [`task::Task`] for each step, with
//! defaults filled in, and all later code works on those. This crate does no I/O.

mod check;
mod definitions;
mod digest;
pub mod driver;
mod graph;
pub mod location;
mod moment;
mod problem;
pub mod quantity;
pub mod report;
mod schema;
pub mod sizing;
pub mod spec;
pub mod sql;
pub mod status;
pub mod task;
mod timetable;
mod value_type;

pub use definitions::definitions;
pub use digest::digest;
pub use moment::Moment;
pub use problem::{Problem, Problems, did_you_mean};
pub use schema::json_schema;
pub use spec::{Job, JobSpec, Migration, MigrationSpec};
pub use timetable::Timetable;
pub use value_type::ValueType;
