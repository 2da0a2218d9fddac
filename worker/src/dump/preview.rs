//! What a dump would read, and how, found without reading it.

use std::collections::HashMap;

use lakelift_crds::spec::Consistency;
use serde::Serialize;

use super::seat::Seat;
use super::{Dump, plan};
use crate::Result;
use crate::ledger::{Ledger, changes_folder};
use crate::source::{Range, Table};
use crate::storage::Storage;

/// One table of a `dump`, as it would be read.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct TablePlan {
    pub name: String,
    pub url: String,
    /// The database's own guesses. The size is that in the database.
    pub rows_estimated: u64,
    pub bytes_estimated: u64,
    /// What ranges are cut by. Empty if one session must read the table whole.
    pub split_by: Vec<String>,
    pub ranges_estimated: u64,
    pub columns: Vec<ColumnPlan>,
    /// The query of the first range, and the server's plan for it.
    pub sql: String,
    pub query_plan: String,
}

#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct ColumnPlan {
    pub name: String,
    pub source_type: String,
    #[serde(rename = "type")]
    pub lake_type: String,
}

/// A table that a database has.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct TableSurvey {
    pub name: String,
    pub rows_estimated: u64,
    pub columns: Vec<String>,
    pub primary_key: Vec<String>,
    pub foreign_keys: Vec<ForeignKey>,
    /// Why a `dump` with no options would refuse it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub obstacle: Option<String>,
}

#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct ForeignKey {
    pub columns: Vec<String>,
    pub parent: String,
    pub parent_columns: Vec<String>,
}

/// Each table's keys, by its id. Those to a table that is not wanted are left out.
fn foreign_keys(
    rows: &[[String; 5]],
    wanted: &[plan::Wanted<'_>],
) -> HashMap<String, Vec<ForeignKey>> {
    let names: HashMap<_, _> = wanted.iter().map(|table| (&table.id, &table.name)).collect();
    let mut keys = HashMap::<_, Vec<_>>::new();
    for key in rows.chunk_by(|a, b| a[..2] == b[..2]) {
        let [table, _, _, parent, _] = &key[0];
        let Some(&parent) = names.get(parent) else { continue };
        let (columns, parent_columns) =
            key.iter().map(|[_, _, own, _, other]| (own.clone(), other.clone())).unzip();
        keys.entry(table.clone()).or_default().push(ForeignKey {
            columns,
            parent: parent.clone(),
            parent_columns,
        });
    }
    keys
}

impl Dump<'_> {
    /// Uses one session, and no snapshot is kept.
    pub(crate) async fn preview(
        &self,
        storage: &Storage,
        ledger: &Ledger,
    ) -> Result<Vec<TablePlan>> {
        let budget =
            self.budget(self.spec.connection.max_sessions.min(self.endpoint.most_sessions()));
        self.with_seats(1, async |seats, _| {
            let mut plans = Vec::new();
            let (tables, intakes) = self.tables(&mut seats[0]).await?;
            self.intents(tables.iter().zip(intakes).collect(), storage, ledger, None).await?;
            for table in tables {
                let url = storage
                    .url(table.folder.strip_prefix(&changes_folder("")).unwrap_or(&table.folder));
                let rows = table
                    .rows_in(budget.group_bytes)
                    .min(self.chunk_rows(budget.sessions).unwrap_or(u64::MAX));
                plans.push(preview(&mut seats[0], &table, rows, url).await?);
            }
            Ok(plans)
        })
        .await
    }

    pub(crate) async fn survey(&self) -> Result<Vec<TableSurvey>> {
        self.with_seats(1, async |seats, _| {
            let dialect = seats[0].dialect();
            let wanted = plan::describe(&mut seats[0], self.spec, &self.context.meter).await?;
            let rows = seats[0].retry(&(), |session, ()| session.foreign_keys()).await?;
            let mut foreign_keys = foreign_keys(&rows, &wanted);
            let survey = |wanted: plan::Wanted<'_>| {
                let planner = wanted.planner(dialect, Consistency::Snapshot, &self.context.meter);
                TableSurvey {
                    obstacle: planner
                        .table(String::new(), &wanted.relation)
                        .err()
                        .map(|failure| failure.message),
                    rows_estimated: wanted
                        .relation
                        .segments
                        .iter()
                        .map(|segment| segment.rows)
                        .sum(),
                    columns: wanted
                        .relation
                        .columns
                        .iter()
                        .map(|column| column.name.clone())
                        .collect(),
                    foreign_keys: foreign_keys.remove(&wanted.id).unwrap_or_default(),
                    primary_key: wanted.relation.primary_key,
                    name: wanted.name,
                }
            };
            Ok(wanted.into_iter().map(survey).collect())
        })
        .await
    }
}

async fn preview(seat: &mut Seat, table: &Table, rows: u64, url: String) -> Result<TablePlan> {
    let largest = table.parts.iter().rev().max_by_key(|part| part.rows).unwrap_or(&table.parts[0]);
    let mut first = Range::whole(&largest.name);
    let whole = table.is_read_whole(rows);
    if !whole
        && let Some(key) = seat
            .retry(&(table, &first), |session, (table, range)| session.cut(table, range, rows))
            .await?
    {
        first.split_off(key);
    }
    let sql = table.scan_sql(&first)?;
    let query_plan =
        seat.retry(&(table, &sql), |session, (table, sql)| session.explain(table, sql)).await?;
    let ranges = table.parts.iter().map(|part| match part.key.is_empty() || whole {
        true => 1,
        false => part.rows.max(table.rows / table.parts.len() as u64).div_ceil(rows).max(1),
    });
    let columns = table.columns.iter().map(|column| ColumnPlan {
        name: column.source.name.clone(),
        source_type: column.source.type_name.clone(),
        lake_type: column.column_type.to_string(),
    });
    Ok(TablePlan {
        name: table.name.clone(),
        url,
        rows_estimated: table.rows,
        bytes_estimated: table.rows.saturating_mul(table.row_bytes),
        split_by: largest.key.iter().map(|column| column.name.clone()).collect(),
        ranges_estimated: ranges.sum(),
        columns: columns.collect(),
        sql,
        query_plan,
    })
}
