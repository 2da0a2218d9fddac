//! Asks the database for the tables that a step wants, and checks the manifest against them.

use lakelift_crds::did_you_mean;
use lakelift_crds::report::{Failure, Reason};
use lakelift_crds::spec::Consistency;
use lakelift_crds::task::{Dump, TableRule};

use super::planner::{Planner, mismatch};
use super::seat::Seat;
use super::select::{merge, select};
use crate::source::{Dialect, Listing, Range, Relation, Segment, Table, enclose};
use crate::storage::folder_name;
use crate::{Meter, Result};

/// A table or query with the manifest's entries for it.
pub(super) struct Wanted<'a> {
    /// The source's handle for it. A query has none.
    pub(super) id: String,
    pub(super) name: String,
    folder: String,
    pub(super) relation: Relation,
    rules: Vec<&'a TableRule>,
}

impl Wanted<'_> {
    pub(super) fn planner<'m>(
        &self,
        dialect: &'static dyn Dialect,
        consistency: Consistency,
        meter: &'m Meter,
    ) -> Planner<'m> {
        Planner { name: self.name.clone(), rule: merge(&self.rules), dialect, consistency, meter }
    }
}

/// The step's tables, largest first, so that small ones fill the gaps at the end.
/// `narrow` has the last word on each.
pub(super) async fn tables<T>(
    seat: &mut Seat,
    step: &str,
    dump: &Dump,
    meter: &Meter,
    narrow: impl Fn(Planner<'_>, &Relation, Table) -> Result<(Table, T)>,
) -> Result<(Vec<Table>, Vec<T>)> {
    let wanted = describe(seat, dump, meter).await?;
    check_columns(&dump.tables, &wanted)?;
    let mut tables = Vec::new();
    for wanted in wanted {
        let planner = wanted.planner(seat.dialect(), dump.consistency, meter);
        let Wanted { folder, relation, rules, .. } = wanted;
        let (is_split, whole) = (
            !planner.rule.split_by.is_empty(),
            planner.table(format!("{step}/{folder}"), &relation)?,
        );
        let (mut table, more) = narrow(planner, &relation, whole)?;
        // Brackets around SQL that parses by itself cannot be closed from inside.
        for filter in rules.iter().filter_map(|rule| rule.filter.as_ref()) {
            let sql = format!("SELECT 1 FROM {} WHERE {filter}", relation.segments[0].from);
            let parsed = seat.retry(&sql, |session, sql| session.describe_query(sql)).await;
            parsed.map_err(|failure| in_sql(&table.name, "where", failure))?;
        }
        if table.filter.is_some() || table.rows == 0 && is_split {
            let estimated = estimate(seat, &mut table).await;
            estimated.map_err(|failure| in_sql(&table.name, "where", failure))?;
        }
        tables.push((table, more));
    }
    tables.sort_by_key(|(table, _)| std::cmp::Reverse(table.rows.saturating_mul(table.row_bytes)));
    Ok(tables.into_iter().unzip())
}

pub(super) async fn describe<'a>(
    seat: &mut Seat,
    dump: &'a Dump,
    meter: &Meter,
) -> Result<Vec<Wanted<'a>>> {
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
            true => folder_name(&[&listing.name]),
            false => folder_name(&[&listing.schema, &listing.name]),
        };
        Wanted { name: listing.shown(), id: listing.id, folder, relation, rules }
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
            id: String::new(),
            name: rule.name.clone(),
            folder: folder_name(&[&rule.name]),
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

/// Asks the server's planner how many rows pass the filter.
async fn estimate(seat: &mut Seat, table: &mut Table) -> Result<()> {
    let mut rows = Some(0);
    for index in 0..table.parts.len() {
        let query = (&*table, table.select("1", &Range::whole(&table.parts[index].name))?);
        let planned =
            seat.retry(&query, |session, (table, sql)| session.estimate(table, sql)).await?;
        rows = rows.zip(planned).map(|(sum, more): (u64, u64)| sum.saturating_add(more));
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
        let named = rule.exclude_columns.iter().chain(rule.column_types.keys());
        let mut named = named.chain(&rule.split_by).chain(&rule.cursor).chain(&rule.key);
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
