//! The API as users meet it.

#![allow(clippy::unwrap_used, reason = "tests")]

mod check;
mod generated;
mod location;
mod timetable;
