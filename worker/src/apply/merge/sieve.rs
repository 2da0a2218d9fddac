//! Finds the stored rows that may have a changed key, and reads as little else as it can.
//!
//! A row that passes by chance only costs time: it meets no change, and stays as it is.

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow_array::{Array, ArrayRef, BooleanArray, RecordBatch, UInt64Array};
use arrow_schema::Fields;
use arrow_select::filter::filter_record_batch;
use futures::{StreamExt, TryStreamExt};
use parquet::arrow::arrow_reader::RowSelection;
use twox_hash::XxHash3_64;

use super::rows::{Coder, Layout};
use crate::lanes::{self, Items};
use crate::table::{Opened, Snapshot};
use crate::{Result, internal};

/// Beyond so many values of the first key column, only the least and the greatest are kept.
const MOST_FIRSTS: usize = 20_000;
/// About one row in five hundred then passes by chance.
const BITS_PER_KEY: u64 = 24;

pub(super) struct Sieve {
    /// A Bloom filter whose bits for one key are in one word.
    words: Vec<u64>,
    /// The values of the first key column, by which row groups are passed over.
    firsts: BTreeSet<Box<[u8]>>,
    has_all_firsts: bool,
    first: Coder,
    fields: Fields,
}

impl Sieve {
    /// Takes at most `memory`.
    pub(super) async fn of(
        changes: &Arc<Snapshot>,
        layout: &Layout,
        memory: usize,
    ) -> Result<Self> {
        let fields: Fields =
            layout.key.places.iter().map(|&at| layout.fields[at].clone()).collect();
        let words = (changes.count().await? * BITS_PER_KEY / 64 + 1).min(memory as u64 / 8);
        let (words, first) = (vec![0; words as usize], Coder::new(&fields, vec![0])?);
        let mut batches = changes.all_rows(&fields);
        let mut sieve =
            Self { words, firsts: BTreeSet::new(), has_all_firsts: true, first, fields };
        while let Some(keys) = batches.try_next().await? {
            for key in &layout.key.code(keys.columns())? {
                let (word, bits) = sieve.bits(key.data());
                sieve.words[word] |= bits;
            }
            for first in &sieve.first.code(&keys.columns()[..1])? {
                sieve.add_first(first.data());
            }
        }
        Ok(sieve)
    }

    fn add_first(&mut self, first: &[u8]) {
        if self.has_all_firsts || !self.spans(first, first) {
            self.firsts.insert(first.into());
        }
        if self.firsts.len() > MOST_FIRSTS {
            self.firsts =
                self.firsts.pop_first().into_iter().chain(self.firsts.pop_last()).collect();
            self.has_all_firsts = false;
        }
    }

    /// Whether a changed key may start with a value between these.
    fn spans(&self, least: &[u8], greatest: &[u8]) -> bool {
        use std::ops::Bound::{Included, Unbounded};
        let next = self.firsts.range::<[u8], _>((Included(least), Unbounded)).next();
        let lowest = if self.has_all_firsts { next } else { next.and(self.firsts.first()) };
        lowest.is_some_and(|lowest| **lowest <= *greatest)
    }

    fn bits(&self, key: &[u8]) -> (usize, u64) {
        let hash = XxHash3_64::oneshot(key);
        let word = ((hash >> 32) * self.words.len() as u64) >> 32;
        (word as usize, (0..5).fold(0, |bits, probe| bits | 1 << (hash >> (6 * probe) & 63)))
    }

    fn passes(&self, layout: &Layout, keys: &[ArrayRef]) -> Result<BooleanArray> {
        let keys = layout.key.code(keys)?;
        let passed = arrow_buffer::BooleanBuffer::collect_bool(keys.num_rows(), |row| {
            let (word, bits) = self.bits(keys.row(row).data());
            self.words[word] & bits == bits
        });
        Ok(passed.into())
    }

    /// The row groups to look in, each with the place of its first row. None stands for the whole part.
    fn groups(&self, part: &Opened) -> Result<Vec<(Option<usize>, u64)>> {
        let Some(sizes) = part.groups() else { return Ok(vec![(None, 0)]) };
        // Bounds leave NaN out.
        let bounds =
            part.bounds(&self.fields[0]).filter(|_| !self.fields[0].data_type().is_floating());
        let (mut groups, mut start) = (Vec::new(), 0);
        for (group, rows) in sizes.into_iter().enumerate() {
            let may_match = match &bounds {
                Some([least, greatest]) if least.is_valid(group) && greatest.is_valid(group) => {
                    let [least, greatest] =
                        [least, greatest].map(|own| self.first.code(&[own.slice(group, 1)]));
                    self.spans(least?.row(0).data(), greatest?.row(0).data())
                }
                _ => true,
            };
            groups.extend(may_match.then_some((Some(group), start)));
            start += rows;
        }
        Ok(groups)
    }

    /// In the layout's form, with each part known by its place in the snapshot.
    pub(super) fn matches(
        self: Arc<Self>,
        base: Arc<Snapshot>,
        layout: Arc<Layout>,
        lanes: usize,
    ) -> Items<RecordBatch> {
        let parts =
            futures::stream::iter(0..if self.firsts.is_empty() { 0 } else { base.parts.len() });
        let opened = parts.map(move |number| {
            let base = base.clone();
            async move { Ok((number as u32, base.open(&base.parts[number]).await?)) }
        });
        let groups = opened.buffered(lanes).map(move |opened: Result<(u32, Opened)>| {
            let ((number, part), sieve, layout) = (opened?, self.clone(), layout.clone());
            let groups = self.groups(&part)?.into_iter().map(move |(group, start)| {
                let (sieve, layout, part) = (sieve.clone(), layout.clone(), part.clone());
                Ok(lanes::ahead(match group {
                    Some(group) => sieve.in_group(layout, part, number, group, start),
                    None => sieve.in_part(layout, part, number),
                }))
            });
            Ok::<_, lakelift_crds::report::Failure>(futures::stream::iter(groups))
        });
        let streams = groups.try_flatten().map(|rows: Result<Items<RecordBatch>>| {
            rows.unwrap_or_else(|failure| futures::stream::iter([Err(failure)]).boxed())
        });
        streams.flatten_unordered(lanes).boxed()
    }

    /// Reads the keys, and then the other columns of the rows that pass.
    fn in_group(
        self: Arc<Self>,
        layout: Arc<Layout>,
        part: Opened,
        number: u32,
        group: usize,
        start: u64,
    ) -> Items<RecordBatch> {
        Box::pin(async_stream::try_stream! {
            let keys = part.decoded(&self.fields, Some(group), None);
            let passed: Vec<_> = keys.map(|keys| self.passes(&layout, keys?.columns())).try_collect().await?;
            let flags = passed.iter().flat_map(|own| own.values());
            let at: Vec<_> = (start..).zip(flags).filter(|(_, passed)| *passed).map(|(row, _)| row).collect();
            let (at, mut done) = (UInt64Array::from(at), 0);
            if !at.is_empty() {
                let selection = RowSelection::from_filters(&passed);
                for await rows in part.decoded(&layout.fields, Some(group), Some(selection)) {
                    let rows = rows?;
                    // A slice would be counted as the whole.
                    let own = at.values()[done..done + rows.num_rows()].to_vec().into();
                    done += rows.num_rows();
                    yield layout.stored(&rows, number, own)?;
                }
            }
        })
    }

    /// For a part whose rows are known only once they are read.
    fn in_part(
        self: Arc<Self>,
        layout: Arc<Layout>,
        part: Opened,
        number: u32,
    ) -> Items<RecordBatch> {
        let mut start = 0;
        let sift = move |layout: &Layout, rows: RecordBatch| {
            let keys: Vec<_> =
                layout.key.places.iter().map(|&at| rows.column(at).clone()).collect();
            let passed = self.passes(layout, &keys)?;
            let at = passed.values().set_indices().map(|row| start + row as u64).collect();
            start += rows.num_rows() as u64;
            layout.stored(&filter_record_batch(&rows, &passed).map_err(internal)?, number, at)
        };
        let (mut sift, rows) = (sift, part.rows(&layout.fields));
        rows.map(move |rows| sift(&layout, rows?)).boxed()
    }
}
