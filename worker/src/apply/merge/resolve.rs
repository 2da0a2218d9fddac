//! Decides what happens to each key, from its rows with the latest first.
//!
//! It holds one row, so a key may have any number of changes.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use arrow_array::{ArrayRef, BinaryArray, RecordBatch, UInt8Array, UInt32Array, UInt64Array};
use arrow_select::interleave::interleave;
use jiff::Timestamp;
use lakelift_crds::report::Changes;
use tokio::sync::oneshot;

use super::rows::{Added, DELETE, Layout, NEW, STORED, TOMBSTONE, TOMBSTONES, UPSERT, View};
use crate::lanes::Items;
use crate::{Result, internal};

/// What the edits add up to.
#[derive(Default)]
pub(super) struct Tally {
    pub(super) changes: Changes,
    pub(super) rows_gained: i64,
    /// For each file that is edited, the rows and about their bytes.
    pub(super) edited: HashMap<u32, (u64, u64)>,
    /// The files that hold a changed key for a second time. A log knows a row only by its key.
    pub(super) doubled: HashSet<u32>,
    /// When the last of the keys that are remembered was deleted, in seconds.
    pub(super) deleted_at: Option<u64>,
    /// The partitions that get new rows.
    pub(super) new_places: HashSet<Vec<u8>>,
}

/// A row of the batch in hand, or with 0 of the one that the winner was kept from.
type Source = (usize, usize);

/// The latest row of the key in hand.
#[derive(Clone, Copy)]
struct Winner {
    source: Source,
    /// Whether the key has a stored row, and whether the winner has taken the place of one.
    is_stored: bool,
    is_placed: bool,
    /// Whether anything stored has changed.
    has_effect: bool,
}

/// An update or a new row has the kind `UPSERT`, and a row that goes has `DELETE`.
struct Edit {
    source: Source,
    /// The stored row that it is about, or else itself.
    stored: Source,
    kind: u8,
    file: u32,
    row: u64,
}

struct Resolver {
    layout: Arc<Layout>,
    /// In seconds.
    now: u64,
    winner: Option<Winner>,
    edits: Vec<Edit>,
    tally: Tally,
}

/// Gives the edits, and once they have all been given their tally.
pub(super) fn resolve(
    rows: Items<RecordBatch>,
    layout: Arc<Layout>,
    now: Timestamp,
) -> (Items<RecordBatch>, oneshot::Receiver<Tally>) {
    let (sender, tally) = oneshot::channel();
    let edits = async_stream::try_stream! {
        let mut held = RecordBatch::new_empty(layout.schema.clone());
        let (now, (winner, edits, tally)) = (now.as_second() as u64, Default::default());
        let mut resolver = Resolver { layout, now, winner, edits, tally };
        for await batch in rows {
            let batch = batch?;
            resolver.read([&held, &batch])?;
            yield resolver.take([&held, &batch])?;
            if let Some(winner) = resolver.winner.as_mut().filter(|own| own.source.0 == 1) {
                (held, winner.source) = (batch.slice(winner.source.1, 1), (0, 0));
            }
        }
        let view = || View::of(&resolver.layout, &held);
        let views = [view(), view()];
        resolver.end_key(&views);
        yield resolver.take([&held, &held])?;
        // If no one waits for it, the merge has been given up.
        let _ = sender.send(resolver.tally);
    };
    (Box::pin(edits), tally)
}

impl Resolver {
    fn read(&mut self, batches: [&RecordBatch; 2]) -> Result<()> {
        let views = batches.map(|batch| View::of(&self.layout, batch));
        let own = &views[1];
        for row in 0..batches[1].num_rows() {
            let is_same_key = |winner: &Winner| {
                views[winner.source.0].keys.value(winner.source.1) == own.keys.value(row)
            };
            let Some(mut winner) = self.winner.filter(is_same_key) else {
                self.end_key(&views);
                let (is_stored, is_placed, has_effect) = Default::default();
                self.winner = Some(Winner { source: (1, row), is_stored, is_placed, has_effect });
                continue;
            };
            let (best, at) = (&views[winner.source.0], winner.source.1);
            let is_alike = best.hashes.value(at) == own.hashes.value(row);
            let edit = |source, kind| Edit {
                source,
                stored: (1, row),
                kind,
                file: own.files[row],
                row: own.rows[row],
            };
            match (best.kinds[at], own.kinds[row]) {
                (first @ (DELETE | UPSERT), second @ (DELETE | UPSERT))
                    if best.lateness.value(at) == own.lateness.value(row)
                        && (first != second || first == UPSERT && !is_alike) =>
                {
                    return Err(self.layout.tie(batches[1], row));
                }
                (_, DELETE | UPSERT) => self.tally.changes.skipped += 1,
                (UPSERT, STORED)
                    if !winner.is_placed && best.places.value(at) == own.places.value(row) =>
                {
                    (winner.is_stored, winner.is_placed) = (true, true);
                    winner.has_effect |= !is_alike;
                    self.edits.extend((!is_alike).then(|| edit(winner.source, UPSERT)));
                }
                (UPSERT | DELETE, STORED) => {
                    self.tally.doubled.extend(winner.is_stored.then_some(own.files[row]));
                    (winner.is_stored, winner.has_effect) = (true, true);
                    self.tally.rows_gained -= 1;
                    self.edits.push(edit((1, row), DELETE));
                }
                _ => {}
            }
            self.winner = Some(winner);
        }
        Ok(())
    }

    fn end_key(&mut self, views: &[View; 2]) {
        let Some(Winner { source, is_stored, is_placed, has_effect }) = self.winner.take() else {
            return;
        };
        let (view, changes) = (&views[source.0], &mut self.tally.changes);
        let edit = |kind, file, row| Edit { source, stored: source, kind, file, row };
        let kind = view.kinds[source.1];
        match kind {
            UPSERT if !is_stored => changes.inserted += 1,
            UPSERT if has_effect => changes.updated += 1,
            DELETE if has_effect => changes.deleted += 1,
            UPSERT | DELETE => changes.skipped += 1,
            _ => {}
        }
        match kind {
            UPSERT if !is_placed => {
                let place = view.places.value(source.1);
                if !self.tally.new_places.contains(place) {
                    self.tally.new_places.insert(place.into());
                }
                self.tally.rows_gained += 1;
                self.edits.push(edit(UPSERT, NEW, 0));
            }
            DELETE if self.layout.remembers => {
                self.edits.push(edit(TOMBSTONE, TOMBSTONES, self.now))
            }
            TOMBSTONE => self.edits.push(edit(TOMBSTONE, TOMBSTONES, view.rows[source.1])),
            _ => {}
        }
    }

    /// The edits so far, in the layout's form.
    fn take(&mut self, batches: [&RecordBatch; 2]) -> Result<RecordBatch> {
        let (edits, layout) = (std::mem::take(&mut self.edits), &self.layout);
        let (own, stored): (Vec<_>, Vec<_>) =
            edits.iter().map(|edit| (edit.source, edit.stored)).unzip();
        let inherited = (layout.carried > 0).then(|| layout.fields.len() - 1);
        let column = |place: usize| {
            let rows = if Some(place) == inherited { &stored } else { &own };
            interleave(&batches.map(|batch| &**batch.column(place)), rows).map_err(internal)
        };
        let mut columns = (0..layout.at(Added::Kind)).map(column).collect::<Result<Vec<_>>>()?;
        let views = batches.map(|batch| View::of(layout, batch));
        let places = edits.iter().map(|edit| match edit.file {
            TOMBSTONES => &[],
            _ => views[edit.source.0].places.value(edit.source.1),
        });
        columns[layout.at(Added::Place)] = Arc::new(BinaryArray::from_iter_values(places));
        columns.extend::<[ArrayRef; 3]>([
            Arc::new(edits.iter().map(|edit| edit.kind).collect::<UInt8Array>()),
            Arc::new(edits.iter().map(|edit| edit.file).collect::<UInt32Array>()),
            Arc::new(edits.iter().map(|edit| edit.row).collect::<UInt64Array>()),
        ]);
        let batch = RecordBatch::try_new(layout.schema.clone(), columns).map_err(internal)?;
        let deleted = edits.iter().filter(|edit| edit.file == TOMBSTONES).map(|edit| edit.row);
        self.tally.deleted_at = deleted.chain(self.tally.deleted_at).max();
        let row_bytes = (batch.get_array_memory_size() / edits.len().max(1)) as u64;
        for edit in edits.iter().filter(|edit| edit.file < NEW) {
            let (rows, bytes) = self.tally.edited.entry(edit.file).or_default();
            (*rows, *bytes) = (*rows + 1, *bytes + row_bytes);
        }
        Ok(batch)
    }
}
