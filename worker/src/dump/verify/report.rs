//! What `verify` found.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use serde::Serialize;

use super::digest::{Digest, Kept};
use crate::ledger::State;
use crate::source::Table;

const MOST_NAMED: usize = 100;

/// How one table compares with its copy.
#[derive(Clone, Debug, Default, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct TableVerdict {
    pub name: String,
    pub equal: bool,
    pub source_rows: u64,
    pub lake_rows: u64,
    /// The first differences.
    pub differences: Vec<Difference>,
    /// Whether there are more than those.
    pub truncated: bool,
    /// The worst of the causes found.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cause: Option<Cause>,
    /// The evidence for it, in words.
    pub findings: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[non_exhaustive]
pub struct Difference {
    /// As `id=7`. A row of a table with no key is named by its first values.
    pub key: String,
    pub kind: DifferenceKind,
    /// For a row that is different, where.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub columns: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "camelCase")]
pub enum DifferenceKind {
    /// The lake lacks the row.
    Missing,
    /// The lake has a row that the source has not, or has it more often.
    Extra,
    Different,
}

/// Why a copy differs, the worst last.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "camelCase")]
pub enum Cause {
    /// The files are intact, and the database cannot say whether it has changed.
    SourceProbablyChanged,
    SourceChanged,
    /// A file is missing, changed or foreign.
    CopyDamaged,
    /// Nothing has changed on either side, so the dump itself was wrong.
    CopyWrong,
}

impl TableVerdict {
    pub(super) fn counted(name: &str, digest: &Digest) -> Self {
        Self {
            name: name.into(),
            equal: true,
            source_rows: digest.rows[0],
            lake_rows: digest.rows[1],
            ..Self::default()
        }
    }

    pub(super) fn explain(&mut self, faults: BTreeMap<String, Cause>) {
        self.equal &= faults.is_empty();
        self.cause = faults.values().copied().max();
        self.findings = faults.into_keys().take(MOST_NAMED).collect();
    }

    /// Takes the rows that a closer look kept.
    pub(super) fn name_keys(&mut self, digest: &Digest, table: &Table) {
        // For each key, the rows that only the source has, and those that only the lake has.
        let mut by_key = HashMap::<u128, [Vec<&Kept>; 2]>::new();
        for row in
            digest.kept.values().filter(|row| !digest.overflowed && row.copies[0] != row.copies[1])
        {
            by_key.entry(row.key_hash).or_default()[usize::from(row.copies[1] > row.copies[0])]
                .push(row);
        }
        let difference = |[source, lake]: [Vec<&Kept>; 2]| {
            let (row, kind, columns) = match (source.first(), lake.first()) {
                (Some(source), Some(lake)) => {
                    let unlike = table
                        .columns
                        .iter()
                        .zip(source.values.iter().zip(&lake.values))
                        .filter(|(_, (a, b))| a != b);
                    (
                        source,
                        DifferenceKind::Different,
                        unlike.map(|(column, _)| column.source.name.clone()).collect(),
                    )
                }
                (Some(source), None) => (source, DifferenceKind::Missing, Vec::new()),
                (None, lake) => (lake?, DifferenceKind::Extra, Vec::new()),
            };
            Some(Difference { key: row.key.clone(), kind, columns })
        };
        let mut differences: Vec<_> = by_key.into_values().filter_map(difference).collect();
        // Shorter first, so that numbers come in order.
        differences.sort_by(|a, b| (a.key.len(), a).cmp(&(b.key.len(), b)));
        self.truncated = digest.partial || digest.overflowed || differences.len() > MOST_NAMED;
        differences.truncate(MOST_NAMED);
        (self.equal, self.differences) = (false, differences);
    }
}

/// The tables that only the database has now, or only the dump.
pub(super) fn only_on_one_side(tables: &[Table], state: &State) -> Vec<TableVerdict> {
    let now: BTreeSet<_> = tables.iter().map(|table| (&table.folder, &table.name)).collect();
    let plain = state.published_units().iter().map(|unit| (&unit.folder, &unit.dataset));
    let kept = state.tables.values().map(|table| (&table.folder, &table.dataset));
    let then: BTreeSet<_> = plain.chain(kept).collect();
    let verdict = |table: &(&String, &String)| TableVerdict {
        name: table.1.clone(),
        cause: Some(Cause::SourceChanged),
        findings: vec![
            if now.contains(table) { "the table is new" } else { "the table is gone" }.into(),
        ],
        ..TableVerdict::default()
    };
    now.symmetric_difference(&then).map(verdict).collect()
}
