//! Sorts a `nest`'s inputs: deals them into ranges of keys on disk, and sorts each range by itself.

use std::sync::Arc;

use arrow_array::RecordBatch;
use arrow_row::Rows;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::logical_expr::{Expr, LogicalPlanBuilder};
use futures::{StreamExt, TryStreamExt};

use super::family::{Family, Member};
use super::keys::{Keys, prefix};
use crate::engine::buckets::{Bucket, Route, columns_of, picked, scatter};
use crate::engine::{Engine, Share, failure, stream_of};
use crate::lanes::{self, Items};
use crate::{Meter, Result, internal};

/// With so many keys drawn for each, few ranges are half as large again as the mean.
const DRAWS: u64 = 32;
/// What a row takes while it is sorted, besides itself.
const SORT_BYTES: usize = 96;

/// A range of keys: a bucket of the parent, and one of each child.
pub(in crate::derive) type Range = Vec<Bucket>;

/// A key that compares quickly.
type Bound = (u128, Key);
type Key = Box<[u8]>;

impl Family {
    pub(in crate::derive) fn range_count(&self, engine: &Engine) -> usize {
        engine.budget.buckets(self.bytes().sum())
    }

    /// Reads every input to its end, and gives the ranges in the order of their keys.
    pub(in crate::derive) async fn ranges(
        &self,
        engine: &Engine,
        meter: &Meter,
    ) -> Result<Vec<Range>> {
        meter.update(|progress| progress.rows_estimated = self.rows() as i64);
        let (count, all, mut drawn) =
            (self.range_count(engine), Share { index: 0, count: 1 }, Vec::new());
        for input in (0..self.members.len()).filter(|_| count > 1) {
            drawn.extend(self.draw(input, all, self.gap(input, count), engine).await?);
        }
        let bounds = bounds_among(drawn, count);
        let mut ranges = vec![Range::new(); bounds.len() + 1];
        for input in 0..self.members.len() {
            let buckets = self.deal(input, all, &bounds, engine, meter).await?;
            ranges.iter_mut().zip(buckets).for_each(|(range, bucket)| range.push(bucket));
        }
        Ok(ranges)
    }

    /// How far apart to draw an input's keys for so many ranges. Each then stands for equally many bytes.
    pub(in crate::derive) fn gap(&self, input: usize, count: usize) -> usize {
        (self.bytes().sum::<u64>() / count as u64 / DRAWS / self.members[input].row_bytes) as usize
    }

    pub(in crate::derive) async fn draw(
        &self,
        input: usize,
        share: Share,
        gap: usize,
        engine: &Engine,
    ) -> Result<Vec<Key>> {
        let Member { plan, keys, .. } = &self.members[input];
        let all = plan.schema().columns();
        let columns = keys.order.iter().enumerate();
        let columns =
            columns.map(|(n, (place, _))| Expr::Column(all[*place].clone()).alias(n.to_string()));
        let plan = LogicalPlanBuilder::from(share.of(plan.clone())?).project(columns);
        let plan = engine.optimised(&plan.and_then(LogicalPlanBuilder::build).map_err(failure)?)?;
        let draw = |rows: SendableRecordBatchStream| -> Items<Vec<Key>> {
            // Uneven gaps, so that they keep in step with no pattern in the rows.
            let (keys, mut random) = (keys.clone(), fastrand::Rng::with_seed(share.index as u64));
            let mut next = random.usize(..=gap);
            let mut of_batch = move |batch: RecordBatch| {
                let mut drawn = Vec::new();
                while next < batch.num_rows() {
                    let row =
                        keys.of_columns(batch.slice(next, 1).columns().iter()).map_err(internal)?;
                    drawn.push(row.row(0).data().into());
                    next += random.usize(1..=2 * gap + 1);
                }
                next -= batch.num_rows();
                Ok(drawn)
            };
            rows.map(move |batch| of_batch(batch.map_err(failure)?)).boxed()
        };
        lanes::mixed(engine.run(&plan).await?.into_iter().map(draw)).try_concat().await
    }

    /// Gives a bucket for each range, and counts the rows as read.
    pub(in crate::derive) async fn deal(
        &self,
        input: usize,
        share: Share,
        bounds: &[Key],
        engine: &Engine,
        meter: &Meter,
    ) -> Result<Vec<Bucket>> {
        let Member { plan, keys, .. } = &self.members[input];
        let (keys, meter, count) = (keys.clone(), meter.clone(), bounds.len() + 1);
        let bounds: Vec<Bound> = bounds.iter().map(|key| (prefix(key), key.clone())).collect();
        let route: Route = Arc::new(move |batch| {
            meter.update(|progress| progress.rows_read += batch.num_rows() as i64);
            Ok(keys.of(batch)?.iter().map(|key| range_of(key.data(), &bounds)).collect())
        });
        let streams = engine.run(&share.of(plan.clone())?).await?;
        scatter(streams, count, route, engine.budget, &engine.context()).await.map_err(failure)
    }
}

/// The first key of each range but the first, for at most `count` ranges.
pub(in crate::derive) fn bounds_among(mut drawn: Vec<Key>, count: usize) -> Vec<Key> {
    drawn.sort_unstable();
    let step = drawn.len().div_ceil(count).max(1);
    let mut bounds: Vec<_> = drawn.into_iter().step_by(step).skip(1).collect();
    bounds.dedup();
    bounds
}

fn range_of(key: &[u8], bounds: &[Bound]) -> usize {
    let start = prefix(key);
    let after = bounds.partition_point(|bound| bound.0 <= start);
    match bounds[..after].last() {
        Some(last) if last.0 == start && *last.1 > *key => {
            bounds[..after].partition_point(|bound| *bound.1 <= *key)
        }
        _ => after,
    }
}

impl Member {
    /// In memory if the bucket fits in `room`, and otherwise by the engine's sort, which spills.
    pub(super) fn sorted(
        &self,
        bucket: Bucket,
        room: usize,
        engine: &Engine,
    ) -> Result<SendableRecordBatchStream> {
        if bucket.bytes + bucket.rows * SORT_BYTES > room {
            return engine.sorted(vec![bucket.stream(engine.batch_rows())], &self.order.order);
        }
        let (schema, batch_rows) = (bucket.schema.clone(), engine.batch_rows());
        let chunks = bucket.chunks().collect::<Result<Vec<_>, _>>().map_err(failure)?;
        let places = places_in_order(&chunks, &self.order)?;
        let own = schema.clone();
        let batches = (0..places.len()).step_by(batch_rows).map(move |start| {
            picked(&own, &columns_of(&chunks), &places[start..places.len().min(start + batch_rows)])
        });
        Ok(stream_of(schema, futures::stream::iter(batches)))
    }
}

/// Each row's chunk, and its place in that.
fn places_in_order(chunks: &[RecordBatch], order: &Keys) -> Result<Vec<(usize, usize)>> {
    let keys = chunks.iter().map(|chunk| order.of(chunk));
    let keys: Vec<Rows> = keys.collect::<Result<_, _>>().map_err(internal)?;
    let mut rows = Vec::with_capacity(keys.iter().map(Rows::num_rows).sum());
    for (chunk, keys) in keys.iter().enumerate() {
        let keys = keys.iter().enumerate();
        rows.extend(keys.map(|(row, key)| (prefix(key.data()), chunk as u32, row as u32)));
    }
    rows.sort_unstable_by_key(|row| row.0);
    for tied in rows.chunk_by_mut(|a, b| a.0 == b.0) {
        tied.sort_unstable_by_key(|&(_, chunk, row)| keys[chunk as usize].row(row as usize));
    }
    Ok(rows.into_iter().map(|(_, chunk, row)| (chunk as usize, row as usize)).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_that_share_a_long_start_still_find_their_range() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut key = || -> Box<[u8]> {
            (0..random.usize(..20)).map(|place| u8::from(place > 13 && random.bool())).collect()
        };
        let mut bounds: Vec<_> = (0..30).map(|_| key()).map(|key| (prefix(&key), key)).collect();
        bounds.sort();
        for key in (0..1000).map(|_| key()) {
            let before = bounds.iter().filter(|bound| bound.1 <= key).count();
            assert_eq!(range_of(&key, &bounds), before, "{key:?}");
        }
    }
}
