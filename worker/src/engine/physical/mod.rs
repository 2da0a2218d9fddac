//! Makes the engine's finished plan fit in memory, however large its input.
//!
//! The engine spreads keys over as many partitions as there are lanes, and holds each one's hash
//! table. Here they go into as many buckets on disk as it takes to make each small. The operators
//! above stay the engine's, and work through the buckets a few at a time.

mod join;
mod node;
mod shuffle;
mod sides;
mod window;

use std::sync::Arc;

use datafusion::common::JoinType;
use datafusion::error::Result;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::joins::{HashJoinExec, NestedLoopJoinExec, PartitionMode};
use datafusion::physical_plan::recursive_query::RecursiveQueryExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::sorts::sort_preserving_merge::SortPreservingMergeExec;
use datafusion::physical_plan::union::UnionExec;
use datafusion::physical_plan::windows::{BoundedWindowAggExec, WindowAggExec};
use datafusion::physical_plan::{Distribution, ExecutionPlanProperties, Partitioning};

use super::Budget;
use super::sizes::Widths;
pub(super) use node::given;
pub(crate) use node::{Plan, stream_of};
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
pub(super) fn fit(plan: Plan, budget: Budget, widths: &Widths) -> Result<Plan> {
    let buckets = budget.buckets(scanned_bytes(&plan, widths)).max(budget.lanes);
    let wanted = Wanted { keys: false, order: partitions(&plan) == 1 };
    Fitter { budget, buckets }.fit(plan, wanted)
}

fn scanned_bytes(plan: &Plan, widths: &Widths) -> u64 {
    match &plan.children()[..] {
        [] => (sides::rows(plan) * widths.of(&plan.schema()) as f64) as u64,
        children => children.iter().map(|child| scanned_bytes(child, widths)).sum(),
    }
}

fn partitions(plan: &Plan) -> usize {
    plan.output_partitioning().partition_count()
}

impl Fitter {
    fn fit(&self, plan: Plan, wanted: Wanted) -> Result<Plan> {
        // It runs its children again and again, which ours cannot be.
        if plan.is::<RecursiveQueryExec>() {
            return Ok(plan);
        }
        let of_children = wanted_of_children(&plan, wanted);
        // The first node that needs no keys gets few partitions.
        let ends_buckets = !wanted.keys
            && (of_children.iter().any(|child| child.keys)
                || plan.is::<RepartitionExec>()
                || plan.is::<UnionExec>() && !wanted.order);
        let children = plan.children().into_iter().zip(of_children);
        let children = children.map(|(child, wanted)| self.fit(child.clone(), wanted));
        let mut fitted = self.replace(&plan, children.collect::<Result<_>>()?)?;
        if ends_buckets && partitions(&fitted) > self.budget.lanes {
            fitted = shuffle::in_lanes(fitted, self.budget.lanes);
        }
        Ok(match plan.output_ordering() {
            Some(order) if wanted.order && fitted.output_ordering().is_none() => {
                Arc::new(SortExec::new(order.clone(), fitted).with_preserve_partitioning(true))
            }
            _ => fitted,
        })
    }

    fn replace(&self, plan: &Plan, mut children: Vec<Plan>) -> Result<Plan> {
        if let Some(repartition) = plan.downcast_ref::<RepartitionExec>()
            && let Partitioning::Hash(keys, _) = repartition.partitioning()
        {
            return Ok(shuffle::shuffle(
                children.remove(0),
                keys.clone(),
                self.buckets,
                self.budget,
            ));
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
    let shuffles = plan.is::<RepartitionExec>()
        && matches!(plan.output_partitioning(), Partitioning::Hash(..));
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
