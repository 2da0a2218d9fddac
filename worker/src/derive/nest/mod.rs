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
use lakelift_crds::sql::LEFTOVER;
use lakelift_crds::task::{Child, Nest, Order};

use super::lanes::{Items, Turn, in_order};
use super::{Derive, usable, write};
use crate::engine::{Engine, carried, failure, stream_of};
use crate::ledger::Unit;
use crate::output::{DatasetWriter, Target};
use crate::step::totals;
use crate::storage::folder_name;
use crate::{Result, internal};
use child::{Fate, Gatherer, Shape};
use cursor::Cursor;
use family::Family;
use merge::{Merge, Room};
use ranges::Range;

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
    pub(super) async fn nest(
        &self,
        nest: &Nest,
        target: Target,
        engine: &Engine,
    ) -> Result<Vec<Unit>> {
        let (family, meter) = (self.family(nest, engine).await?, &self.context.meter);
        let rows = family.members.iter().map(|member| member.rows as i64).sum();
        meter.update(|progress| progress.rows_estimated = rows);
        let (schema, order) = (family.schema.clone(), self.output_order(&family.schema)?);
        let fate = |(child, shape): (&Child, &Arc<Shape>)| self.fate(child, shape, &target, nest);
        let fates: Vec<_> =
            nest.children.iter().zip(&family.shapes).map(fate).collect::<Result<_>>()?;
        let writer = self.writer(target.clone(), &schema)?;

        let stretches = stretches(family.ranges(engine, meter).await?, target.memory as usize);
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
            let records = engine.sorted(records, &order)?.map_err(failure);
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
                units.push(Unit { set_aside: true, ..leftovers.close().await? });
            }
        }
        units.push(unit);
        let (read, placed) = (meter.progress().rows_read, totals(&units).rows_read);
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

    fn fate(
        &self,
        child: &Child,
        shape: &Shape,
        target: &Target,
        nest: &Nest,
    ) -> Result<Arc<Fate>> {
        // All the leftovers together get as much memory as one lane's records.
        let share = nest.children.len() as u64;
        let (memory, group_bytes) = (target.memory / share, (target.group_bytes / share).max(1));
        let target = Target { memory, group_bytes, ..target.clone() };
        let folder = format!("{}{LEFTOVER}/{}", self.task.name, folder_name(&[&child.name]));
        let writer =
            || DatasetWriter::new(target, child.name.clone(), folder, &shape.leftover, &[]);
        let leftovers = child.keeps_leftovers().then(writer).transpose()?.into();
        Ok(Arc::new(Fate { spec: child.clone(), leftovers, nested: 0.into(), dropped: 0.into() }))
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
