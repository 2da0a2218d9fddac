//! The `nest` verb. Each input is sorted by the key, a range at a time, and one pass over them all
//! builds the records. No child meets another, so nothing is multiplied.

mod child;
mod cursor;
mod family;
mod keys;
mod merge;
mod ranges;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use arrow_array::RecordBatch;
use futures::{StreamExt, TryStreamExt};
use lakelift_crds::task::{Child, Nest, Order};

use super::rows::{Destination, write};
use super::{Derive, usable};
use crate::engine::{Engine, carried, failure, stream_of};
use crate::figures::totals;
use crate::lanes::{Items, Turn, in_order};
use crate::ledger::Unit;
use crate::{Result, internal};
use child::{Fate, Gatherer};
use cursor::Cursor;
pub(super) use family::Family;
use merge::{Merge, Room};
use ranges::Range;
pub(super) use ranges::bounds_among;

/// What the lanes share.
struct Nester {
    family: Family,
    /// One for each child.
    fates: Vec<Arc<Fate>>,
    key_names: Arc<[String]>,
    engine: Engine,
    lanes: usize,
    record_bytes: u64,
}

impl Derive<'_> {
    /// Builds and writes the records of some ranges of keys.
    pub(super) async fn nest(
        &self,
        nest: &Nest,
        family: Family,
        ranges: Vec<Range>,
        to: &Destination,
        engine: &Engine,
    ) -> Result<Vec<Unit>> {
        let (schema, order, writer) =
            (family.schema.clone(), to.order(&family.schema)?, to.writer(&family.schema)?);
        let fate = |(child, leftovers): (&Child, Option<_>)| {
            Arc::new(Fate {
                spec: child.clone(),
                leftovers: leftovers.into(),
                nested: 0.into(),
                dropped: 0.into(),
                meter: self.context.meter.clone(),
            })
        };
        let fates: Vec<_> =
            nest.children.iter().zip(family.leftover_writers(nest, to)?).map(fate).collect();

        let read: usize = ranges.iter().flatten().map(|bucket| bucket.rows).sum();
        let stretches = stretches(ranges, to.target.memory as usize);
        // One more than there are threads, because a lane that is done waits for those before it.
        let lanes = engine.budget.lanes + 1;
        let nester = Arc::new(Nester {
            family,
            fates: fates.clone(),
            key_names: nest.key.clone().into(),
            engine: engine.clone(),
            lanes,
            record_bytes: usable(self.context) / 6,
        });
        let records = move |stretch, turn| nester.clone().records(stretch, turn);
        let mut unit = if self.needs_sorting(nest) {
            let records = stream_of(schema, in_order(stretches, lanes, records).map_err(carried));
            let records = engine.sorted(vec![records], &order)?.map_err(failure);
            let groups = writer.grouper(self.context.cores).encode(records);
            write(writer, groups).await?
        } else {
            let grouper = writer.grouper(1);
            let groups =
                move |stretch, turn| grouper.another().encode(records(stretch, turn)).boxed();
            write(writer, in_order(stretches, lanes, groups)).await?
        };

        let mut units = Vec::new();
        for fate in fates {
            unit.rows_nested += fate.nested.load(Relaxed);
            unit.rows_dropped += fate.dropped.load(Relaxed);
            if let Some(leftovers) = fate.leftovers.lock().await.take() {
                units.push(leftovers.close().await?);
            }
        }
        units.push(unit);
        let placed = totals(&units).rows_read as usize;
        if read != placed {
            return Err(internal(format!("{read} rows were read, but {placed} are accounted for")));
        }
        Ok(units)
    }

    /// Whether the output asks for another order than that of the key.
    fn needs_sorting(&self, nest: &Nest) -> bool {
        let (output, by_key) =
            (&self.task.output, nest.key.iter().map(|name| Order::ascending(name)));
        !output.partition_by.is_empty() || !by_key.collect::<Vec<_>>().starts_with(&output.sort_by)
    }
}

/// Ranges that follow each other, and make about one row group.
fn stretches(ranges: Vec<Range>, bytes: usize) -> Vec<Vec<Range>> {
    let (mut stretches, mut filled) = (Vec::<Vec<Range>>::new(), 0);
    for range in ranges {
        let size: usize = range.iter().map(|bucket| bucket.bytes).sum();
        filled += size;
        match stretches.last_mut() {
            Some(stretch) if filled <= bytes => stretch.push(range),
            _ => {
                stretches.push(vec![range]);
                filled = size;
            }
        }
    }
    stretches
}

impl Nester {
    fn records(self: Arc<Self>, stretch: Vec<Range>, turn: Turn) -> Items<RecordBatch> {
        let merges =
            futures::stream::iter(stretch).map(move |range| self.merge(range, turn.clone()));
        merges.map_ok(Merge::records).try_flatten().boxed()
    }

    fn merge(&self, range: Range, turn: Turn) -> Result<Merge> {
        let Family { members, shapes, schema } = &self.family;
        let room = self.engine.budget.memory / 2 / self.lanes / members.len();
        let mut cursors = members.iter().zip(range).map(|(member, bucket)| {
            let rows = member.sorted(bucket, room, &self.engine)?;
            Cursor::new(rows, member.keys.clone(), self.key_names.clone())
        });
        let parent = cursors.next().ok_or_else(|| internal("a range has no parent"))??;
        let children = cursors.zip(shapes).zip(&self.fates);
        let children = children
            .map(|((cursor, shape), fate)| Ok(Gatherer::new(cursor?, shape.clone(), fate.clone())));
        let shared = self.record_bytes / 4 / self.lanes as u64;
        let room = Room { shared, most: self.record_bytes, turn };
        Ok(Merge::new(parent, children.collect::<Result<_>>()?, schema.clone(), room))
    }
}
