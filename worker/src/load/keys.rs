//! Checks a dataset's keys before any row is written. Two rows with one key would become one, of
//! values from both.

use std::sync::Arc;

use arrow_array::{Array, BinaryArray, RecordBatch};
use arrow_schema::DataType;
use datafusion::common::Column;
use datafusion::error::Result as EngineResult;
use datafusion::functions_aggregate::expr_fn::{count, max, sum};
use datafusion::logical_expr::{
    ColumnarValue, Expr, LogicalPlanBuilder, Volatility, cast, create_udf, ident, lit,
};
use futures::{StreamExt, TryStreamExt};
use lakelift_crds::report::Reason;
use scylla::cluster::metadata::{ColumnType, NativeType};

use super::Load;
use super::encode::Shape;
use super::table::Table;
use crate::engine::{Engine, Form, failure};
use crate::values::cell::{self, Cell};
use crate::{Result, internal, lanes};

const ROWS: &str = "lakelift rows";

impl Load<'_> {
    /// Gives the number of rows.
    pub(super) async fn check_keys(&self, table: &Table, form: Form) -> Result<u64> {
        let (engine, plan) = self.scan(form).await?;
        let (mut groups, mut totals, mut key) =
            (Vec::new(), vec![count(lit(1)).alias(ROWS)], Vec::new());
        for &place in &table.key {
            let (column, field) = (
                Expr::from(Column::from(plan.schema().qualified_field(place))),
                &table.fields[place],
            );
            key.push(ident(field.name()));
            match (&table.columns[place].kind, field.data_type()) {
                (
                    ColumnType::Native(NativeType::Text | NativeType::Ascii | NativeType::Blob),
                    _,
                ) => groups.push(column),
                // Such a value has many spellings.
                (ColumnType::Native(kind), DataType::Utf8) => {
                    groups.push(
                        as_stored(kind.clone(), column.clone()).alias(format!("{ROWS} {place}")),
                    );
                    totals.push(max(column).alias(field.name()));
                }
                _ => groups.push(column),
            }
        }
        let is_wrong =
            key.iter().fold(ident(ROWS).gt(lit(1_i64)), |any, own| any.or(own.clone().is_null()));
        let keys = LogicalPlanBuilder::from(plan).aggregate(groups, totals).map_err(failure)?;
        let summary = [sum(ident(ROWS)), sum(cast(is_wrong.clone(), DataType::Int64))];
        let summary = first(&engine, keys.clone().aggregate(Vec::<Expr>::new(), summary)).await?;
        if number(&summary, 1)? == 0 {
            return number(&summary, 0);
        }
        let columns = [ident(ROWS)].into_iter().chain(key);
        let wrong =
            first(&engine, keys.filter(is_wrong).and_then(|own| own.project(columns))).await?;
        let places: Vec<_> = (1..wrong.num_columns()).collect();
        let key = cell::key(wrong.schema().fields(), wrong.columns(), &places, 0);
        let what = match places.iter().find(|&&place| wrong.column(place).is_null(0)) {
            Some(&place) => format!(
                "the row with {key}: `{}` is NULL, and it is in the primary key. Filter such rows out",
                wrong.schema().field(place).name()
            ),
            None => format!(
                "{} rows have {key}, and the table would keep one. Keep one in SQL, or widen the key",
                number(&wrong, 0)?
            ),
        };
        Err(Reason::RowRefused.because(format!("{}, {what}. Nothing was written", table.name)))
    }
}

/// Text that is no such value stays as it is, and fails when its row is written.
fn as_stored(kind: NativeType, text: Expr) -> Expr {
    let (name, shape) = (format!("{kind:?}"), Shape::Native(kind));
    let convert = move |arguments: &[ColumnarValue]| {
        let texts = ColumnarValue::values_to_arrays(arguments)?.remove(0);
        let stored = |row: usize| {
            let mut bytes = Vec::new();
            let written = texts.is_valid(row).then(|| shape.write(&texts, row, &mut bytes))?;
            written
                .map(|()| bytes)
                .or_else(|_| cell::text(&texts, row).map(String::into_bytes))
                .ok()
        };
        Ok(ColumnarValue::Array(Arc::new((0..texts.len()).map(stored).collect::<BinaryArray>())))
    };
    create_udf(
        &name,
        vec![DataType::Utf8],
        DataType::Binary,
        Volatility::Immutable,
        Arc::new(convert),
    )
    .call(vec![text])
}

/// Takes a query that has a row.
async fn first(engine: &Engine, plan: EngineResult<LogicalPlanBuilder>) -> Result<RecordBatch> {
    let plan = plan.and_then(|plan| plan.limit(0, Some(1))?.build()).map_err(failure)?;
    let streams = engine.run(&engine.optimised(&plan)?).await?.into_iter();
    let batches = lanes::mixed(streams.map(|rows| rows.map_err(failure).boxed()));
    let mut batches = batches.try_filter(|batch| std::future::ready(batch.num_rows() > 0));
    batches.try_next().await?.ok_or_else(|| internal("a query of the keys gave no row"))
}

/// The sum of no rows is 0.
fn number(batch: &RecordBatch, column: usize) -> Result<u64> {
    match Cell::of(batch.column(column), 0)? {
        Cell::Null => Ok(0),
        cell => cell.integer("a count"),
    }
}
