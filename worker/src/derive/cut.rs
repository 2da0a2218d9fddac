//! How a step is cut into units for executors, and what the ledger keeps of that.
//!
//! Each share of an input is read once and dealt into buckets in storage. Then each unit takes some
//! of the buckets from all the shares, and is the same step on fewer rows.

use std::ops::Range;

use datafusion::logical_expr::LogicalPlan;
use serde::{Deserialize, Serialize};

use super::{Derive, Planned};
use crate::engine::buckets::StoredBuckets;
use crate::engine::{Engine, Leaf};
use crate::ledger::Unit;

/// Each unit fetches a part of every share, so requests grow with the square of this.
const MOST_UNITS: usize = 2048;
/// A shorter query is cheaper to start again than to pass through storage.
const LEAST_UNITS: usize = 4;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Cut {
    /// Of the inputs' files, the plan and the release, which decide what a bucket holds.
    pub(super) fingerprint: String,
    pub(super) units: usize,
    /// For each input, in how many shares it is dealt. One with none is not dealt.
    pub(super) shares: Vec<usize>,
    /// For a `nest`: the first key of each bucket but the first.
    pub(super) bounds: Option<Vec<Box<[u8]>>>,
}

/// What a unit in the ledger is to a cut.
#[derive(Serialize, Deserialize)]
#[serde(tag = "part", rename_all = "camelCase")]
pub(super) enum Coverage {
    Cut(Cut),
    Share {
        input: usize,
        index: usize,
        buckets: StoredBuckets,
    },
    /// One of the `datasets` that the cut's unit `index` wrote, of `units` in all.
    Result {
        index: usize,
        units: usize,
        datasets: usize,
    },
}

impl Coverage {
    pub(super) fn of(unit: &Unit) -> Option<Self> {
        Self::deserialize(&unit.covers).ok()
    }

    pub(super) fn on(&self, unit: Unit) -> Unit {
        Unit { covers: serde_json::to_value(self).unwrap_or_default(), ..unit }
    }
}

impl Cut {
    pub(super) fn buckets(&self) -> usize {
        self.bounds.as_ref().map_or(self.units, |bounds| bounds.len() + 1)
    }

    pub(super) fn buckets_of(&self, unit: usize) -> Range<usize> {
        let [from, to] = [unit, unit + 1].map(|end| end * self.buckets() / self.units);
        from..to
    }
}

/// How a step is shared among executors.
pub(super) enum Sharing {
    /// Into this many units, with a guess at the bytes of each input that is dealt.
    Cut { units: usize, inputs: Vec<Option<u64>> },
    /// As one query, for this reason.
    Whole { bytes: u64, why: &'static str },
}

impl Derive<'_> {
    /// Less than this is not worth an executor, nor the small file that it would write.
    pub(super) fn least_task_bytes(&self) -> u64 {
        self.task.output.target_file_size / 8
    }

    pub(super) fn sharing(
        &self,
        engine: &Engine,
        planned: &Planned<'_>,
        executors: usize,
    ) -> Sharing {
        let bytes = match planned {
            Planned::Sql { plan, .. } => engine.scanned_bytes(plan),
            Planned::Nest(_, family) => family.bytes().sum(),
        };
        // A unit's rows make a few files, so that its last and smaller one matters little.
        let by_size = (bytes / (4 * self.task.output.target_file_size)) as usize;
        let units = by_size.max(executors.min((bytes / self.least_task_bytes()) as usize));
        let units = units.min(MOST_UNITS).min(engine.budget.most_buckets()).max(1);
        match planned {
            Planned::Nest(_, family) => {
                Sharing::Cut { units, inputs: family.bytes().map(Some).collect() }
            }
            Planned::Sql { .. } if by_size < LEAST_UNITS => {
                Sharing::Whole { bytes, why: "it is short" }
            }
            Planned::Sql { reads_clock: true, .. } => {
                Sharing::Whole { bytes, why: "each unit would read the clock anew" }
            }
            Planned::Sql { plan, .. } => match engine.cut(plan, units) {
                Ok(leaves) => {
                    let dealt = |leaf: &Leaf| leaf.key.map(|_| engine.scanned_bytes(&leaf.plan));
                    Sharing::Cut { units, inputs: leaves.iter().map(dealt).collect() }
                }
                Err(why) => Sharing::Whole { bytes, why },
            },
        }
    }
}

/// Of all that decides which rows go into which bucket, for a cut into so many units.
pub(super) fn fingerprint(
    inputs: &str,
    engine: &Engine,
    planned: &Planned<'_>,
    units: usize,
) -> String {
    let of_query = |plan: &LogicalPlan| {
        let leaves = engine.cut(plan, units).unwrap_or_default();
        leaves
            .iter()
            .map(|leaf| (leaf.plan.display_indent_schema().to_string(), leaf.key))
            .collect()
    };
    let leaves: Vec<_> =
        if let Planned::Sql { plan, .. } = planned { of_query(plan) } else { Vec::new() };
    lakelift_crds::digest(&(env!("CARGO_PKG_VERSION"), inputs, leaves))
}
