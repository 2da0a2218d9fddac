//! Nodes that spread rows over many partitions on disk, and that take those a few at a time.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, OnceLock};

use arrow_array::RecordBatch;
use datafusion::common::hash_utils::{QualityRandomState, create_hashes};
use datafusion::common::internal_datafusion_err;
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::TaskContext;
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_plan::{
    ExecutionPlanProperties, Partitioning, execute_stream_partitioned,
};
use futures::future::{BoxFuture, Shared};
use futures::{FutureExt, StreamExt, TryFutureExt, TryStreamExt};

use super::node::{Plan, node, stream_of, unordered};
use crate::engine::Budget;
use crate::engine::buckets::{Bucket, Route, scatter};
use crate::lock;

/// Routes equal keys alike. Each `seed` does so in a way of its own.
pub(crate) fn by_hash(keys: Vec<PhysicalExprRef>, count: usize, seed: u64) -> Route {
    Arc::new(move |batch: &RecordBatch| {
        let column = |key: &PhysicalExprRef| key.evaluate(batch)?.into_array(batch.num_rows());
        let columns = keys.iter().map(column).collect::<Result<Vec<_>>>()?;
        let mut hashes = vec![0; batch.num_rows()];
        create_hashes(&columns, &QualityRandomState::with_seed(seed), &mut hashes)?;
        Ok(hashes.into_iter().map(|hash| ((hash >> 32) as usize * count) >> 32).collect())
    })
}

/// Takes the place of the engine's repartition. Each bucket is read once.
pub(super) fn shuffle(
    input: Plan,
    keys: Vec<PhysicalExprRef>,
    count: usize,
    budget: Budget,
) -> Plan {
    let names: Vec<_> = keys.iter().map(ToString::to_string).collect();
    let line = format!("Shuffle: keys=[{}], buckets={count}", names.join(", "));
    let route = by_hash(keys.clone(), count, 1);
    stored(line, input, Partitioning::Hash(keys, count), route, budget, Option::take)
}

/// Keeps the rows of a plan, which can run only once, for any number of readings.
pub(super) fn spool(input: Plan, budget: Budget) -> Plan {
    let route: Route = Arc::new(|batch: &RecordBatch| Ok(vec![0; batch.num_rows()]));
    let partitioning = Partitioning::UnknownPartitioning(1);
    stored("Spool: buckets=1".into(), input, partitioning, route, budget, |kept| kept.clone())
}

/// Shared, so that the work goes on when the partition that began it is dropped.
type Filling = Shared<BoxFuture<'static, Result<Slots, Arc<DataFusionError>>>>;
type Slots = Arc<Mutex<Vec<Option<Bucket>>>>;

fn stored(
    line: String,
    input: Plan,
    partitioning: Partitioning,
    route: Route,
    budget: Budget,
    pick: fn(&mut Option<Bucket>) -> Option<Bucket>,
) -> Plan {
    let (count, schema) = (partitioning.partition_count(), input.schema());
    let properties = unordered(&*input, partitioning);
    let (children, filling) = (vec![input.clone()], OnceLock::<Filling>::new());
    let fill = move |context: Arc<TaskContext>| {
        let (input, route) = (input.clone(), route.clone());
        async move {
            let streams = execute_stream_partitioned(input, context.clone())?;
            let buckets = scatter(streams, count, route, budget, &context).await?;
            Ok(Arc::new(Mutex::new(buckets.into_iter().map(Some).collect())))
        }
    };
    node(line, properties, children, move |partition, context| {
        let batch_rows = context.session_config().batch_size();
        let slots = filling.get_or_init(|| fill(context).map_err(Arc::new).boxed().shared());
        let batches = slots.clone().map(move |slots| {
            let bucket = pick(&mut lock(&*slots.map_err(DataFusionError::Shared)?)[partition]);
            let bucket = bucket.ok_or_else(|| internal_datafusion_err!("a bucket is read twice"));
            bucket.map(|bucket| bucket.stream(batch_rows))
        });
        Ok(stream_of(schema.clone(), batches.try_flatten_stream()))
    })
}

/// Each lane works through partitions, taking the next that is free.
pub(super) fn in_lanes(input: Plan, lanes: usize) -> Plan {
    let count = input.output_partitioning().partition_count();
    let properties = unordered(&*input, Partitioning::UnknownPartitioning(lanes));
    let next = Arc::new(AtomicUsize::new(0));
    let line = format!("Lanes: {count} partitions, {lanes} at a time");
    node(line, properties, vec![input.clone()], move |_, context| {
        let (input, next, schema) = (input.clone(), next.clone(), input.schema());
        let partitions = std::iter::repeat_with(move || next.fetch_add(1, Ordering::Relaxed))
            .take_while(move |&partition| partition < count);
        let streams = futures::stream::iter(partitions)
            .map(move |partition| input.execute(partition, context.clone()));
        Ok(stream_of(schema, streams.try_flatten()))
    })
}
