//! Makes `EXCEPT ALL` and `INTERSECT ALL` count copies, which the engine's own plans do not.
//!
//! The engine plans them as a semi or anti join on every column, so one row on the right stands
//! for any number. Numbering each row's copies on both sides, and joining on that too, is right.

use std::sync::Arc;

use datafusion::common::tree_node::Transformed;
use datafusion::common::{Column, NullEquality};
use datafusion::error::Result;
use datafusion::functions_window::expr_fn::row_number;
use datafusion::logical_expr::{
    Expr, ExprFunctionExt, Join, JoinType, LogicalPlan, LogicalPlanBuilder,
};

/// Takes a plan before it is optimised, when only set operations join NULL to NULL.
pub(super) fn count_copies(plan: LogicalPlan) -> Result<LogicalPlan> {
    let rewritten = plan.transform_up_with_subqueries(|node| match node {
        LogicalPlan::Join(join) if is_all(&join) => by_copy(join).map(Transformed::yes),
        other => Ok(Transformed::no(other)),
    });
    Ok(rewritten?.data)
}

/// With no copies on the left, as without `ALL`, the engine's plan is right.
fn is_all(join: &Join) -> bool {
    matches!(join.join_type, JoinType::LeftSemi | JoinType::LeftAnti)
        && join.null_equality == NullEquality::NullEqualsNull
        && !matches!(*join.left, LogicalPlan::Distinct(_))
}

fn by_copy(join: Join) -> Result<LogicalPlan> {
    let columns = join.left.schema().columns();
    let (left_keys, right_keys) = join.on.iter().cloned().unzip();
    let (left, left_copy) = numbered(join.left, left_keys, "__left_copy")?;
    let (right, right_copy) = numbered(join.right, right_keys, "__right_copy")?;
    let on = join.on.into_iter().chain([(left_copy, right_copy)]).collect();
    let join = Join::try_new(
        left,
        right,
        on,
        None,
        join.join_type,
        join.join_constraint,
        join.null_equality,
        false,
    )?;
    LogicalPlanBuilder::from(LogicalPlan::Join(join))
        .project(columns.into_iter().map(Expr::Column))?
        .build()
}

fn numbered(
    side: Arc<LogicalPlan>,
    keys: Vec<Expr>,
    name: &str,
) -> Result<(Arc<LogicalPlan>, Expr)> {
    let copy = row_number().partition_by(keys).build()?.alias(name);
    let plan = LogicalPlanBuilder::from(side).window([copy])?.build()?;
    Ok((Arc::new(plan), Expr::Column(Column::from_name(name))))
}
