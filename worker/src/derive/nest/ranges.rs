//! Sorts a `nest`'s inputs: deals them into ranges of keys on disk, and sorts each range by itself.

use std::sync::Arc;

use arrow_array::RecordBatch;
use arrow_row::Rows;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::prelude::Expr;
use futures::{StreamExt, TryStreamExt};

use super::family::{Family, Member};
use super::keys::{Keys, prefix};
use crate::derive::lanes::{self, Items};
use crate::engine::buckets::{Bucket, Route, columns_of, picked, scatter};
use crate::engine::{Engine, failure, stream_of};
use crate::{Meter, Result, internal};

/// With so many keys drawn for each, few ranges are half as large again as the mean.
const DRAWS: u64 = 32;
/// What a row takes while it is sorted, besides itself.
const SORT_BYTES: usize = 96;

/// A range of keys: a bucket of the parent, and one of each child.
pub(super) type Range = Vec<Bucket>;

/// A key that compares quickly.
type Bound = (u128, Box<[u8]>);

impl Family {
    fn bytes(&self) -> u64 {
        self.members.iter().map(|member| member.rows.saturating_mul(member.row_bytes)).sum()
    }

    pub(in crate::derive) fn range_count(&self, engine: &Engine) -> usize {
        engine.budget.buckets(self.bytes())
    }

    /// Reads every input to its end, and gives the ranges in the order of their keys.
    pub(super) async fn ranges(&self, engine: &Engine, meter: &Meter) -> Result<Vec<Range>> {
        let bounds: Arc<[Bound]> = self.bounds(engine).await?.into();
        let mut ranges = vec![Range::new(); bounds.len() + 1];
        for member in &self.members {
            let (keys, bounds, meter) = (member.keys.clone(), bounds.clone(), meter.clone());
            let route: Route = Arc::new(move |batch| {
                meter.update(|progress| progress.rows_read += batch.num_rows() as i64);
                Ok(keys.of(batch)?.iter().map(|key| range_of(key.data(), &bounds)).collect())
            });
            let (streams, context) = (engine.run(member.frame.clone()).await?, engine.context());
            let buckets = scatter(streams, ranges.len(), route, engine.budget, &context).await;
            for (range, bucket) in ranges.iter_mut().zip(buckets.map_err(failure)?) {
                range.push(bucket);
            }
        }
        Ok(ranges)
    }

    /// The first key of each range but the first. Each key drawn stands for equally many bytes.
    async fn bounds(&self, engine: &Engine) -> Result<Vec<Bound>> {
        let (count, mut drawn) = (self.range_count(engine), Vec::new());
        for member in self.members.iter().filter(|_| count > 1) {
            let gap = self.bytes() / count as u64 / DRAWS / member.row_bytes;
            drawn.extend(member.draw(gap as usize, engine).await?);
        }
        drawn.sort_unstable();
        let step = drawn.len().div_ceil(count).max(1);
        let mut bounds: Vec<_> = drawn.into_iter().step_by(step).skip(1).collect();
        bounds.dedup();
        Ok(bounds)
    }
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
    /// The keys of rows that are about `gap` apart.
    async fn draw(&self, gap: usize, engine: &Engine) -> Result<Vec<Bound>> {
        let all = self.frame.schema().columns();
        let columns = self.keys.order.iter().enumerate();
        let columns =
            columns.map(|(n, (place, _))| Expr::Column(all[*place].clone()).alias(n.to_string()));
        let frame = self.frame.clone().select(columns).map_err(failure)?;
        let draw = |rows: SendableRecordBatchStream| -> Items<Vec<Bound>> {
            // Uneven gaps, so that they keep in step with no pattern in the rows.
            let (keys, mut random) = (self.keys.clone(), fastrand::Rng::with_seed(1));
            let mut next = random.usize(..=gap);
            let mut of_batch = move |batch: RecordBatch| {
                let mut drawn = Vec::new();
                while next < batch.num_rows() {
                    let row = batch.slice(next, 1);
                    let row = keys.of_columns(row.columns().iter()).map_err(internal)?;
                    drawn.push((prefix(row.row(0).data()), row.row(0).data().into()));
                    next += random.usize(1..=2 * gap + 1);
                }
                next -= batch.num_rows();
                Ok(drawn)
            };
            rows.map(move |batch| of_batch(batch.map_err(failure)?)).boxed()
        };
        lanes::mixed(engine.run(frame).await?.into_iter().map(draw)).try_concat().await
    }

    /// In memory if the bucket fits in `room`, and otherwise by the engine's sort, which spills.
    pub(super) fn sorted(
        &self,
        bucket: Bucket,
        room: usize,
        engine: &Engine,
    ) -> Result<SendableRecordBatchStream> {
        if bucket.bytes + bucket.rows * SORT_BYTES > room {
            return engine.sorted(bucket.stream(engine.batch_rows()), &self.order.order);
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
