//! What changed between two versions of a table, as a query over the files that only one of them has.

use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::datasource::{ViewTable, provider_as_source};
use datafusion::error::Result;
use datafusion::functions::math::expr_fn::abs;
use datafusion::functions_aggregate::expr_fn::sum;
use datafusion::functions_nested::expr_fn::range;
use datafusion::logical_expr::{Expr, LogicalPlanBuilder, ident, lit, when};

/// Delta's own name for it.
const CHANGE_TYPE: &str = "_change_type";
const GAINED: &str = "_lakelift_gained";
const SUM: &str = "_lakelift_sum";
const COPIES: &str = "_lakelift_copies";

/// A row that was only moved from one file to another cancels out. Both have the same columns.
pub(super) fn between(
    before: Arc<dyn TableProvider>,
    after: Arc<dyn TableProvider>,
) -> Result<Arc<dyn TableProvider>> {
    // A table that follows another may have stored the column, which now gives way.
    let schema = after.schema();
    let names =
        schema.fields().iter().map(|field| field.name()).filter(|name| *name != CHANGE_TYPE);
    let columns: Vec<_> = names.map(ident).collect();
    let with = |more: Vec<Expr>| [columns.clone(), more].concat();
    let side = |name: &str, table, sign: i64| {
        let rows = LogicalPlanBuilder::scan(name, provider_as_source(table), None)?;
        rows.project(with(vec![lit(sign).alias(GAINED)]))
    };
    let kind = when(ident(GAINED).gt(lit(0i64)), lit("insert")).otherwise(lit("delete"))?;
    let copies = range(lit(0i64), abs(ident(GAINED)), lit(1i64));
    let plan = side("before", before, -1)?
        .union(side("after", after, 1)?.build()?)?
        .aggregate(columns.clone(), [sum(ident(GAINED)).alias(SUM)])?
        .project(with(vec![ident(SUM).alias(GAINED)]))?
        .filter(ident(GAINED).not_eq(lit(0i64)))?
        .project(with(vec![kind.alias(CHANGE_TYPE), copies.alias(COPIES)]))?
        .unnest_column(datafusion::common::Column::from_name(COPIES))?
        .project(with(vec![ident(CHANGE_TYPE)]))?;
    Ok(Arc::new(ViewTable::new(plan.build()?, None)))
}
