//! A table as it is to be read, and the SQL that reads it.

use std::sync::Arc;

use arrow_schema::{Field, Schema, SchemaRef};
use lakelift_crds::ValueType;
use lakelift_crds::report::{Failure, Reason};

use super::{Address, Range, Reading, SourceColumn};
use crate::output::GROUP_ROWS;
use crate::values::{Builders, ColumnType};
use crate::{Result, internal};

/// What differs between databases' SQL.
pub(crate) trait Dialect: Send + Sync {
    fn quote(&self, name: &str) -> String {
        format!("\"{}\"", name.replace('"', "\"\""))
    }

    /// The literal for what a key column's `bound` gave.
    fn literal(&self, text: &str) -> String;

    fn is_null(&self, column: &str) -> String {
        format!("{column} IS NULL")
    }

    /// Compares a column of dates or times with a time in UTC, spelt as `2026-12-01 02:00:00.5`.
    fn compare_time(&self, column: &str, operator: &str, time: &str) -> String {
        format!("{column} {operator} TIMESTAMP '{time}'")
    }

    /// Whether `(a, b) >= (1, 2)` is understood, and read from an index.
    fn compares_rows(&self) -> bool {
        true
    }

    /// What follows `ORDER BY` to give only the row after the first `skipped`.
    fn row_after(&self, skipped: u64) -> String {
        format!("LIMIT 1 OFFSET {skipped}")
    }

    /// What follows `SELECT`, and what follows `FROM`, to make a query use an index.
    fn hint(&self, _from: &str, _index: &str) -> Option<(String, String)> {
        None
    }

    /// SQL for an `int` whose sum over a range tells which rows a filter let through.
    fn witness(&self) -> Option<Reading> {
        None
    }
}

#[derive(Clone)]
pub(crate) struct Table {
    pub(crate) name: String,
    /// From the storage's root.
    pub(crate) folder: String,
    pub(crate) dialect: &'static dyn Dialect,
    pub(crate) columns: Vec<Column>,
    /// Read after the columns, summed, and not written.
    pub(crate) witness: Option<Reading>,
    /// The columns that name a row in messages.
    pub(crate) key: Vec<usize>,
    /// The manifest's `where`.
    pub(crate) filter: Option<String>,
    pub(crate) allow_row_security: bool,
    pub(crate) parts: Vec<Part>,
    /// Estimates: the rows that pass the filter, and the size of one in the database.
    pub(crate) rows: u64,
    pub(crate) row_bytes: u64,
}

#[derive(Clone, Debug)]
pub(crate) struct Column {
    pub(crate) source: SourceColumn,
    pub(crate) column_type: ColumnType,
    pub(crate) reading: Reading,
}

/// Rows of a table that are cut into ranges by one key.
#[derive(Clone, Debug, Default)]
pub(crate) struct Part {
    /// Changes whenever ranges that were cut under the old name would mean other rows.
    pub(crate) name: String,
    pub(crate) hint: String,
    pub(crate) from: String,
    pub(crate) condition: Option<String>,
    /// Empty if the part cannot be cut.
    pub(crate) key: Vec<KeyColumn>,
    /// What the key is, if it is no column.
    pub(crate) address: Option<Address>,
    pub(crate) rows: u64,
    pub(crate) file: Option<(String, String)>,
}

#[derive(Clone, Debug)]
pub(crate) struct KeyColumn {
    pub(crate) name: String,
    /// The greatest value of its type, if it is an integer.
    pub(crate) greatest: Option<i64>,
    pub(crate) sql: String,
    pub(crate) bound: String,
}

impl Column {
    /// The failure for a column that is no longer of the type that was planned.
    pub(super) fn retyped(&self) -> Failure {
        Reason::SnapshotUnavailable
            .because(format!("column `{}` has changed its type", self.source.name))
    }
}

impl Table {
    /// How many rows make a row group of that size, going by their size in the database.
    pub(crate) fn rows_in(&self, bytes: u64) -> u64 {
        (bytes / self.row_bytes).clamp(1, GROUP_ROWS)
    }

    /// Where a filter leaves no more rows than one range has, one query lets the server find them
    /// by an index.
    pub(crate) fn is_read_whole(&self, range_rows: u64) -> bool {
        self.filter.is_some() && self.rows <= range_rows
    }

    pub(crate) fn schema(&self) -> SchemaRef {
        // All nullable: `setNull` may put a NULL anywhere, and Spark reads every column so anyway.
        let field =
            |column: &Column| Field::new(&column.source.name, column.column_type.arrow(), true);
        Arc::new(Schema::new(self.columns.iter().map(field).collect::<Vec<_>>()))
    }

    /// What a scan selects, in order.
    pub(crate) fn readings(&self) -> impl Iterator<Item = &Reading> {
        self.columns.iter().map(|column| &column.reading).chain(&self.witness)
    }

    pub(crate) fn builders(&self) -> Builders {
        let witness = self.witness.as_ref().map(|_| ColumnType::Value(ValueType::Int));
        Builders::new(self.columns.iter().map(|column| column.column_type).chain(witness))
    }

    pub(crate) fn part(&self, range: &Range) -> Result<&Part> {
        let part = self.parts.iter().find(|part| part.name == range.part);
        part.ok_or_else(|| internal(format!("table `{}` has no part `{}`", self.name, range.part)))
    }

    /// The query that reads a range. It has no `ORDER BY`: the result needs none.
    pub(crate) fn scan_sql(&self, range: &Range) -> Result<String> {
        let list: Vec<_> = self.readings().map(|reading| reading.sql.as_str()).collect();
        self.select(&list.join(", "), range)
    }

    pub(crate) fn select(&self, list: &str, range: &Range) -> Result<String> {
        let part = self.part(range)?;
        let filter = self.filter.as_deref().map(enclose);
        Ok(self.statement(list, part, filter.into_iter().chain(self.bounds(part, range, ">="))))
    }

    /// Queries that count the table's rows with no range and no key.
    pub(crate) fn count_sql(&self) -> impl Iterator<Item = String> {
        self.total_sql("count(*)".into(), None)
    }

    /// Queries for a total over the rows that also meet a condition, one for each of its segments.
    pub(crate) fn total_sql(
        &self,
        list: String,
        condition: Option<String>,
    ) -> impl Iterator<Item = String> {
        self.parts.chunk_by(|a, b| a.from == b.from).map(move |parts| {
            let whole = Part {
                from: parts[0].from.clone(),
                condition: condition.clone(),
                ..Part::default()
            };
            self.statement(&list, &whole, self.filter.as_deref().map(enclose).into_iter())
        })
    }

    pub(super) fn unfiltered(&self, list: &str, range: &Range) -> Result<String> {
        let part = self.part(range)?;
        Ok(self.statement(list, part, self.bounds(part, range, ">=")))
    }

    /// The query for the key that lies `rows` rows into a range. It leaves the filter out, so that
    /// the index alone can answer.
    pub(crate) fn cut_sql(&self, range: &Range, rows: u64) -> Result<Option<String>> {
        let part = self.part(range)?;
        if part.key.is_empty() {
            return Ok(None);
        }
        let join =
            |of: fn(&KeyColumn) -> &str| part.key.iter().map(of).collect::<Vec<_>>().join(", ");
        let key = join(|column| &column.sql);
        // Keys equal to the start are passed over, so that a key with many rows cannot hold us up.
        // A start that is only the first column of a key lies before all of that value's rows.
        let passes_over = range.from.as_ref().is_some_and(|from| from.key.len() == part.key.len());
        let skipped = rows.saturating_sub(passes_over.into());
        let named: Vec<_> =
            part.key.iter().map(|column| format!("{0} AS {0}", column.sql)).collect();
        let walk = self.statement(
            &named.join(", "),
            part,
            self.bounds(part, range, if passes_over { ">" } else { ">=" }),
        );
        let walk = format!("{walk} ORDER BY {key} {}", self.dialect.row_after(skipped));
        Ok(Some(format!("SELECT {} FROM ({walk}) k", join(|column| &column.bound))))
    }

    fn statement(&self, list: &str, part: &Part, more: impl Iterator<Item = String>) -> String {
        let conditions: Vec<_> = part.condition.iter().cloned().chain(more).collect();
        let start = format!("SELECT {}{list} FROM {}", part.hint, part.from);
        if conditions.is_empty() {
            start
        } else {
            format!("{start} WHERE {}", conditions.join(" AND "))
        }
    }

    fn bounds(&self, part: &Part, range: &Range, after: &str) -> impl Iterator<Item = String> {
        let from = range.from.as_ref().map(|bound| self.compare(&part.key, after, &bound.key));
        let to = range.to.as_ref().map(|bound| self.compare(&part.key, "<", &bound.key));
        from.into_iter().chain(to)
    }

    fn compare(&self, key: &[KeyColumn], operator: &str, values: &[String]) -> String {
        let literals = values.iter().map(|text| self.dialect.literal(text));
        let pairs: Vec<_> = key.iter().map(|column| column.sql.as_str()).zip(literals).collect();
        if pairs.len() > 1 && self.dialect.compares_rows() {
            let (columns, literals): (Vec<_>, Vec<_>) = pairs.into_iter().unzip();
            return format!("({}) {operator} ({})", columns.join(", "), literals.join(", "));
        }
        // From the last column outwards, in a form whose first term an index can seek to.
        let strict = &operator[..1];
        pairs.iter().rev().fold(String::new(), |rest, (column, literal)| match rest.is_empty() {
            true => format!("{column} {operator} {literal}"),
            false => {
                format!("{column} {strict}= {literal} AND ({column} {strict} {literal} OR {rest})")
            }
        })
    }
}

/// Puts a user's SQL in brackets that a comment at its end cannot swallow.
pub(crate) fn enclose(sql: &str) -> String {
    if sql.contains("--") || sql.contains('#') { format!("({sql}\n)") } else { format!("({sql})") }
}
