//! Plans and answers that are shown, and not published.

use arrow_cast::display::{ArrayFormatter, FormatOptions};
use arrow_schema::FieldRef;
use datafusion::logical_expr::LogicalPlanBuilder;
use datafusion::physical_plan::displayable;
use futures::{StreamExt, TryStreamExt};
use lakelift_crds::sql::Sql;
use lakelift_crds::task;
use serde::Serialize;

use super::cut::Sharing;
use super::{Derive, Planned, rows};
use crate::engine::{Budget, Engine, Form, Inputs, Scope, failure};
use crate::ledger::Ledger;
use crate::output::lake_field;
use crate::storage::Storage;
use crate::table::schema::shown_in_full;
use crate::{Context, Result, internal, lanes};

/// What a `sql` or `nest` step would make, and how.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct DerivedPlan {
    pub columns: Vec<DerivedColumn>,
    pub query_plan: String,
    /// Into how many parts it is cut, of which a crash costs only those under way.
    pub units: usize,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub uncut_because: Option<&'static str>,
}

#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct DerivedColumn {
    pub name: String,
    /// As the manifest spells it.
    #[serde(rename = "type")]
    pub lake_type: String,
}

/// The first rows of a query's answer. Each value is its exact text.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct QueryResult {
    pub columns: Vec<DerivedColumn>,
    pub rows: Vec<Vec<Option<String>>>,
    /// Whether there are more rows.
    pub truncated: bool,
}

impl Derive<'_> {
    pub(crate) async fn preview(&self, ledger: &Ledger) -> Result<DerivedPlan> {
        let (engine, planned) = self.planned(Form::Fast).await?;
        let schema = planned.schema();
        rows::order(&self.task.output, &schema)?;
        self.writers(&planned, &self.destination(ledger.names()))?;
        self.intents(ledger, &planned).await?;
        let (mut text, plans) = match &planned {
            Planned::Sql { plan, .. } => (String::new(), vec![plan]),
            Planned::Nest(_, family) => (
                format!("Nest: ranges={}\n", family.range_count(&engine)),
                family.plans().collect(),
            ),
        };
        for plan in plans {
            text += &displayable(&*engine.plan(plan).await?).indent(false).to_string();
        }
        let executors = self.task.resources.max_instances;
        let (units, uncut_because) =
            match (executors > 0).then(|| self.sharing(&engine, &planned, executors)) {
                Some(Sharing::Cut { units, .. }) => (units, None),
                Some(Sharing::Whole { why, .. }) => (1, Some(why)),
                None => (1, Some("it has no executors")),
            };
        Ok(DerivedPlan {
            columns: schema.fields().iter().map(DerivedColumn::of).collect(),
            query_plan: text.trim_end().into(),
            units,
            uncut_because,
        })
    }
}

impl DerivedColumn {
    fn of(field: &FieldRef) -> Self {
        // A query may show what no step could publish.
        let field = lake_field(field).unwrap_or_else(|_| field.clone());
        Self { name: field.name().clone(), lake_type: shown_in_full(field.data_type()) }
    }
}

/// Runs SQL over datasets, and keeps at most `most_rows` rows. `view` is of every Delta and Hudi table.
pub async fn query(
    storage: &task::Storage,
    files: &[task::Files],
    sql: &Sql,
    view: task::View,
    most_rows: usize,
    context: &Context,
) -> Result<QueryResult> {
    let scope = Scope {
        storage: &Storage::open(storage, context)?,
        files,
        context,
        view,
        is_appended: false,
        takes_changes: true,
    };
    let inputs = Inputs::find(scope, sql.reads.clone(), Default::default()).await?;
    let answer = Form::first_that_fits(&inputs, async |form| {
        let engine = Engine::new(&inputs, Budget::of(context, form))?;
        let plan = LogicalPlanBuilder::from(engine.query(sql).await?).limit(0, Some(most_rows + 1));
        let plan = engine.optimised(&plan.and_then(LogicalPlanBuilder::build).map_err(failure)?)?;
        let columns = plan.schema().fields().iter().map(DerivedColumn::of).collect();
        let streams = engine.run(&plan).await?.into_iter();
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
    context.unless_stopped(answer).await
}
