//! Rewrites the expressions of a plan, and keeps the names of its columns.

use arrow_schema::FieldRef;
use datafusion::common::DFSchema;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::error::Result;
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, cast};

/// Rewrites one node's, innermost first. `rule` gets the schema of the node's inputs.
pub(super) fn expressions(
    node: LogicalPlan,
    rule: impl Fn(Expr, &DFSchema) -> Result<Transformed<Expr>>,
) -> Result<Transformed<LogicalPlan>> {
    let (schema, names) = (merge_schema(&node.inputs()), NamePreserver::new(&node));
    node.map_expressions(|expression| {
        let name = names.save(&expression);
        let rewritten = expression.transform_up(|part| rule(part, &schema))?;
        Ok(rewritten.update_data(|expression| name.restore(expression)))
    })
}

/// Gives a node's columns the types of `fields`. A value that does not fit fails the query.
pub(super) fn with_types(node: LogicalPlan, fields: &[FieldRef]) -> Result<LogicalPlan> {
    let column = |((relation, own), wanted): (
        (Option<&datafusion::common::TableReference>, &FieldRef),
        &FieldRef,
    )| {
        let column = Expr::from((relation, own));
        match own.data_type() == wanted.data_type() {
            true => column,
            false => cast(column, wanted.data_type().clone())
                .alias_qualified(relation.cloned(), own.name()),
        }
    };
    let columns: Vec<_> = node.schema().iter().zip(fields).map(column).collect();
    if columns.iter().all(|column| matches!(column, Expr::Column(_))) {
        return Ok(node);
    }
    LogicalPlanBuilder::from(node).project(columns)?.build()
}

/// Whether a plan gives the same rows each time that it runs.
pub(super) fn is_repeatable(plan: &LogicalPlan) -> bool {
    let mut repeats = true;
    let walked = plan.apply_with_subqueries(|node| {
        repeats &= !matches!(node, LogicalPlan::Limit(_))
            && !node.expressions().iter().any(Expr::is_volatile);
        Ok(TreeNodeRecursion::Continue)
    });
    walked.is_ok() && repeats
}

pub(super) fn has_subquery(expression: &Expr) -> bool {
    use Expr::*;
    let is_one = |part: &Expr| {
        Ok(matches!(part, ScalarSubquery(_) | Exists(_) | InSubquery(_) | SetComparison(_)))
    };
    expression.exists(is_one).unwrap_or(true)
}

/// Whether any part of any expression in a plan passes a test.
pub(super) fn has(plan: &LogicalPlan, passes: impl Fn(&Expr) -> bool) -> bool {
    let walked = plan.apply_with_subqueries(|node| {
        node.apply_expressions(|expression| match expression.exists(|part| Ok(passes(part)))? {
            true => Ok(TreeNodeRecursion::Stop),
            false => Ok(TreeNodeRecursion::Continue),
        })
    });
    !matches!(walked, Ok(TreeNodeRecursion::Continue))
}
