//! What a ledger's records add up to.

use super::record::{Record, Unit, Version};

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct State {
    pub(crate) published: Option<Version>,
    /// The version in the making.
    pub(crate) pending: Option<Pending>,
    /// Whether the last record is a `Published`, so that no run is at work or was cut short.
    pub(crate) settled: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Pending {
    pub(crate) identity: String,
    pub(crate) units: Vec<Unit>,
    pub(crate) stage: Stage,
    /// Known once it is committed.
    pub(crate) schedule_time: Option<jiff::Timestamp>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Stage {
    Working,
    Committed,
    Placed,
    RolledBack,
}

impl State {
    pub(super) fn apply(&mut self, record: Record) {
        self.settled = false;
        match (record, &mut self.pending) {
            (Record::Published { version }, _) => {
                *self = Self { published: Some(version), pending: None, settled: true };
            }
            (Record::Started { identity }, pending) => {
                *pending = Some(Pending {
                    identity,
                    units: Vec::new(),
                    stage: Stage::Working,
                    schedule_time: None,
                });
            }
            (Record::Finished { units }, Some(pending)) => pending.units.extend(units),
            (Record::Dropped { units }, Some(pending)) => {
                pending.units.retain(|unit| !units.contains(&unit.id));
                pending.stage = Stage::Working;
            }
            (Record::Committed { schedule_time }, Some(pending)) => {
                (pending.stage, pending.schedule_time) = (Stage::Committed, schedule_time);
            }
            (Record::Placed, Some(pending)) => pending.stage = Stage::Placed,
            (Record::RolledBack, Some(pending)) => pending.stage = Stage::RolledBack,
            (Record::Claimed, _) | (_, None) => {}
        }
    }

    pub(crate) fn published_units(&self) -> &[Unit] {
        self.published.as_ref().map_or(&[], |version| &version.units)
    }

    pub(crate) fn pending_units(&self) -> &[Unit] {
        self.pending.as_ref().map_or(&[], |pending| &pending.units)
    }

    pub(crate) fn stage(&self) -> Option<Stage> {
        self.pending.as_ref().map(|pending| pending.stage)
    }
}
