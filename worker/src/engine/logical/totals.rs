//! Computes totals by themselves and joins them, where the engine would hold a whole group in
//! memory: for a window over whole partitions, and for `DISTINCT` aggregates beside others.
//!
//! The input is read once for each.

use std::sync::Arc;

use datafusion::common::tree_node::Transformed;
use datafusion::common::{JoinConstraint, NullEquality};
use datafusion::error::Result;
use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::logical_expr::{
    Aggregate, Expr, Join, JoinType, LogicalPlan, LogicalPlanBuilder, Window,
    WindowFunctionDefinition, ident,
};

use super::rewrite::is_repeatable;

pub(in crate::engine) fn by_join(plan: LogicalPlan) -> Result<LogicalPlan> {
    let rewritten = plan.transform_up_with_subqueries(|node| match node {
        LogicalPlan::Window(window)
            if window.window_expr.iter().any(|call| as_total(call).is_some())
                && is_repeatable(&LogicalPlan::Window(window.clone())) =>
        {
            joined(window).map(Transformed::yes)
        }
        LogicalPlan::Aggregate(aggregate)
            if aggregate.aggr_expr.len() > 1
                && aggregate.aggr_expr.iter().any(is_distinct)
                && !matches!(aggregate.group_expr[..], [Expr::GroupingSet(_)])
                && is_repeatable(&LogicalPlan::Aggregate(aggregate.clone())) =>
        {
            apart(aggregate).map(Transformed::yes)
        }
        other => Ok(Transformed::no(other)),
    });
    Ok(rewritten?.data)
}

/// The keys and the aggregate of a call whose frame is its whole partition.
fn as_total(call: &Expr) -> Option<(Vec<Expr>, Expr)> {
    let Expr::WindowFunction(call) = call.clone().unalias() else { return None };
    let (WindowFunctionDefinition::AggregateUDF(function), own) = (call.fun, call.params) else {
        return None;
    };
    let frame = own.window_frame;
    // Any other may depend on the window's order.
    let ignores_order = ["count", "sum", "avg", "min", "max"].contains(&function.name());
    let is_whole = (ignores_order || own.order_by.is_empty())
        && frame.start_bound.is_unbounded()
        && frame.end_bound.is_unbounded();
    let (arguments, nulls) = (own.args, own.null_treatment);
    let total = AggregateFunction::new_udf(
        function,
        arguments,
        own.distinct,
        own.filter,
        Vec::new(),
        nulls,
    );
    is_whole.then_some((own.partition_by, Expr::AggregateFunction(total)))
}

fn joined(Window { input, window_expr, schema }: Window) -> Result<LogicalPlan> {
    let others = window_expr.iter().filter(|call| as_total(call).is_none());
    let others: Vec<_> = others.cloned().collect();
    let mut rows = LogicalPlanBuilder::from(input.clone());
    if !others.is_empty() {
        rows = rows.window(others)?;
    }
    let names = schema.columns().split_off(input.schema().fields().len());
    for (number, (call, name)) in window_expr.iter().zip(names).enumerate() {
        let Some((keys, total)) = as_total(call) else { continue };
        rows = with_total(rows, keys.clone(), &input, keys, total.alias(name.name), number)?;
    }
    rows.project(schema.columns().into_iter().map(Expr::Column))?.build()
}

fn is_distinct(aggregate: &Expr) -> bool {
    matches!(aggregate.clone().unalias(), Expr::AggregateFunction(call) if call.params.distinct)
}

/// Alone, a `DISTINCT` aggregate is planned as two that spill.
fn apart(Aggregate { input, group_expr, aggr_expr, schema, .. }: Aggregate) -> Result<LogicalPlan> {
    let (mut distinct, mut first): (Vec<_>, Vec<_>) = aggr_expr.into_iter().partition(is_distinct);
    if first.is_empty() {
        first.extend(distinct.pop());
    }
    let first = Aggregate::try_new(input.clone(), group_expr.clone(), first)?;
    let mut rows = LogicalPlanBuilder::from(LogicalPlan::Aggregate(first));
    let columns: Vec<_> = schema.columns().into_iter().map(Expr::Column).collect();
    for (number, total) in distinct.into_iter().enumerate() {
        let own_keys = columns[..group_expr.len()].to_vec();
        rows = with_total(rows, own_keys, &input, group_expr.clone(), total, number)?;
    }
    rows.project(columns)?.build()
}

/// Joins to each row the total of the input's rows whose `keys` equal its `own_keys`.
fn with_total(
    rows: LogicalPlanBuilder,
    own_keys: Vec<Expr>,
    input: &Arc<LogicalPlan>,
    keys: Vec<Expr>,
    total: Expr,
    number: usize,
) -> Result<LogicalPlanBuilder> {
    let key_name = |place: usize| format!("__key_{number}_{place}");
    let groups = keys.into_iter().enumerate().map(|(place, key)| key.alias(key_name(place)));
    let totals = LogicalPlanBuilder::from(input.clone()).aggregate(groups, [total])?.build()?;
    let on = own_keys.into_iter().enumerate().map(|(place, key)| (key, ident(key_name(place))));
    let (rows, totals) = (Arc::new(rows.build()?), Arc::new(totals));
    let (kind, nulls) = (JoinType::Inner, NullEquality::NullEqualsNull);
    let join =
        Join::try_new(rows, totals, on.collect(), None, kind, JoinConstraint::On, nulls, false);
    Ok(LogicalPlanBuilder::from(LogicalPlan::Join(join?)))
}
