//! Chooses the side of each join that is hashed, and whether it is small enough to broadcast.
//!
//! The engine's own guess at a join's size is that of its smaller side, so it would broadcast the
//! result of joining a large table to a small one.

use std::sync::Arc;

use datafusion::common::JoinType;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::joins::{
    CrossJoinExec, HashJoinExec, NestedLoopJoinExec, PartitionMode,
};
use datafusion::physical_plan::statistics::{StatisticsArgs, StatisticsContext};

use super::node::Plan;
use crate::engine::sizes::{FILTER_KEEPS, Widths};

/// Runs before the engine's own choice, which must be told to swap nothing.
#[derive(Debug)]
pub(in crate::engine) struct Sides {
    pub(in crate::engine) widths: Widths,
    pub(in crate::engine) broadcast_bytes: usize,
}

impl PhysicalOptimizerRule for Sides {
    fn name(&self) -> &str {
        "sides"
    }

    fn schema_check(&self) -> bool {
        true
    }

    fn optimize(&self, plan: Plan, _: &ConfigOptions) -> Result<Plan> {
        Ok(plan.transform_up(|node| self.choose(node).map(Transformed::yes))?.data)
    }
}

impl Sides {
    fn choose(&self, plan: Plan) -> Result<Plan> {
        let [left, right] = plan.children()[..] else { return Ok(plan) };
        let bytes = |side: &Plan| rows(side) * self.widths.of(&side.schema()) as f64;
        let (swaps, smaller) = (bytes(right) < bytes(left), bytes(left).min(bytes(right)));
        if let Some(join) = plan.downcast_ref::<HashJoinExec>().filter(|join| !join.null_aware) {
            let is_small = smaller < self.broadcast_bytes as f64;
            let mode =
                if is_small { PartitionMode::CollectLeft } else { PartitionMode::Partitioned };
            return match swaps {
                true => join.swap_inputs(mode),
                false => Ok(Arc::new(join.builder().with_partition_mode(mode).build()?)),
            };
        }
        match (plan.downcast_ref::<CrossJoinExec>(), plan.downcast_ref::<NestedLoopJoinExec>()) {
            (Some(join), _) if swaps => join.swap_inputs(),
            (_, Some(join)) if swaps => join.swap_inputs(),
            _ => Ok(plan),
        }
    }
}

/// A guess that errs high, because a broadcast that does not fit starts the step again.
pub(in crate::engine) fn rows(plan: &Plan) -> f64 {
    use JoinType::*;
    let children: Vec<_> = plan.children().into_iter().map(rows).collect();
    let hash = plan.downcast_ref::<HashJoinExec>().map(HashJoinExec::join_type);
    let any = hash.or(plan.downcast_ref::<NestedLoopJoinExec>().map(|join| join.join_type()));
    let is_total = |aggregate: &AggregateExec| aggregate.group_expr().is_empty();
    let rows = match (&children[..], any) {
        ([], _) => {
            let known = StatisticsContext::new().compute(&**plan, &StatisticsArgs::new());
            known.ok().and_then(|known| known.num_rows.get_value().copied()).unwrap_or(1 << 20)
                as f64
        }
        ([left, _], Some(LeftSemi | LeftAnti | LeftMark)) => *left,
        ([_, right], Some(RightSemi | RightAnti | RightMark)) => *right,
        ([left, right], _) if hash.is_some() => left.max(*right),
        ([left, right], _) if any.is_some() || plan.is::<CrossJoinExec>() => left * right,
        ([input], _) if plan.is::<FilterExec>() => input * FILTER_KEEPS,
        _ if plan.downcast_ref::<AggregateExec>().is_some_and(is_total) => 1.0,
        _ => children.iter().sum(),
    };
    plan.fetch().map_or(rows, |fetch| rows.min(fetch as f64))
}
