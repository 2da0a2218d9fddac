//! Adds up rows so that those on both sides cancel, in any order and in bounded memory.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use twox_hash::XxHash3_128;

use super::canonical::{Hashed, Shape};
use crate::dump::policy::show_values;

/// With this many, a closer look at one bucket of a table of ten billion rows still fits in memory.
const MOST_BUCKETS: u64 = 1 << 17;

#[derive(Clone, Copy)]
pub(super) enum Side {
    Source,
    Lake,
}

#[derive(Clone, Default)]
pub(super) struct Digest {
    /// Rows go by their key's hash into this many buckets.
    buckets: usize,
    /// For each bucket, the source's row hashes less the lake's. Empty until a row comes.
    sums: Vec<u128>,
    /// The rows of each side.
    pub(super) rows: [u64; 2],
    /// In a closer look: the buckets whose rows are kept, and how many rows at most.
    chosen: Option<(Arc<HashSet<usize>>, usize)>,
    /// Whether some differing buckets were not chosen.
    pub(super) partial: bool,
    /// Whether a great many rows shared a key, so that those in `kept` cannot be trusted.
    pub(super) overflowed: bool,
    /// By the row's hash.
    pub(super) kept: HashMap<u128, Kept>,
}

/// All the copies of one row.
#[derive(Clone)]
pub(super) struct Kept {
    pub(super) key_hash: u128,
    pub(super) key: String,
    pub(super) values: Vec<u64>,
    /// On each side.
    pub(super) copies: [u64; 2],
}

impl Digest {
    pub(super) fn sums(rows: u64) -> Self {
        Self { buckets: (rows / 64).clamp(16, MOST_BUCKETS) as usize, ..Self::default() }
    }

    /// An empty digest that this one can absorb.
    pub(super) fn blank(&self) -> Self {
        Self { buckets: self.buckets, chosen: self.chosen.clone(), ..Self::default() }
    }

    pub(super) fn balance(&self) -> u128 {
        self.sums.iter().fold(0, |balance, sum| balance.wrapping_add(*sum))
    }

    /// If the sides differ: a digest that keeps the rows of as many differing buckets as fit.
    pub(super) fn closer_look(&self, memory: u64, columns: usize) -> Option<Self> {
        let differing: Vec<_> =
            (0..self.sums.len()).filter(|&bucket| self.sums[bucket] != 0).collect();
        let most_rows = memory as usize / 2 / (256 + 8 * columns);
        let rows_in_bucket = (self.rows[0] + self.rows[1]) as usize / self.buckets + 1;
        let chosen: HashSet<_> =
            differing.iter().copied().take((most_rows / 2 / rows_in_bucket).max(1)).collect();
        let (partial, most_rows) =
            (chosen.len() < differing.len(), most_rows.max(2 * rows_in_bucket));
        (!differing.is_empty()).then(|| Self {
            chosen: Some((Arc::new(chosen), most_rows)),
            partial,
            ..self.blank()
        })
    }

    pub(super) fn add(&mut self, side: Side, shape: &Shape, rows: &Hashed<'_>) {
        self.sums.resize(self.buckets, 0);
        let count = rows.hashes.first().map_or(0, Vec::len);
        self.rows[side as usize] += count as u64;
        let mut bytes = Vec::new();
        let mut hash = |row: usize, columns: &mut dyn Iterator<Item = &Vec<u64>>| {
            bytes.clear();
            columns.for_each(|column| bytes.extend_from_slice(&column[row].to_le_bytes()));
            XxHash3_128::oneshot(&bytes)
        };
        for row in 0..count {
            let whole = hash(row, &mut rows.hashes.iter());
            // With no key, a row is its own.
            let key_hash = if shape.key.is_empty() {
                whole
            } else {
                hash(row, &mut shape.key.iter().map(|&c| &rows.hashes[c]))
            };
            let bucket = (key_hash as u64 % self.buckets as u64) as usize;
            let signed = if let Side::Source = side { whole } else { whole.wrapping_neg() };
            self.sums[bucket] = self.sums[bucket].wrapping_add(signed);
            if self.chosen.as_ref().is_some_and(|(buckets, _)| buckets.contains(&bucket)) {
                let mut copies = [0; 2];
                copies[side as usize] = 1;
                let key = show_values(&shape.schema, rows.columns, &shape.key, row);
                self.keep(
                    whole,
                    Kept {
                        key_hash,
                        key,
                        values: rows.hashes.iter().map(|column| column[row]).collect(),
                        copies,
                    },
                );
            }
        }
    }

    fn keep(&mut self, hash: u128, row: Kept) {
        let has_room = self.chosen.as_ref().is_some_and(|(_, most)| self.kept.len() < *most);
        match self.kept.get_mut(&hash) {
            Some(kept) => {
                kept.copies = [kept.copies[0] + row.copies[0], kept.copies[1] + row.copies[1]]
            }
            None if has_room => drop(self.kept.insert(hash, row)),
            None => self.overflowed = true,
        }
    }

    pub(super) fn absorb(&mut self, other: Self) {
        self.sums.resize(self.buckets, 0);
        self.sums.iter_mut().zip(other.sums).for_each(|(sum, more)| *sum = sum.wrapping_add(more));
        self.rows = [self.rows[0] + other.rows[0], self.rows[1] + other.rows[1]];
        self.overflowed |= other.overflowed;
        other.kept.into_iter().for_each(|(hash, row)| self.keep(hash, row));
    }
}
