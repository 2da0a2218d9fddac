//! Rewrites of a query's plan: for right answers, for memory and for speed.

mod coercion;
mod cut;
mod estimates;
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
use datafusion::logical_expr::{Expr, LogicalPlan, Volatility};
use datafusion::optimizer::Optimizer;

use super::Form;
pub(super) use cut::Cutter;
pub(crate) use cut::Leaf;
pub(super) use estimates::scanned_bytes;
pub(super) use overflow::checked_functions;
use rewrite::has;
pub(super) use totals::by_join as totals_by_join;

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

/// Among executors a scalar subquery becomes a join, which would not fail for a second row.
pub(super) fn can_be_distributed(plan: &LogicalPlan) -> bool {
    !has(plan, |part| {
        matches!(part, Expr::ScalarSubquery(own)
            if own.outer_ref_columns.is_empty() && own.subquery.max_rows().is_none_or(|rows| rows > 1))
    })
}

/// Takes a plan before it is optimised, when `now()` is not yet a constant.
pub(crate) fn reads_clock(plan: &LogicalPlan) -> bool {
    has(
        plan,
        |part| matches!(part, Expr::ScalarFunction(call) if call.func.signature().volatility == Volatility::Stable),
    )
}
