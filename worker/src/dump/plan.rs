//! Turns what the database has and what the manifest asks into tables to read.

use std::collections::HashSet;

use futures::FutureExt;
use lakelift_crds::report::{Failure, Reason};
use lakelift_crds::spec::Consistency;
use lakelift_crds::task::{Dump, TableRule};
use lakelift_crds::{ValueType, did_you_mean};

use super::seat::Seat;
use super::select::{merge, select};
use crate::source::{
    Address, Column, Dialect, KeyColumn, Listing, Part, Range, Reading, Relation, Segment,
    SourceColumn, Table, enclose,
};
use crate::storage::folder_name;
use crate::values::ColumnType;
use crate::{Meter, Result};

/// A table or query with the manifest's entries for it.
struct Wanted<'a> {
    name: String,
    folder: String,
    relation: Relation,
    rules: Vec<&'a TableRule>,
}

/// The step's tables, largest first, so that small ones fill the gaps at the end.
pub(super) async fn tables(
    seat: &mut Seat,
    step: &str,
    dump: &Dump,
    meter: &Meter,
) -> Result<Vec<Table>> {
    let wanted = describe(seat, dump, meter).await?;
    check_columns(&dump.tables, &wanted)?;
    let mut tables = Vec::new();
    for Wanted { name, folder, relation, rules } in wanted {
        let planner = Planner {
            name,
            rule: merge(&rules),
            dialect: seat.dialect(),
            consistency: dump.consistency,
            meter,
        };
        let mut table = planner.table(format!("{step}/{folder}"), &relation)?;
        // Brackets around SQL that parses by itself cannot be closed from inside.
        for filter in rules.iter().filter_map(|rule| rule.filter.as_ref()) {
            let sql = format!("SELECT 1 FROM {} WHERE {filter}", relation.segments[0].from);
            let parsed = seat.retry(&sql, |session, sql| session.describe_query(sql)).await;
            parsed.map_err(|failure| in_sql(&table.name, "where", failure))?;
        }
        if table.filter.is_some() || table.rows == 0 && !planner.rule.split_by.is_empty() {
            estimate(seat, &mut table)
                .await
                .map_err(|failure| in_sql(&planner.name, "where", failure))?;
        }
        tables.push(table);
    }
    tables.sort_by_key(|table| std::cmp::Reverse(table.rows.saturating_mul(table.row_bytes)));
    Ok(tables)
}

async fn describe<'a>(seat: &mut Seat, dump: &'a Dump, meter: &Meter) -> Result<Vec<Wanted<'a>>> {
    let listings = seat.retry(&(), |session, ()| session.list()).await?;
    let selection = select(listings, &dump.tables)?;
    if let [first, others @ ..] = &selection.unreadable[..] {
        let others =
            if others.is_empty() { String::new() } else { format!(" and {} more", others.len()) };
        meter.warn(format!("left out, because the user may not read them: `{first}`{others}"));
    }
    let (listings, rules): (Vec<_>, Vec<_>) = selection.chosen.into_iter().unzip();
    let names = ([&listings[..], &selection.skipped].concat(), listings);
    let relations =
        seat.retry(&names, |session, (apart, wanted)| session.describe(wanted, apart)).await?;
    let table = |((listing, rules), relation): ((Listing, _), _)| {
        let folder = match listing.in_default_schema {
            true => folder_name(&listing.name),
            false => format!("{}.{}", folder_name(&listing.schema), folder_name(&listing.name)),
        };
        Wanted { name: listing.shown(), folder, relation, rules }
    };
    let mut wanted: Vec<_> = names.1.into_iter().zip(rules).zip(relations).map(table).collect();
    for rule in dump.tables.iter().filter(|rule| !rule.skip) {
        let Some(sql) = &rule.query else { continue };
        let columns = seat.retry(sql, |session, sql| session.describe_query(sql)).await;
        let relation = Relation {
            columns: columns.map_err(|failure| in_sql(&rule.name, "query", failure))?,
            segments: vec![Segment { from: format!("{} q", enclose(sql)), ..Segment::default() }],
            ..Relation::default()
        };
        wanted.push(Wanted {
            name: rule.name.clone(),
            folder: folder_name(&rule.name),
            relation,
            rules: vec![rule],
        });
    }
    if wanted.is_empty() {
        return Err(Reason::SourceMismatch.because(
            "there is no table to copy. Check the database's name, the user's rights and dump.tables",
        ));
    }
    Ok(wanted)
}

fn in_sql(table: &str, field: &str, failure: Failure) -> Failure {
    match failure.reason {
        Reason::SourceMismatch => {
            mismatch(table, format!("the database refuses its `{field}`: {failure}"))
        }
        reason => reason.because(format!("table `{table}`: {failure}")),
    }
}

fn mismatch(table: &str, message: String) -> Failure {
    Reason::SourceMismatch.because(format!("table `{table}`: {message}"))
}

/// Asks the server's planner how many rows pass the filter.
async fn estimate(seat: &mut Seat, table: &mut Table) -> Result<()> {
    let mut rows = Some(0);
    for index in 0..table.parts.len() {
        let query = (&*table, table.select("1", &Range::whole(&table.parts[index].name))?);
        let plan =
            seat.retry(&query, |session, (table, sql)| session.explain(table, sql).boxed()).await?;
        rows = rows.zip(plan.rows).map(|(sum, more): (u64, u64)| sum.saturating_add(more));
    }
    table.rows = rows.unwrap_or(table.rows);
    Ok(())
}

/// Every column that an entry names must be in one of the tables that the entry fits.
fn check_columns(rules: &[TableRule], wanted: &[Wanted<'_>]) -> Result<()> {
    for (index, rule) in rules.iter().enumerate().filter(|(_, rule)| !rule.skip) {
        let fitted =
            wanted.iter().filter(|table| table.rules.iter().any(|own| std::ptr::eq(*own, rule)));
        let columns =
            fitted.flat_map(|table| &table.relation.columns).map(|column| column.name.as_str());
        let mut named =
            rule.exclude_columns.iter().chain(rule.column_types.keys()).chain(&rule.split_by);
        if let Some(unknown) = named.find(|name| !columns.clone().any(|column| column == *name)) {
            return Err(Reason::SourceMismatch.because(format!(
                "dump.tables[{index}]: `{}` has no column `{unknown}`; {}",
                rule.name,
                did_you_mean(unknown, columns)
            )));
        }
    }
    Ok(())
}

struct Planner<'a> {
    name: String,
    rule: TableRule,
    dialect: &'static dyn Dialect,
    consistency: Consistency,
    meter: &'a Meter,
}

impl Planner<'_> {
    fn table(&self, folder: String, relation: &Relation) -> Result<Table> {
        let name = &self.name;
        if relation.hides_rows && !self.rule.allow_row_security {
            return Err(Reason::SourceRefused.because(format!(
                "table `{name}`: row-level security may hide rows from this user. Use a user with \
                 BYPASSRLS, or set allowRowSecurity: true to copy only the rows that it sees"
            )));
        }
        if let Some(cause) = relation.outside_snapshot.as_ref().filter(|_| self.in_snapshot()) {
            return Err(mismatch(
                name,
                format!(
                    "no snapshot covers it, because {cause}. Skip it, or set consistency: perChunk"
                ),
            ));
        }
        let columns = self.columns(relation)?;
        let place = |key: &String| columns.iter().position(|column| column.source.name == *key);
        let key = if relation.primary_key.is_empty() {
            &self.rule.split_by
        } else {
            &relation.primary_key
        };
        let mut parts = Vec::new();
        for segment in &relation.segments {
            parts.extend(self.parts(relation, segment)?);
        }
        let filtered = self.rule.filter.is_some() || relation.hides_rows;
        let provable = parts.iter().all(|part| part.file.is_some());
        let rows: u64 = relation.segments.iter().map(|segment| segment.rows).sum();
        let bytes: u64 = relation.segments.iter().map(|segment| segment.bytes).sum();
        Ok(Table {
            name: name.clone(),
            folder,
            dialect: self.dialect,
            witness: self.dialect.witness().filter(|_| filtered && provable),
            key: key.iter().map(place).collect::<Option<_>>().unwrap_or_default(),
            filter: self.rule.filter.clone(),
            allow_row_security: self.rule.allow_row_security,
            parts: parts
                .into_iter()
                .map(|part| Part { file: part.file.filter(|_| provable), ..part })
                .collect(),
            rows,
            row_bytes: bytes
                .checked_div(rows)
                .filter(|&size| size > 0)
                .unwrap_or(16 * columns.len() as u64),
            columns,
        })
    }

    fn in_snapshot(&self) -> bool {
        self.consistency == Consistency::Snapshot
    }

    fn columns(&self, relation: &Relation) -> Result<Vec<Column>> {
        let kept = relation.columns.iter().filter(|c| !self.rule.exclude_columns.contains(&c.name));
        let mut seen = HashSet::new();
        let column = |source: &SourceColumn| {
            if !source.readable {
                return Err(Reason::SourceRefused.because(format!(
                    "table `{}`: the user may not read column `{}`. Grant it SELECT, or add the \
                     column to excludeColumns",
                    self.name, source.name
                )));
            }
            if !seen.insert(source.name.clone()) {
                let message = format!("two columns are named `{}`. Give one an alias", source.name);
                return Err(mismatch(&self.name, message));
            }
            let asked =
                self.rule.column_types.get(&source.name).map(|asked| ColumnType::Value(*asked));
            let column_type = asked.unwrap_or(source.natural);
            let reading = match column_type {
                same if same == source.natural => source.reading.clone(),
                ColumnType::Value(ValueType::Binary) => Reading::text(source.bytes.clone()),
                _ => Reading::text(source.text.clone()),
            };
            Ok(Column { source: source.clone(), column_type, reading })
        };
        let columns = kept.map(column).collect::<Result<Vec<_>>>()?;
        if columns.is_empty() {
            return Err(mismatch(
                &self.name,
                "it has no column to copy, and Parquet needs one. Skip it".into(),
            ));
        }
        Ok(columns)
    }

    /// Cuts by `splitBy`, or else by address where that is safe, or else by the primary key.
    fn parts(&self, relation: &Relation, segment: &Segment) -> Result<Vec<Part>> {
        let hint = self.rule.index_hint.as_ref().and_then(|index| {
            let hint = self.dialect.hint(&segment.from, index);
            if hint.is_none() {
                self.meter.warn(format!("table `{}`: this database takes no indexHint", self.name));
            }
            hint
        });
        let by_address = self.rule.split_by.is_empty() && hint.is_none();
        let (hint, from) = hint.unwrap_or_else(|| (String::new(), segment.from.clone()));
        let file = segment.file.clone().filter(|_| self.in_snapshot());
        let mut part = Part { hint, from, rows: segment.rows, file, ..Part::default() };
        let hidden = |sql: &str| vec![KeyColumn { sql: sql.into(), bound: sql.into() }];
        let mut nullable = Vec::new();
        match &segment.address {
            Some(Address::Pages { pages }) if by_address && self.in_snapshot() => {
                (part.key, part.pages) = (hidden("ctid"), Some(*pages));
            }
            Some(Address::RowId(name)) if by_address => part.key = hidden(name),
            _ => {
                for column in self.key(relation)? {
                    let sql = self.dialect.quote(&column.name);
                    nullable.extend(column.nullable.then(|| format!("{sql} IS NULL")));
                    let bound = column.bound.clone().unwrap_or_default();
                    part.key.push(KeyColumn { sql, bound });
                }
            }
        }
        let key: Vec<_> = part.key.iter().map(|column| &column.sql).collect();
        part.name = lakelift_crds::digest(&(&segment.from, &part.file, key))[..12].into();
        if nullable.is_empty() {
            return Ok(vec![part]);
        }
        // A key that holds NULL is in no range, so those rows are a part of their own.
        let nulls = Part {
            name: format!("{}-nulls", part.name),
            condition: Some(format!("({})", nullable.join(" OR "))),
            key: Vec::new(),
            rows: 0,
            ..part.clone()
        };
        part.condition = Some(format!("NOT ({})", nullable.join(" OR ")));
        Ok(vec![part, nulls])
    }

    fn key<'r>(&self, relation: &'r Relation) -> Result<Vec<&'r SourceColumn>> {
        let find = |name: &String| relation.columns.iter().find(|column| column.name == *name);
        let usable = |column: &&SourceColumn| column.bound.is_some() && column.readable;
        let asked: Vec<_> = self.rule.split_by.iter().map_while(find).collect();
        if let Some(column) = asked.iter().find(|column| !usable(column)) {
            let message = format!(
                "splitBy cannot use `{}`, of type {}. Choose another column",
                column.name, column.type_name
            );
            return Err(mismatch(&self.name, message));
        }
        Ok(match asked.is_empty() {
            true => relation.primary_key.iter().map_while(find).take_while(usable).collect(),
            false => asked,
        })
    }
}
