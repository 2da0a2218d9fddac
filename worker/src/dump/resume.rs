//! Decides which finished work is still true under a new snapshot, and what is left to read.

use std::collections::{BTreeMap, HashMap};

use futures::FutureExt;
use lakelift_crds::digest;
use serde::{Deserialize, Serialize};

use super::draft::Draft;
use super::pool::Pool;
use super::seat::Seat;
use crate::ledger::{Ledger, Unit};
use crate::source::{Range, Session, Table, Tally};
use crate::{Meter, Result};

/// What a dump's unit holds. It is stored in the ledger.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Coverage {
    pub(super) layout: String,
    /// The snapshot under which the ranges were read. Absent with `perChunk`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) instant: Option<String>,
    pub(super) ranges: Vec<Scanned>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Scanned {
    #[serde(flatten)]
    pub(super) range: Range,
    #[serde(flatten)]
    pub(super) tally: Tally,
}

impl Coverage {
    /// Whether the table is still read as it was then.
    pub(super) fn fits(&self, table: &Table) -> bool {
        self.layout == layout(table)
            && self.ranges.iter().all(|scanned| table.part(&scanned.range).is_ok())
    }

    pub(super) fn of(unit: &Unit) -> Option<Self> {
        Self::deserialize(&unit.covers).ok()
    }
}

/// Differs between two readings of a table whose files must not be mixed.
pub(super) fn layout(table: &Table) -> String {
    let columns = table.columns.iter().map(|column| {
        let source = &column.source;
        (&source.name, &source.type_name, &source.stamp, column.column_type.to_string())
    });
    digest(&columns.collect::<Vec<_>>())[..16].into()
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Verdict {
    Keep,
    Unproved,
    Gone,
    Reshaped,
    Changed,
}

/// Drops the units and drafts that no longer hold, and gives each table's ranges that are left.
pub(super) async fn remainder(
    seats: &mut [Seat],
    tables: &[Table],
    instant: &Option<String>,
    ledger: &mut Ledger,
    drafts: &mut Vec<Draft>,
    meter: &Meter,
) -> Result<Vec<Vec<Range>>> {
    let by_folder: HashMap<_, _> =
        tables.iter().map(|table| (table.folder.as_str(), table)).collect();
    let units = ledger.state.pending_units();
    let drafted = drafts.iter().map(|draft| {
        let (layout, instant) = (draft.layout.clone(), draft.instant.clone());
        (draft.folder(), Some(Coverage { layout, instant, ranges: draft.haul.ranges.clone() }))
    });
    let finished = units.iter().map(|unit| (unit.folder.as_str(), Coverage::of(unit)));
    let claims: Vec<Option<(&Table, Coverage)>> = (finished.chain(drafted))
        .map(|(folder, coverage)| by_folder.get(folder).copied().zip(coverage))
        .collect();

    let mut verdicts: Vec<_> = claims.iter().map(|claim| judge(claim, instant)).collect();
    prove(seats, &claims, &mut verdicts).await?;
    report(&claims, &verdicts, meter);

    let mut covered = HashMap::<(&str, &str), Vec<&Range>>::new();
    let kept = claims.iter().zip(&verdicts).filter(|(_, verdict)| **verdict == Verdict::Keep);
    for (table, coverage) in kept.filter_map(|(claim, _)| claim.as_ref()) {
        for Scanned { range, .. } in &coverage.ranges {
            covered.entry((&table.folder, &range.part)).or_default().push(range);
        }
    }
    let left = tables.iter().map(|table| {
        let gaps = |part: &str| {
            Range::gaps(part, covered.get(&(&*table.folder, part)).cloned().unwrap_or_default())
        };
        table.parts.iter().flat_map(|part| gaps(&part.name)).collect()
    });
    let left = left.collect();

    let mut keeps = verdicts.iter().map(|verdict| *verdict == Verdict::Keep);
    let stale = units.iter().zip(&mut keeps).filter(|(_, keep)| !keep);
    let stale: Vec<_> = stale.map(|(unit, _)| unit.id.clone()).collect();
    drafts.retain(|_| keeps.next() == Some(true));
    drafts.iter_mut().for_each(|draft| draft.instant.clone_from(instant));
    if !stale.is_empty() {
        ledger.forget(stale).await?;
    }
    Ok(left)
}

fn judge(claim: &Option<(&Table, Coverage)>, instant: &Option<String>) -> Verdict {
    let Some((table, coverage)) = claim else { return Verdict::Gone };
    if !coverage.fits(table) {
        Verdict::Reshaped
    } else if coverage.instant == *instant {
        Verdict::Keep
    } else {
        Verdict::Unproved
    }
}

/// Asks the database about each unproved claim, on all sessions.
async fn prove(
    seats: &mut [Seat],
    claims: &[Option<(&Table, Coverage)>],
    verdicts: &mut [Verdict],
) -> Result<()> {
    let unproved =
        claims.iter().zip(verdicts).filter(|(_, verdict)| **verdict == Verdict::Unproved);
    let jobs = unproved.filter_map(|(claim, verdict)| Some((claim.as_ref()?, verdict))).collect();
    Pool::run(seats, "checking finished files", jobs, async |seat, (claim, verdict), _| {
        let proof = seat
            .call(*claim, &|session, (table, coverage)| unchanged(session, table, coverage).boxed())
            .await?;
        **verdict = proof
            .map_or(Verdict::Unproved, |same| if same { Verdict::Keep } else { Verdict::Changed });
        Ok(())
    })
    .await
}

/// Whether the ranges hold the very rows that they held when they were read, if that can be known.
pub(super) async fn unchanged(
    session: &mut dyn Session,
    table: &Table,
    coverage: &Coverage,
) -> Result<Option<bool>> {
    let Some(since) = &coverage.instant else { return Ok(None) };
    if session.instant().as_ref() == Some(since) {
        return Ok(Some(true));
    }
    for Scanned { range, tally } in &coverage.ranges {
        match session.still_holds(table, range, since, *tally).await? {
            Some(true) => {}
            other => return Ok(other),
        }
    }
    Ok(Some(true))
}

fn report(claims: &[Option<(&Table, Coverage)>], verdicts: &[Verdict], meter: &Meter) {
    let mut lost = BTreeMap::<_, u64>::new();
    for ((table, coverage), verdict) in
        claims.iter().zip(verdicts).filter_map(|(c, v)| c.as_ref().zip(Some(v)))
    {
        let cause = match verdict {
            Verdict::Reshaped => "its columns, key or storage have changed",
            Verdict::Changed => "their ranges were written to since",
            Verdict::Unproved => {
                "the database may have changed since, and nothing can prove these rows the same \
                 (consistency: perChunk would keep them)"
            }
            _ => continue,
        };
        let rows = coverage.ranges.iter().map(|scanned| scanned.tally.rows);
        *lost.entry((&table.name, cause)).or_default() += rows.sum::<u64>();
    }
    for ((table, cause), rows) in lost {
        meter.warn(format!("table `{table}`: {rows} rows are read again, because {cause}"));
    }
}
