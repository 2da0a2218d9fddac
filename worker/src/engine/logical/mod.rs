//! Rewrites of a query's plan: for right answers, for memory and for speed.

mod coercion;
mod existence;
mod join_order;
mod overflow;
mod refusals;
mod rewrite;
mod scalar_subqueries;
mod set_operations;
mod totals;

use std::sync::Arc;

use datafusion::error::Result;
use datafusion::execution::SessionStateBuilder;
use datafusion::logical_expr::LogicalPlan;
use datafusion::optimizer::Optimizer;

use super::Form;

/// Adds the rewrites that take their turn among the engine's own.
pub(super) fn with_rules(state: SessionStateBuilder) -> SessionStateBuilder {
    let mut rules = Optimizer::new().rules;
    // By then a join has its keys and its inputs their filters, and no projection parts joins yet.
    let filters = rules.iter().position(|rule| rule.name() == "push_down_filter");
    let place = filters.map_or(rules.len(), |place| place + 1);
    rules.insert(place, Arc::new(join_order::BySize));
    rules.insert(place, Arc::new(existence::DistinctKeys));
    state.with_optimizer_rules(rules).with_analyzer_rule(Arc::new(overflow::NoWrapping))
}

/// Takes a plan as SQL gave it, before it is analysed.
pub(super) fn prepare(plan: LogicalPlan, form: Form) -> Result<LogicalPlan> {
    refusals::check(&plan)?;
    let plan = coercion::choose_types(set_operations::by_counting(plan)?)?;
    let plan = existence::without_not_in(scalar_subqueries::merge(plan)?)?;
    if form == Form::Fast { Ok(plan) } else { totals::by_join(plan) }
}
