//! Plans `INTERSECT` and `EXCEPT` as one aggregate that counts each row's copies on either side.
//!
//! The engine's own plan is a semi or anti join, which is wrong for `ALL`: one row on the right
//! stands for any number. An aggregate also removes duplicates before they are shuffled.

use std::sync::Arc;

use datafusion::common::NullEquality;
use datafusion::common::tree_node::Transformed;
use datafusion::error::Result;
use datafusion::functions::core::expr_fn::least;
use datafusion::functions_aggregate::expr_fn::{count, max};
use datafusion::functions_nested::expr_fn::range;
use datafusion::logical_expr::{
    Expr, Join, JoinType, LogicalPlan, LogicalPlanBuilder, Union, ident, lit,
};

const COPIES: &str = "__copies";
const PART: &str = "__part";

/// Takes a plan before it is optimised, when only set operations join NULL to NULL.
pub(super) fn by_counting(plan: LogicalPlan) -> Result<LogicalPlan> {
    let rewritten = plan.transform_up_with_subqueries(|node| match node {
        LogicalPlan::Join(join)
            if matches!(join.join_type, JoinType::LeftSemi | JoinType::LeftAnti)
                && join.null_equality == NullEquality::NullEqualsNull =>
        {
            counted(join).map(Transformed::yes)
        }
        other => Ok(Transformed::no(other)),
    });
    Ok(rewritten?.data)
}

fn counted(join: Join) -> Result<LogicalPlan> {
    let results = join.left.schema().columns();
    let values: Vec<_> = (0..results.len()).map(value).collect();
    let intersects = join.join_type == JoinType::LeftSemi;
    let (left, is_all) = match &*join.left {
        LogicalPlan::Distinct(datafusion::logical_expr::Distinct::All(input)) => (input, false),
        _ => (&join.left, true),
    };
    let sides = vec![marked(left, true)?, marked(&join.right, false)?];
    let both =
        LogicalPlanBuilder::from(LogicalPlan::Union(Union::try_new_with_loose_types(sides)?));
    let tally = if is_all { count } else { max };
    let tallies = [tally(ident("__left")).alias("__l"), tally(ident("__right")).alias("__r")];
    let rows = both.aggregate(values.clone(), tallies)?;
    let (left, right) = (ident("__l"), ident("__r"));
    let rows = match (is_all, intersects) {
        (false, true) => rows.filter(left.is_not_null().and(right.is_not_null()))?,
        (false, false) => rows.filter(right.is_null())?,
        (true, true) => repeated(rows, &values, least(vec![left, right]))?,
        (true, false) => repeated(rows, &values, left - right)?,
    };
    let named = values.into_iter().zip(results);
    rows.project(named.map(|(value, own)| value.alias_qualified(own.relation, own.name)))?.build()
}

fn value(place: usize) -> Expr {
    ident(format!("__value_{place}"))
}

/// A side's columns, and two more of which the other side's is NULL.
fn marked(side: &Arc<LogicalPlan>, is_left: bool) -> Result<Arc<LogicalPlan>> {
    let columns = side.schema().columns().into_iter().enumerate();
    let columns = columns.map(|(place, own)| Expr::Column(own).alias(format!("__value_{place}")));
    let mark = |is_own: bool| lit(datafusion::common::ScalarValue::Int8(is_own.then_some(1)));
    let marks = [mark(is_left).alias("__left"), mark(!is_left).alias("__right")];
    LogicalPlanBuilder::from(side.clone()).project(columns.chain(marks))?.build().map(Arc::new)
}

/// Gives each row `copies` times. It takes three rounds, so that no list in a batch is long.
fn repeated(rows: LogicalPlanBuilder, values: &[Expr], copies: Expr) -> Result<LogicalPlanBuilder> {
    let with = |more: Vec<Expr>| [values.to_vec(), more].concat();
    let mut rows =
        rows.project(with(vec![copies.alias(COPIES)]))?.filter(ident(COPIES).gt(lit(0_i64)))?;
    for step in [128 * 128, 128, 1_i64] {
        let parts = range(lit(0_i64), ident(COPIES), lit(step)).alias(PART);
        let rest = least(vec![lit(step), ident(COPIES) - ident(PART)]).alias(COPIES);
        rows = rows.project(with(vec![ident(COPIES), parts]))?.unnest_column(PART)?;
        rows = rows.project(with(vec![rest]))?;
    }
    Ok(rows)
}
