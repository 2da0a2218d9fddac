//! Joins one bucket of each side with the engine's hash join, whatever their sizes.
//!
//! The hash join holds one side whole. Where that would not fit, both sides are dealt into smaller
//! buckets, and of each pair the smaller is hashed, so a hot key on either side streams past. If
//! neither fits, one is hashed a piece at a time.

use std::sync::Arc;

use arrow_array::{RecordBatch, RecordBatchOptions, new_null_array};
use datafusion::common::JoinType;
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream as Rows, TaskContext};
use datafusion::physical_plan::joins::{HashJoinExec, PartitionMode};
use datafusion::physical_plan::limit::LocalLimitExec;
use datafusion::physical_plan::{ExecutionPlan, displayable};
use futures::stream::{BoxStream, iter};
use futures::{StreamExt, TryFutureExt, TryStreamExt};

use super::node::{Plan, given, node, stream_of, unordered};
use super::shuffle::by_hash;
use crate::engine::Budget;
use crate::engine::buckets::{Bucket, bytes_of, scatter};

/// How many smaller buckets one is dealt into.
const SPLIT: usize = 64;
/// What a row takes in the hash table.
const ENTRY_BYTES: usize = 32;

type Batches = BoxStream<'static, Result<RecordBatch>>;

/// The join's children have their keys in the same buckets.
pub(super) fn by_bucket(join: &HashJoinExec, budget: Budget) -> Result<Plan> {
    // The filter on the probe side would wait for every bucket at once.
    let template = Arc::new(join.builder().reset_state().with_fetch(None).build()?);
    let line = displayable(&*template).one_line().to_string();
    let line = line.trim_end().replace("HashJoinExec: mode=Partitioned,", "BucketJoin:");
    let properties = unordered(join, join.properties().output_partitioning().clone());
    let children = vec![join.left.clone(), join.right.clone()];
    let plan = node(line, properties, children, move |partition, context| {
        let joiner = Joiner { template: template.clone(), budget, context };
        Ok(stream_of(template.schema(), joiner.partition(partition).try_flatten_stream()))
    });
    Ok(match join.fetch() {
        Some(fetch) => Arc::new(LocalLimitExec::new(plan, fetch)),
        None => plan,
    })
}

#[derive(Clone)]
struct Joiner {
    template: Arc<HashJoinExec>,
    budget: Budget,
    context: Arc<TaskContext>,
}

/// The side that is hashed.
#[derive(Clone, Copy, PartialEq)]
enum Side {
    Left,
    Right,
}

impl Joiner {
    async fn partition(self, partition: usize) -> Result<Batches> {
        let join = &self.template;
        let mut left = join.left.execute(partition, self.context.clone())?;
        let (piece, is_whole) = self.piece(&mut left).await?;
        let right = || join.right.execute(partition, self.context.clone());
        if is_whole {
            return Ok(self.hashed(Side::Left, piece, right()?)?.boxed());
        }
        let (left_keys, right_keys) = join.on.iter().cloned().unzip();
        let split = |rows, keys| {
            scatter(vec![rows], SPLIT, by_hash(keys, SPLIT, 2), self.budget, &self.context)
        };
        let lefts = split(stream_of(left.schema(), piece.chain(left)), left_keys).await?;
        let rights = split(right()?, right_keys).await?;
        let pairs = iter(lefts.into_iter().zip(rights));
        Ok(pairs.map(move |(left, right)| self.pair(left, right)).try_flatten().boxed())
    }

    /// As many rows as can be hashed, and whether they are the last.
    async fn piece(&self, rows: &mut Rows) -> Result<(Rows, bool)> {
        let (mut batches, mut bytes) = (Vec::new(), 0);
        while bytes <= self.budget.build_bytes() {
            let Some(batch) = rows.try_next().await? else { break };
            bytes += bytes_of(&batch) + batch.num_rows() * ENTRY_BYTES;
            batches.push(Ok(batch));
        }
        Ok((stream_of(rows.schema(), iter(batches)), bytes <= self.budget.build_bytes()))
    }

    fn pair(&self, left: Bucket, right: Bucket) -> Result<Batches> {
        use JoinType::*;
        let cost = |bucket: &Bucket| bucket.bytes + bucket.rows * ENTRY_BYTES;
        let smaller = if cost(&left) <= cost(&right) { Side::Left } else { Side::Right };
        if cost(&left).min(cost(&right)) <= self.budget.build_bytes() {
            let (build, probe) = smaller.first(left, right);
            return Ok(self.hashed(smaller, self.read(build), self.read(probe))?.boxed());
        }
        // A row of a piece meets the whole other side, so its own result is right. That of a row
        // of the other side would be given once for each piece.
        Ok(match self.template.join_type {
            Inner => self.in_pieces(smaller, left, right),
            Left | LeftSemi | LeftAnti | LeftMark => self.in_pieces(Side::Left, left, right),
            Right | RightSemi | RightAnti | RightMark => self.in_pieces(Side::Right, left, right),
            Full => {
                let kept = self.as_type(Left)?.in_pieces(Side::Left, left.clone(), right.clone());
                let unmatched = self.as_type(RightAnti)?.in_pieces(Side::Right, left, right);
                let joiner = self.clone();
                kept.chain(unmatched).map(move |batch| joiner.as_full(&batch?)).boxed()
            }
        })
    }

    fn in_pieces(&self, side: Side, left: Bucket, right: Bucket) -> Batches {
        let (joiner, (build, probe)) = (self.clone(), side.first(left, right));
        Box::pin(async_stream::try_stream! {
            let (mut build, mut is_last) = (joiner.read(build), false);
            while !is_last {
                let piece;
                (piece, is_last) = joiner.piece(&mut build).await?;
                let mut joined = joiner.hashed(side, piece, joiner.read(probe.clone()))?;
                while let Some(batch) = joined.try_next().await? {
                    yield batch;
                }
            }
        })
    }

    fn hashed(&self, side: Side, build: Rows, probe: Rows) -> Result<Rows> {
        let (left, right) = side.first(given(build), given(probe));
        let join = self.template.builder().reset_state().with_new_children(vec![left, right])?;
        let join = join.with_partition_mode(PartitionMode::CollectLeft).build()?;
        match side {
            Side::Left => join.execute(0, self.context.clone()),
            Side::Right => {
                join.swap_inputs(PartitionMode::CollectLeft)?.execute(0, self.context.clone())
            }
        }
    }

    fn read(&self, bucket: Bucket) -> Rows {
        bucket.stream(self.context.session_config().batch_size())
    }

    /// A part of a full join, with all its columns.
    fn as_type(&self, join_type: JoinType) -> Result<Self> {
        let join = self.template.builder().with_type(join_type).with_projection(None).build()?;
        Ok(Self { template: Arc::new(join), ..self.clone() })
    }

    /// Gives a batch of either part the full join's columns. One has none of the left's.
    fn as_full(&self, batch: &RecordBatch) -> Result<RecordBatch> {
        let all = self.template.join_schema().fields();
        let absent = all[..all.len() - batch.num_columns()].iter();
        let absent = absent.map(|field| new_null_array(field.data_type(), batch.num_rows()));
        let mut columns: Vec<_> = absent.chain(batch.columns().iter().cloned()).collect();
        if let Some(places) = &self.template.projection {
            columns = places.iter().map(|&place| columns[place].clone()).collect();
        }
        let options = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
        Ok(RecordBatch::try_new_with_options(self.template.schema(), columns, &options)?)
    }
}

impl Side {
    /// Puts this side first. Doing so twice undoes it.
    fn first<T>(self, left: T, right: T) -> (T, T) {
        if self == Self::Left { (left, right) } else { (right, left) }
    }
}
