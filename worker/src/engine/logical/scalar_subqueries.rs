//! Merges scalar subqueries that aggregate one table, so that it is scanned once.
//!
//! Each becomes a field of the same record, whose subquery the engine runs once for all its uses.

use std::sync::Arc;

use datafusion::common::Column;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::error::Result;
use datafusion::functions::core::expr_fn::{get_field, named_struct};
use datafusion::logical_expr::utils::disjunction;
use datafusion::logical_expr::{
    Expr, LogicalPlan, LogicalPlanBuilder, Subquery, ident, lit, scalar_subquery,
};

use super::rewrite::{self, has_subquery, is_repeatable};

/// `SELECT result FROM table WHERE filter`, with the table's alias left out of its columns.
struct Total {
    subquery: Subquery,
    table: LogicalPlan,
    filter: Option<Expr>,
    /// Each with the name by which the result knows it.
    aggregates: Vec<(Expr, Column)>,
    result: Expr,
}

pub(super) fn merge(plan: LogicalPlan) -> Result<LogicalPlan> {
    let mut tables: Vec<Vec<Total>> = Vec::new();
    // Elsewhere the engine moves the field's access, and loses track of an order by it.
    let takes_fields =
        |node: &LogicalPlan| matches!(node, LogicalPlan::Projection(_) | LogicalPlan::Filter(_));
    plan.apply_with_subqueries(|node| {
        if !takes_fields(node) {
            return Ok(TreeNodeRecursion::Continue);
        }
        node.apply_expressions(|expression| {
            expression.apply(|part| {
                if let Expr::ScalarSubquery(subquery) = part
                    && let Some(total) = Total::of(subquery)
                {
                    match tables.iter_mut().find(|totals| totals[0].table == total.table) {
                        Some(totals) if totals.iter().any(|own| own.subquery == *subquery) => {}
                        Some(totals) => totals.push(total),
                        None => tables.push(vec![total]),
                    }
                }
                Ok(TreeNodeRecursion::Continue)
            })
        })
    })?;
    let mut fields = Vec::new();
    for totals in tables.into_iter().filter(|totals| totals.len() > 1) {
        let record = merged(&totals)?;
        let field = |(place, total): (usize, Total)| {
            (total.subquery, get_field(record.clone(), place.to_string()))
        };
        fields.extend(totals.into_iter().enumerate().map(field));
    }
    let field_for = |part: Expr| {
        let is_its = |own: &Subquery| matches!(&part, Expr::ScalarSubquery(found) if found == own);
        match fields.iter().find(|(own, _)| is_its(own)) {
            Some((_, field)) => Transformed::yes(field.clone()),
            None => Transformed::no(part),
        }
    };
    let rewritten = plan.transform_up_with_subqueries(|node| match takes_fields(&node) {
        true => rewrite::expressions(node, |part, _| Ok(field_for(part))),
        false => Ok(Transformed::no(node)),
    });
    Ok(rewritten?.data)
}

impl Total {
    fn of(subquery: &Subquery) -> Option<Self> {
        let LogicalPlan::Projection(projection) = &*subquery.subquery else { return None };
        let LogicalPlan::Aggregate(aggregate) = &*projection.input else { return None };
        let (filter, source) = match &*aggregate.input {
            LogicalPlan::Filter(filter) => (Some(&filter.predicate), &*filter.input),
            other => (None, other),
        };
        let table = match source {
            LogicalPlan::SubqueryAlias(alias) => &*alias.input,
            other => other,
        };
        let merges = matches!(table, LogicalPlan::TableScan(_))
            && subquery.outer_ref_columns.is_empty()
            && aggregate.group_expr.is_empty()
            && aggregate.aggr_expr.iter().all(cannot_fail)
            && !filter.into_iter().chain(&projection.expr).any(has_subquery)
            && is_repeatable(&subquery.subquery);
        merges.then(|| Self {
            subquery: subquery.clone(),
            table: table.clone(),
            filter: filter.map(unqualified),
            aggregates: aggregate
                .aggr_expr
                .iter()
                .map(unqualified)
                .zip(aggregate.schema.columns())
                .collect(),
            result: projection.expr[0].clone().unalias(),
        })
    }
}

/// Merged, an aggregate's arguments are computed for rows that its own filter leaves out.
fn cannot_fail(aggregate: &Expr) -> bool {
    let Expr::AggregateFunction(call) = aggregate.clone().unalias() else { return false };
    let is_plain = |argument: &Expr| matches!(argument, Expr::Column(_) | Expr::Literal(..));
    call.params.args.iter().all(is_plain)
        && call.params.order_by.is_empty()
        && call.params.filter.is_none()
}

fn unqualified(expression: &Expr) -> Expr {
    with_columns(expression.clone().unalias(), |column| ident(column.name))
}

fn with_columns(expression: Expr, replace: impl Fn(Column) -> Expr) -> Expr {
    let rewritten = expression.clone().transform_up(|part| match part {
        Expr::Column(column) => Ok(Transformed::yes(replace(column))),
        other => Ok(Transformed::no(other)),
    });
    rewritten.map_or(expression, |rewritten| rewritten.data)
}

fn merged(totals: &[Total]) -> Result<Expr> {
    let (mut aggregates, mut fields) = (Vec::new(), Vec::new());
    for (place, total) in totals.iter().enumerate() {
        let name = |column: &Column| format!("{place}: {}", column.name);
        for (mut aggregate, column) in total.aggregates.iter().cloned() {
            if let Expr::AggregateFunction(call) = &mut aggregate {
                call.params.filter = total.filter.clone().map(Box::new);
            }
            aggregates.push(aggregate.alias(name(&column)));
        }
        let result = with_columns(total.result.clone(), |column| ident(name(&column)));
        fields.extend([lit(place.to_string()), result]);
    }
    let mut rows = LogicalPlanBuilder::from(totals[0].table.clone());
    let filters: Option<Vec<_>> = totals.iter().map(|total| total.filter.clone()).collect();
    if let Some(any) = filters.and_then(disjunction) {
        rows = rows.filter(any)?;
    }
    let record = rows.aggregate(Vec::<Expr>::new(), aggregates)?;
    Ok(scalar_subquery(Arc::new(record.project([named_struct(fields).alias("totals")])?.build()?)))
}
