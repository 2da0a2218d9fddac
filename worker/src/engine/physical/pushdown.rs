//! Keeps filters from being pushed past a node that has two columns of one name.
//!
//! The engine finds a filter's columns beneath a node by name, so it can filter the wrong side of a join.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::limit::LocalLimitExec;

use super::node::Plan;

/// No filter passes a limit, and no query has this one.
const FENCE: usize = usize::MAX;

/// Wraps one of the engine's rules that push filters down.
#[derive(Debug)]
pub(in crate::engine) struct Fenced(
    pub(in crate::engine) Arc<dyn PhysicalOptimizerRule + Send + Sync>,
);

impl PhysicalOptimizerRule for Fenced {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn schema_check(&self) -> bool {
        self.0.schema_check()
    }

    fn optimize(&self, plan: Plan, config: &ConfigOptions) -> Result<Plan> {
        let fenced = plan.transform_up(|node| {
            let schema = node.schema();
            let names: HashSet<_> = schema.fields().iter().map(|field| field.name()).collect();
            Ok(match names.len() < schema.fields().len() {
                true => Transformed::yes(Arc::new(LocalLimitExec::new(node, FENCE)) as Plan),
                false => Transformed::no(node),
            })
        });
        let opened = self.0.optimize(fenced?.data, config)?.transform_up(|node| {
            Ok(match node.downcast_ref::<LocalLimitExec>().filter(|limit| limit.fetch() == FENCE) {
                Some(fence) => Transformed::yes(fence.input().clone()),
                None => Transformed::no(node),
            })
        });
        Ok(opened?.data)
    }
}
