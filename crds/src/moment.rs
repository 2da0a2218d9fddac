//! A point in a table's history.

use std::fmt;
use std::str::FromStr;

use jiff::Timestamp;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Moment {
    /// Delta's number, or Hudi's instant.
    Version(u64),
    /// The version that was the newest then.
    Time(Timestamp),
}

impl FromStr for Moment {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let moment = text.parse().map(Self::Version).or_else(|_| text.parse().map(Self::Time));
        moment.map_err(|_| {
            format!(
                "`{text}` is no version or time; write a version that `lakelift history` lists, \
                 or a time with its zone, as `2026-12-01T02:00:00Z`"
            )
        })
    }
}

impl fmt::Display for Moment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Version(version) => write!(f, "version {version}"),
            Self::Time(time) => write!(f, "a version as of {time}"),
        }
    }
}
