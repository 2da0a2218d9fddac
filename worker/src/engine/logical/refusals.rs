//! Refuses the forms of SQL to which the engine gives wrong answers, or obscure errors.

use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::error::{DataFusionError, Result};
use datafusion::logical_expr::expr::{Exists, InSubquery};
use datafusion::logical_expr::{BinaryExpr, Expr, JoinConstraint, JoinType, LogicalPlan, Operator};

use super::rewrite::has_subquery;

/// Takes a plan before it is analysed.
pub(super) fn check(plan: &LogicalPlan) -> Result<()> {
    let refuse = |words: &str| Err(DataFusionError::NotImplemented(words.into()));
    let checked = plan.apply_with_subqueries(|node| {
        if let LogicalPlan::Join(join) = node
            && join.join_constraint == JoinConstraint::Using
            && matches!(join.join_type, JoinType::Right | JoinType::Full)
        {
            return refuse("a RIGHT or FULL join with USING or NATURAL. Write ON, and coalesce the keys");
        }
        node.apply_expressions(|expression| {
            let is_filter = matches!(node, LogicalPlan::Filter(_));
            if if is_filter { !is_sound_filter(expression) } else { has_in(expression) } {
                return refuse("IN with a subquery in this place. Write EXISTS in WHERE, or a LEFT JOIN");
            }
            if !is_filter && expression.exists(|part| Ok(matches!(part, Expr::Exists(_))))? && !matches!(node, LogicalPlan::Join(_)) {
                return refuse("EXISTS as a value. Write (SELECT count(*) ...) > 0");
            }
            if matches!(node, LogicalPlan::Values(_)) && has_subquery(expression) {
                return refuse("a subquery in VALUES. Write SELECT");
            }
            if expression.exists(|part| Ok(loses_its_one_row(part)))? {
                return refuse("a correlated aggregate under EXISTS, IN or HAVING. Compare the value of a scalar subquery");
            }
            Ok(TreeNodeRecursion::Continue)
        })
    });
    checked.map(drop)
}

fn has_in(expression: &Expr) -> bool {
    expression.exists(|part| Ok(matches!(part, Expr::InSubquery(_)))).unwrap_or(true)
}

/// An unknown `IN` is taken for false, which only a filter cannot tell apart.
fn is_sound_filter(expression: &Expr) -> bool {
    match expression {
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::And | Operator::Or, right }) => {
            is_sound_filter(left) && is_sound_filter(right)
        }
        Expr::InSubquery(test) => !has_in(&test.expr),
        Expr::Not(inner) if let Expr::InSubquery(test) = &**inner => {
            !test.negated && !has_in(&test.expr)
        }
        other => !has_in(other),
    }
}

/// An aggregate with no `GROUP BY` has a row even for no input, which the engine's join lacks.
fn loses_its_one_row(expression: &Expr) -> bool {
    let (subquery, mut is_tested) = match expression {
        Expr::ScalarSubquery(subquery) => (subquery, false),
        Expr::Exists(Exists { subquery, .. }) | Expr::InSubquery(InSubquery { subquery, .. }) => {
            (subquery, true)
        }
        _ => return false,
    };
    let mut node = &*subquery.subquery;
    while !subquery.outer_ref_columns.is_empty() {
        match (node, &node.inputs()[..]) {
            (LogicalPlan::Aggregate(aggregate), _) => {
                return is_tested && aggregate.group_expr.is_empty();
            }
            (_, &[input]) => {
                (is_tested, node) = (is_tested || matches!(node, LogicalPlan::Filter(_)), input)
            }
            _ => break,
        }
    }
    false
}
