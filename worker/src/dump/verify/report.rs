//! Turns the digests of a table and its copy into a verdict.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::digest::{Digest, Kept};
use crate::ledger::State;
use crate::source::Table;
use crate::verdict::{Cause, Difference, DifferenceKind, MOST_NAMED, TableVerdict};

impl TableVerdict {
    pub(super) fn counted(name: &str, digest: &Digest) -> Self {
        Self {
            name: name.into(),
            equal: true,
            database_rows: digest.rows[0],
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
        let differences = by_key.into_values().filter_map(difference).collect();
        self.differ(differences, digest.partial || digest.overflowed);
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
        cause: Some(Cause::DatabaseChanged),
        findings: vec![
            if now.contains(table) { "the table is new" } else { "the table is gone" }.into(),
        ],
        ..TableVerdict::default()
    };
    now.symmetric_difference(&then).map(verdict).collect()
}
