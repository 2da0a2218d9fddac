//! What a ledger's records add up to.

use std::collections::{BTreeMap, BTreeSet};

use super::record::{Gathered, Record, Unit, Version, files};
use super::tables::{Intent, Kept, Proposal, Rewrite};
use crate::storage::OWN_FOLDER;

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct State {
    pub(crate) published: Option<Version>,
    /// The version in the making.
    pub(crate) pending: Option<Pending>,
    /// Whether the last record is a `Published`, so that no run is at work or was cut short.
    pub(crate) settled: bool,
    /// By their folders.
    pub(crate) tables: BTreeMap<String, Kept>,
    /// Commits that may or may not have landed.
    pub(crate) proposals: Vec<Proposal>,
    /// Files that may be in place, and that no version will ever have.
    pub(super) litter: Vec<String>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Pending {
    pub(crate) identity: String,
    pub(crate) units: Vec<Unit>,
    pub(crate) stage: Stage,
    pub(crate) intents: Vec<Intent>,
    pub(crate) gathered: Option<Gathered>,
    pub(crate) rewrites: Vec<Rewrite>,
    /// The folders of the tables that have their rows.
    pub(crate) landed: BTreeSet<String>,
    /// These two are known once it is committed.
    pub(crate) schedule_time: Option<jiff::Timestamp>,
    pub(super) tables: Vec<Kept>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Stage {
    #[default]
    Working,
    Committed,
    Placed,
    RolledBack,
}

impl State {
    pub(super) fn apply(&mut self, record: Record) {
        self.settled = false;
        match (record, &mut self.pending) {
            (Record::Published { version, tables }, _) => {
                *self = Self { published: Some(version), settled: true, ..Self::default() };
                self.keep(tables);
            }
            (Record::Started { identity }, pending) => {
                *pending = Some(Pending { identity, ..Pending::default() });
            }
            (Record::Finished { units }, Some(pending)) => pending.units.extend(units),
            (Record::Dropped { .. }, Some(pending)) if pending.stage == Stage::RolledBack => {
                *pending = Pending { identity: pending.identity.clone(), ..Pending::default() };
            }
            (Record::Dropped { units }, Some(pending)) => {
                pending.units.retain(|unit| !units.contains(&unit.id));
            }
            (Record::Intended { intents }, Some(pending)) => pending.intents = intents,
            (Record::Gathered(gathered), Some(pending)) => pending.gathered = Some(gathered),
            (Record::Rewritten(rewrite), Some(pending)) => pending.rewrites.push(rewrite),
            (Record::Proposed { proposals }, _) => {
                for Proposal { table, .. } in proposals.iter().filter(|own| own.base.is_none()) {
                    let unborn = Kept { version: None, positions: Vec::new(), ..table.clone() };
                    self.keep(vec![unborn]);
                }
                self.proposals = proposals;
            }
            (Record::Landed { tables, litter }, pending) => {
                let tried = std::mem::take(&mut self.proposals);
                let tried: BTreeSet<_> = tried.iter().map(|own| &own.table.folder).collect();
                if let Some(pending) = pending {
                    pending.rewrites.retain(|rewrite| !tried.contains(&rewrite.folder));
                    pending.landed.extend(tables.iter().map(|table| table.folder.clone()));
                }
                self.keep(tables);
                self.litter.extend(litter);
            }
            (Record::Abandoned, pending) => {
                if let Some(Pending { mut units, landed, gathered: Some(_), .. }) = pending.take() {
                    // The tables are no longer all as the published definition left them.
                    if let Some(version) = self.published.as_mut().filter(|_| !landed.is_empty()) {
                        version.identity.clear();
                    }
                    units.retain(|unit| !landed.contains(&unit.folder));
                    self.litter.extend(files(&units).map(|file| file.path.clone()));
                }
            }
            (Record::Committed { schedule_time, units, tables }, Some(pending)) => {
                (pending.stage, pending.schedule_time) = (Stage::Committed, schedule_time);
                pending.units.retain(|unit| !unit.folder.starts_with(OWN_FOLDER));
                // A unit that is given again has lost files.
                let again: BTreeSet<_> = units.iter().map(|unit| &unit.id).collect();
                pending.units.retain(|unit| !again.contains(&unit.id));
                pending.units.extend(units);
                pending.tables = tables;
            }
            (Record::Placed, Some(pending)) => pending.stage = Stage::Placed,
            (Record::RolledBack, Some(pending)) => pending.stage = Stage::RolledBack,
            (Record::Claimed, _) | (_, None) => {}
        }
    }

    fn keep(&mut self, tables: Vec<Kept>) {
        self.tables.extend(tables.into_iter().map(|table| (table.folder.clone(), table)));
    }

    pub(crate) fn published_units(&self) -> &[Unit] {
        self.published.as_ref().map_or(&[], |version| &version.units)
    }

    pub(crate) fn pending_units(&self) -> &[Unit] {
        self.pending.as_ref().map_or(&[], |pending| &pending.units)
    }

    pub(crate) fn intents(&self) -> &[Intent] {
        self.pending.as_ref().map_or(&[], |pending| &pending.intents)
    }

    pub(crate) fn rewrites(&self) -> &[Rewrite] {
        self.pending.as_ref().map_or(&[], |pending| &pending.rewrites)
    }

    /// The version in the making, if its verb is done and no swap has begun.
    pub(crate) fn gathered(&self) -> Option<(&Pending, Gathered)> {
        let pending = self.pending.as_ref().filter(|pending| pending.stage == Stage::Working)?;
        Some((pending, pending.gathered?))
    }

    pub(crate) fn stage(&self) -> Option<Stage> {
        self.pending.as_ref().map(|pending| pending.stage)
    }
}

#[cfg(test)]
mod tests {
    use super::super::record::Entry;
    use super::*;
    use crate::figures::{Given, totals};

    #[test]
    fn a_count_that_could_overflow_a_total_is_damage() {
        let read = |rows: i64| {
            let file = serde_json::json!({"path": "a", "rows": rows, "bytes": 1, "xxh3": ""});
            serde_json::from_value::<crate::ledger::DataFile>(file)
        };
        assert_eq!(read(1 << 40).unwrap().rows, 1 << 40);
        assert_eq!(read(i64::MAX).unwrap_err().to_string(), "9223372036854775807 is too large");
    }

    #[test]
    fn fuzzed_records_never_panic() {
        let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/fixtures");
        let records = std::fs::read(format!("{folder}/ledger-records.jsonl")).unwrap();
        lakelift_fuzz::fuzz(&[records], |records| {
            let mut state = State::default();
            serde_json::Deserializer::from_slice(records).into_iter::<Entry>().all(|entry| {
                let Ok(entry) = entry else { return false };
                state.apply(entry.record);
                Given::pending(&state).totals(&[]);
                totals(state.published_units());
                state.tables.values().for_each(|table| drop(table.position()));
                true
            })
        });
    }
}
