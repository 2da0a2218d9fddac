//! The names in the timeline's folder, and the instants that they are made of.

use jiff::Timestamp;
use jiff::tz::TimeZone;

use super::{Hudi, OWN};
use crate::Result;

const SPELLING: &str = "%Y%m%d%H%M%S%3f";

/// One file of the timeline.
pub(super) struct Entry {
    pub(super) version: u64,
    /// When it ended, if its name says.
    ended: u64,
    /// As `deltacommit`, or `deltacommit.requested`.
    pub(super) kind: String,
    pub(super) path: String,
    pub(super) written: Timestamp,
}

impl Entry {
    fn is_done(&self) -> bool {
        !self.kind.ends_with("requested") && !self.kind.ends_with("inflight")
    }

    /// Whether it can change the table's rows or files.
    fn writes(&self) -> bool {
        !["clean", "rollback", "savepoint"].iter().any(|other| self.kind.starts_with(other))
    }
}

/// In the order of the instants.
pub(super) struct Timeline(Vec<Entry>);

/// An instant as a version.
pub(super) fn number(instant: &str) -> u64 {
    // The oldest have no milliseconds.
    format!("{instant:0<17}").parse().unwrap_or(0)
}

/// Takes the instant to be in UTC, as ours are.
fn time(version: u64) -> Option<Timestamp> {
    let civil = jiff::civil::DateTime::strptime(SPELLING, version.to_string()).ok()?;
    TimeZone::UTC.to_timestamp(civil).ok()
}

/// The instant of a time, or else the first after `last`.
pub(super) fn after(last: u64, wanted: Timestamp) -> u64 {
    let least = time(last).map(|last| last + jiff::SignedDuration::from_millis(1));
    number(&least.map_or(wanted, |least| least.max(wanted)).strftime(SPELLING).to_string())
}

impl Timeline {
    pub(super) fn done(&self) -> impl DoubleEndedIterator<Item = &Entry> {
        self.0.iter().filter(|entry| entry.is_done())
    }

    pub(super) fn last_write(&self) -> Option<u64> {
        self.done().rfind(|entry| entry.writes()).map(|entry| entry.version)
    }

    /// The writes that have begun and not ended.
    pub(super) fn pending(&self) -> impl Iterator<Item = u64> {
        let instants = self.0.chunk_by(|a, b| a.version == b.version);
        let open = instants.filter(|own| own[0].writes() && !own.iter().any(Entry::is_done));
        open.map(|own| own[0].version)
    }

    pub(super) fn starts_after(&self, version: u64) -> bool {
        self.0.first().is_some_and(|entry| entry.version > version)
    }

    pub(super) fn next(&self) -> u64 {
        let last = self.0.iter().map(|entry| entry.version.max(entry.ended)).max();
        after(last.unwrap_or(0), Timestamp::now())
    }
}

impl Hudi {
    pub(super) fn in_timeline(&self, name: &str) -> String {
        self.place.path(&format!("{OWN}/timeline/{name}"))
    }

    pub(super) async fn timeline(&self) -> Result<Timeline> {
        let mut files = self.place.storage.children(&self.in_timeline("")).await?;
        if files.is_empty() {
            // Where it is before table version 8.
            files = self.place.storage.children(&self.place.path(OWN)).await?;
        }
        let entry = |file: object_store::ObjectMeta| {
            let (times, kind) = file.location.filename()?.split_once('.')?;
            let (begun, ended) = times.split_once('_').unwrap_or((times, ""));
            let (version, ended) = (Some(number(begun)).filter(|&own| own > 0)?, number(ended));
            let written =
                Timestamp::from_millisecond(file.last_modified.timestamp_millis()).ok()?;
            Some(Entry {
                version,
                ended,
                written,
                kind: kind.into(),
                path: file.location.to_string(),
            })
        };
        Ok(Timeline(files.into_iter().filter_map(entry).collect()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_instant_follows_the_last_even_if_the_clock_is_behind() {
        let now = "2026-12-20T01:02:03.045Z".parse().unwrap();
        assert_eq!(after(0, now), 20261220010203045);
        assert_eq!(after(20261231235959999, now), 20270101000000000);
    }
}
