//! Keeps `EXISTS`, `IN` and `NOT IN` within time and memory.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, DFSchema, Spans};
use datafusion::error::Result;
use datafusion::functions_aggregate::expr_fn::count;
use datafusion::logical_expr::expr::{Exists, InSubquery};
use datafusion::logical_expr::{
    Expr, ExprSchemable, Join, JoinType, LogicalPlan, LogicalPlanBuilder, Subquery, ident, lit,
    scalar_subquery, when,
};
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};

use super::rewrite;

const LISTED: &str = "__listed";

/// Removes duplicates from the keys that a semi or anti join looks for. The join would visit every
/// pair of rows that share a key.
#[derive(Debug)]
pub(super) struct DistinctKeys;

impl OptimizerRule for DistinctKeys {
    fn name(&self) -> &str {
        "distinct_keys"
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        Some(ApplyOrder::BottomUp)
    }

    fn rewrite(
        &self,
        plan: LogicalPlan,
        _: &dyn OptimizerConfig,
    ) -> Result<Transformed<LogicalPlan>> {
        use JoinType::*;
        match plan {
            LogicalPlan::Join(
                join @ Join { join_type: LeftSemi | LeftAnti | LeftMark, filter: None, .. },
            ) if !join.on.is_empty() && !is_grouped(&join.right) => {
                let is_key = |column: &Column| {
                    join.on.iter().any(|(_, key)| key.column_refs().contains(column))
                };
                let keys = join.right.schema().columns().into_iter().filter(is_key);
                let keys: Vec<_> = keys.map(Expr::Column).collect();
                if keys.is_empty() {
                    return Ok(Transformed::no(LogicalPlan::Join(join)));
                }
                let right =
                    LogicalPlanBuilder::from(join.right).aggregate(keys, Vec::<Expr>::new())?;
                Ok(Transformed::yes(LogicalPlan::Join(Join {
                    right: Arc::new(right.build()?),
                    ..join
                })))
            }
            other => Ok(Transformed::no(other)),
        }
    }
}

fn is_grouped(plan: &LogicalPlan) -> bool {
    use LogicalPlan::*;
    match plan {
        SubqueryAlias(_) | Projection(_) | Filter(_) => is_grouped(plan.inputs()[0]),
        other => matches!(other, Aggregate(_)),
    }
}

/// Writes `NOT IN` as `NOT EXISTS`, with its rules for NULL spelt out. The engine's own join for it
/// holds the outer side whole, and is wrong under `OR` and with outer references.
///
/// The new test is false where the old one is unknown, so it is for filters alone.
pub(super) fn without_not_in(plan: LogicalPlan) -> Result<LogicalPlan> {
    let rewritten = plan.transform_up_with_subqueries(|node| match node {
        LogicalPlan::Filter(_) => rewrite::expressions(node, |test, schema| match test {
            Expr::InSubquery(test) if test.negated => absent(test, schema).map(Transformed::yes),
            Expr::Not(ref inner) if let Expr::InSubquery(test) = &**inner => {
                absent(test.clone(), schema).map(Transformed::yes)
            }
            other => Ok(Transformed::no(other)),
        }),
        other => Ok(Transformed::no(other)),
    });
    Ok(rewritten?.data)
}

fn absent(InSubquery { expr, subquery, .. }: InSubquery, schema: &DFSchema) -> Result<Expr> {
    let column = Expr::Column(subquery.subquery.schema().columns().remove(0));
    let listed = LogicalPlanBuilder::from(subquery.subquery).project([column.alias(LISTED)])?;
    let (is_correlated, mut outer_ref_columns) =
        (!subquery.outer_ref_columns.is_empty(), subquery.outer_ref_columns);
    let sought = expr.clone().transform_up(|part| match part {
        Expr::Column(column) => {
            let field = Expr::Column(column.clone()).to_field(schema)?.1;
            outer_ref_columns.push(Expr::OuterReferenceColumn(field.clone(), column.clone()));
            Ok(Transformed::yes(Expr::OuterReferenceColumn(field, column)))
        }
        other => Ok(Transformed::no(other)),
    });
    let sought = sought?.data;
    let none_where = |test: Expr| -> Result<Expr> {
        let subquery = Arc::new(listed.clone().filter(test)?.build()?);
        let subquery = Subquery { subquery, outer_ref_columns, spans: Spans::new() };
        Ok(Expr::Exists(Exists::new(subquery, true)))
    };
    let equal = ident(LISTED).eq(sought.clone());
    if is_correlated {
        return none_where(equal.or(ident(LISTED).is_null()).or(sought.is_null()));
    }
    // A plain equality keeps it a hash join. A NULL passes an empty list, and others one with no NULL.
    let counts = [count(lit(1)).alias("rows"), count(ident(LISTED)).alias("values")];
    let (rows, values) = (ident("rows"), ident("values"));
    let state =
        when(rows.clone().eq(lit(0)), lit(0)).when(rows.eq(values), lit(1)).otherwise(lit(2))?;
    let state = listed.clone().aggregate(Vec::<Expr>::new(), counts)?.project([state])?.build()?;
    let worst = when(expr.is_null(), lit(0)).otherwise(lit(1))?;
    Ok(none_where(equal)?.and(scalar_subquery(Arc::new(state)).lt_eq(worst)))
}
