//! Makes the engine's finished plan fit in memory, however large its input.
//!
//! The engine spreads keys over as many partitions as there are lanes, and holds each one's hash
//! table. Here they go into as many buckets on disk as it takes to make each small. The operators
//! above stay the engine's, and work through the buckets a few at a time.

mod join;
mod node;
mod pushdown;
mod shuffle;
mod sides;
mod window;

use std::sync::Arc;

use datafusion::common::JoinType;
use datafusion::error::Result;
use datafusion::physical_expr::{LexOrdering, PhysicalExprRef};
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::joins::{HashJoinExec, NestedLoopJoinExec, PartitionMode};
use datafusion::physical_plan::limit::LocalLimitExec;
use datafusion::physical_plan::recursive_query::RecursiveQueryExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::sorts::sort_preserving_merge::SortPreservingMergeExec;
use datafusion::physical_plan::union::UnionExec;
use datafusion::physical_plan::windows::{BoundedWindowAggExec, WindowAggExec};
use datafusion::physical_plan::{Distribution, ExecutionPlanProperties, Partitioning};
use datafusion_distributed::{BroadcastExec, NetworkShuffleExec};

use super::sizes::Widths;
use super::{Budget, Form};
pub(crate) use node::{Plan, stream_of};
pub(super) use node::{given, leaf};
pub(super) use pushdown::Fenced;
pub(crate) use shuffle::by_hash;
pub(super) use sides::Sides;

/// What the nodes above rely on.
#[derive(Clone, Copy)]
struct Wanted {
    /// That equal keys are in one partition.
    keys: bool,
    order: bool,
}

struct Fitter {
    budget: Budget,
    buckets: usize,
}

/// A result in one partition keeps its order. Otherwise it has at most one for each lane.
/// `bytes` is a guess at all that the plan reads.
pub(super) fn fit(plan: Plan, budget: Budget, bytes: u64) -> Result<Plan> {
    let order = partitions(&plan) == 1;
    Fitter::new(budget, bytes).fit(plan, Wanted { keys: false, order })
}

/// Fits one stage of a distributed plan. The next counts on its top node and on its partitions.
pub(super) fn fit_stage(plan: Plan, budget: Budget, bytes: u64) -> Result<Plan> {
    let has_head =
        plan.is::<BroadcastExec>() || hash_keys(&plan).is_some() && plan.is::<RepartitionExec>();
    let body = if has_head { plan.children()[0].clone() } else { plan.clone() };
    let order = body.output_ordering().filter(|_| !plan.is::<RepartitionExec>() || !has_head);
    let mut fitted = Fitter::new(budget, bytes)
        .fit(body.clone(), Wanted { keys: false, order: order.is_some() })?;
    if partitions(&fitted) != partitions(&body) {
        fitted = in_order(shuffle::in_lanes(fitted, partitions(&body)), order);
    }
    let (properties, children) = ((**fitted.properties()).clone(), vec![fitted.clone()]);
    let body = node::node("Stage:".into(), properties, children, move |partition, context| {
        fitted.execute(partition, context).map(super::distributed::explained)
    });
    if has_head { replace_children_if_necessary(plan, vec![body]) } else { Ok(body) }
}

/// Those by which a node deals out rows, here or among executors.
fn hash_keys(plan: &Plan) -> Option<&Vec<PhysicalExprRef>> {
    match plan.output_partitioning() {
        Partitioning::Hash(keys, _)
            if plan.is::<RepartitionExec>() || plan.is::<NetworkShuffleExec>() =>
        {
            Some(keys)
        }
        _ => None,
    }
}

fn in_order(plan: Plan, order: Option<&LexOrdering>) -> Plan {
    match order.filter(|_| plan.output_ordering().is_none()) {
        Some(order) => {
            Arc::new(SortExec::new(order.clone(), plan).with_preserve_partitioning(true))
        }
        None => plan,
    }
}

pub(super) fn scanned_bytes(plan: &Plan, widths: &Widths) -> u64 {
    match &plan.children()[..] {
        [] => (sides::rows(plan) * widths.of(&plan.schema()) as f64) as u64,
        children => children.iter().map(|child| scanned_bytes(child, widths)).sum(),
    }
}

fn partitions(plan: &Plan) -> usize {
    plan.output_partitioning().partition_count()
}

impl Fitter {
    fn new(budget: Budget, bytes: u64) -> Self {
        Self { budget, buckets: budget.buckets(bytes).max(budget.lanes) }
    }

    fn fit(&self, plan: Plan, wanted: Wanted) -> Result<Plan> {
        // It runs its children again and again, which ours cannot be.
        if plan.is::<RecursiveQueryExec>() {
            return Ok(plan);
        }
        let of_children = wanted_of_children(&plan, wanted);
        // The first node that needs no keys gets few partitions.
        let ends_buckets = !wanted.keys
            && (of_children.iter().any(|child| child.keys)
                || hash_keys(&plan).is_some()
                || plan.is::<UnionExec>() && !wanted.order);
        let children = plan.children().into_iter().zip(of_children);
        let children = children.map(|(child, wanted)| self.fit(child.clone(), wanted));
        let mut fitted = self.replace(&plan, children.collect::<Result<_>>()?)?;
        if ends_buckets && partitions(&fitted) > self.budget.lanes {
            fitted = shuffle::in_lanes(fitted, self.budget.lanes);
        }
        Ok(in_order(fitted, plan.output_ordering().filter(|_| wanted.order)))
    }

    fn replace(&self, plan: &Plan, mut children: Vec<Plan>) -> Result<Plan> {
        if let Some(keys) = hash_keys(plan) {
            // What comes from other executors is dealt out once more.
            let rows = children.pop().unwrap_or_else(|| plan.clone());
            return Ok(shuffle::shuffle(rows, keys.clone(), self.buckets, self.budget));
        }
        // Short of memory, it reads its left side again, and each partition of its right side
        // gives the left's unmatched rows.
        if let Some(join) = plan.downcast_ref::<NestedLoopJoinExec>() {
            use JoinType::*;
            children[0] = shuffle::spool(children[0].clone(), self.budget);
            if matches!(join.join_type(), Left | LeftSemi | LeftAnti | LeftMark | Full) {
                children[1] = Arc::new(CoalescePartitionsExec::new(children[1].clone()));
            }
        }
        // A sort that keeps only its first rows cannot spill.
        if let Some(sort) =
            plan.downcast_ref::<SortExec>().filter(|_| self.budget.form != Form::Fast)
            && let Some(fetch) = sort.fetch()
        {
            let whole = SortExec::new(sort.expr().clone(), children.remove(0));
            let whole = whole.with_preserve_partitioning(sort.preserve_partitioning());
            return Ok(Arc::new(LocalLimitExec::new(Arc::new(whole), fetch)));
        }
        let plan = replace_children_if_necessary(plan.clone(), children)?;
        match plan.downcast_ref::<HashJoinExec>() {
            Some(join) if join.mode == PartitionMode::Partitioned => {
                join::by_bucket(join, self.budget)
            }
            // Its filter on the probe side would wait for every bucket at once.
            Some(join) if partitions(&join.right) > self.budget.lanes => {
                join.builder().reset_state().build_exec()
            }
            _ if plan.is::<WindowAggExec>() || plan.is::<BoundedWindowAggExec>() => {
                Ok(window::counted(plan))
            }
            _ => Ok(plan),
        }
    }
}

fn wanted_of_children(plan: &Plan, wanted: Wanted) -> Vec<Wanted> {
    let mixes = plan.is::<RepartitionExec>()
        || plan.is::<CoalescePartitionsExec>()
        || plan.is::<SortPreservingMergeExec>();
    let shuffles = hash_keys(plan).is_some();
    let (orders, keeps_order) = (plan.required_input_ordering(), plan.maintains_input_order());
    let of_child = |(index, distribution)| Wanted {
        keys: match distribution {
            Distribution::SinglePartition => false,
            Distribution::UnspecifiedDistribution => wanted.keys && !mixes,
            _ => true,
        },
        order: Option::is_some(&orders[index])
            || keeps_order[index] && !shuffles && (wanted.order || plan.fetch().is_some()),
    };
    let distributions = plan.input_distribution_requirements().into_per_child();
    distributions.into_iter().enumerate().map(of_child).collect()
}
