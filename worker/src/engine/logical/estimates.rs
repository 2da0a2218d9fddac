//! Guesses at the sizes in a plan.

use datafusion::common::Column;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::{Expr, Join, JoinType, LogicalPlan};

use crate::engine::sizes::Widths;

/// The bytes in the columns that a plan reads.
pub(in crate::engine) fn scanned_bytes(plan: &LogicalPlan, widths: &Widths) -> u64 {
    let mut bytes = 0.0;
    // Nothing in here fails.
    let _ = plan.apply_with_subqueries(|node| {
        if let LogicalPlan::TableScan(_) = node {
            bytes += rows(node, 1.0) * widths.of(node.schema().inner()) as f64;
        }
        Ok(TreeNodeRecursion::Continue)
    });
    bytes as u64
}

/// A guess at a plan's rows, if each filter `keeps` that share.
pub(super) fn rows(plan: &LogicalPlan, keeps: f64) -> f64 {
    use JoinType::*;
    let inputs: Vec<_> = plan.inputs().into_iter().map(|input| rows(input, keeps)).collect();
    match plan {
        LogicalPlan::TableScan(scan) => {
            let known = source_as_provider(&scan.source).ok().and_then(|table| table.statistics());
            let rows =
                known.and_then(|known| known.num_rows.get_value().copied()).unwrap_or(1 << 20);
            rows as f64 * if scan.filters.is_empty() { 1.0 } else { keeps }
        }
        LogicalPlan::Filter(_) | LogicalPlan::Join(Join { join_type: LeftSemi | LeftAnti, .. }) => {
            inputs[0] * keeps
        }
        LogicalPlan::Join(_) => inputs[0].max(inputs[1]),
        LogicalPlan::Aggregate(aggregate) if aggregate.group_expr.is_empty() => 1.0,
        _ => inputs.iter().sum(),
    }
}

/// How many values a key has, if it is a table's column and they are few.
pub(super) fn distinct(plan: &LogicalPlan, key: &Expr) -> Option<f64> {
    let names: Vec<_> = key.column_refs().into_iter().map(Column::name).collect();
    let mut values = None;
    let found = plan.apply(|node| {
        if let (LogicalPlan::TableScan(scan), [name]) = (node, &names[..])
            && let Ok(place) = scan.source.schema().index_of(name)
            && let Some(known) = source_as_provider(&scan.source)?.statistics()
        {
            values = known.column_statistics[place].distinct_count.get_value().map(|&n| n as f64);
            return Ok(TreeNodeRecursion::Stop);
        }
        Ok(TreeNodeRecursion::Continue)
    });
    found.ok().and(values)
}
