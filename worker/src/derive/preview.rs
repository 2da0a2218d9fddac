//! Plans and answers that are shown, and not published.

use arrow_cast::display::{ArrayFormatter, FormatOptions};
use arrow_schema::{FieldRef, Schema};
use datafusion::physical_plan::displayable;
use futures::{StreamExt, TryStreamExt};
use lakelift_crds::sql::Sql;
use lakelift_crds::task::{self, Derivation};
use serde::Serialize;

use super::{Derive, budget, lanes};
use crate::engine::{Engine, Form, Inputs, failure};
use crate::output::lake_field;
use crate::storage::Storage;
use crate::{Context, Result, internal, interrupted};

/// What a `sql` or `nest` step would make, and how.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct DerivedPlan {
    pub columns: Vec<DerivedColumn>,
    pub query_plan: String,
}

#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct DerivedColumn {
    pub name: String,
    /// As Arrow spells it.
    #[serde(rename = "type")]
    pub lake_type: String,
}

/// The first rows of a query's answer. Each value is its exact text.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct QueryResult {
    pub columns: Vec<String>,
    pub rows: Vec<Vec<Option<String>>>,
    /// Whether there are more rows.
    pub truncated: bool,
}

impl Derive<'_> {
    pub(crate) async fn preview(&self) -> Result<DerivedPlan> {
        let engine = Engine::new(&self.inputs, budget(self.context, Form::Fast))?;
        let (schema, heading, frames) = match self.derivation {
            Derivation::Sql(sql) => {
                let frame = self.selected(sql, &engine).await?;
                (frame.schema().inner().clone(), String::new(), vec![frame])
            }
            Derivation::Nest(nest) => {
                let family = self.family(nest, &engine).await?;
                let heading = format!("Nest: ranges={}\n", family.range_count(&engine));
                (family.schema.clone(), heading, family.frames())
            }
        };
        let mut text = heading;
        for frame in frames {
            text += &displayable(&*engine.plan(frame).await?).indent(false).to_string();
        }
        Ok(DerivedPlan { columns: columns(&schema)?, query_plan: text.trim_end().into() })
    }
}

fn columns(schema: &Schema) -> Result<Vec<DerivedColumn>> {
    let column = |field: &FieldRef| {
        let lake_type = lake_field(field)?.data_type().to_string();
        Ok(DerivedColumn { name: field.name().clone(), lake_type })
    };
    schema.fields().iter().map(column).collect()
}

/// Runs SQL over datasets, and keeps at most `most_rows` rows.
pub async fn query(
    storage: &task::Storage,
    files: &[task::Files],
    sql: &Sql,
    most_rows: usize,
    context: &Context,
) -> Result<QueryResult> {
    let inputs =
        Inputs::find(&Storage::open(storage, context)?, files, sql.reads.clone(), context).await?;
    let answer = Form::first_that_fits(&inputs, async |form| {
        let engine = Engine::new(&inputs, budget(context, form))?;
        let frame = engine.query(sql).await?.limit(0, Some(most_rows + 1)).map_err(failure)?;
        let columns = frame.schema().fields().iter().map(|field| field.name().clone()).collect();
        let streams = engine.run(frame).await?.into_iter();
        let mut batches = lanes::mixed(streams.map(|rows| rows.map_err(failure).boxed()));
        let mut rows = Vec::new();
        while let Some(batch) = batches.try_next().await? {
            let start = rows.len();
            rows.resize(start + batch.num_rows(), Vec::new());
            for column in batch.columns() {
                let options = FormatOptions::new().with_null("NULL");
                let (formatter, nulls) = (
                    ArrayFormatter::try_new(column, &options).map_err(internal)?,
                    column.logical_nulls(),
                );
                for (index, row) in rows[start..].iter_mut().enumerate() {
                    row.push(
                        nulls
                            .as_ref()
                            .is_none_or(|nulls| nulls.is_valid(index))
                            .then(|| formatter.value(index).to_string()),
                    );
                }
            }
        }
        let truncated = rows.len() > most_rows;
        rows.truncate(most_rows);
        Ok(QueryResult { columns, rows, truncated })
    });
    context.stop.run_until_cancelled(answer).await.unwrap_or_else(|| Err(interrupted()))
}
