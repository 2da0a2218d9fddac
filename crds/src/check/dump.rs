//! Checks a `dump`.

use std::time::Duration;

use super::{connection, positive, unique};
use crate::location::Database;
use crate::quantity::Quantity;
use crate::task::{Connection, Dump, LookBack, TableRule};
use crate::{Problems, quantity, spec};

pub(super) const DEFAULT_STALL_TIMEOUT: Duration = Duration::from_secs(300);
const MOST_TABLES: usize = 4096;

pub(super) fn check(
    dump: &spec::Dump,
    connections: &[Connection],
    path: &str,
    problems: &mut Problems,
) -> Option<Dump> {
    let field = |name: &str| format!("{path}.{name}");
    let connection =
        connection::named(&dump.connection, connections).and_then(|found| match &found.database {
            Some(Database::Cassandra(_)) => Err("Cassandra can be loaded, but not dumped".into()),
            _ => Ok(found),
        });
    let connection = problems.note(&field("connection"), connection);
    let chunk_rows = positive(dump.chunk_rows, &field("chunkRows"), problems);
    let stall_timeout = dump.stall_timeout.as_deref().map(quantity::duration);
    let stall_timeout = stall_timeout.and_then(|time| problems.note(&field("stallTimeout"), time));
    if dump.tables.len() > MOST_TABLES {
        problems.add(field("tables"), format!("give at most {MOST_TABLES} entries; use patterns"));
    }
    unique(&field("tables"), dump.tables.iter().map(|table| table.name.as_str()), problems);
    let check = |(index, one)| table(one, &format!("{path}.tables[{index}]"), problems);
    Some(Dump {
        tables: dump.tables.iter().enumerate().map(check).collect(),
        connection: connection?.clone(),
        consistency: dump.consistency.unwrap_or_default(),
        chunk_rows,
        stall_timeout: stall_timeout.unwrap_or(DEFAULT_STALL_TIMEOUT),
        on_unrepresentable: dump.on_unrepresentable.unwrap_or_default(),
    })
}

fn table(table: &spec::Table, path: &str, problems: &mut Problems) -> TableRule {
    if table.name.is_empty() {
        problems.add(format!("{path}.name"), "give a table's name, or a pattern");
    }
    if table.query.is_some() && table.index_hint.is_some() {
        problems.add(format!("{path}.indexHint"), "put the hint in the `query` itself");
    }
    let mut sql = |field: &str, text: &Option<String>| {
        let text = text.as_ref()?.trim().trim_end_matches(';').trim_end();
        if text.is_empty() {
            problems.add(format!("{path}.{field}"), "the SQL is empty; write it or leave it out");
        }
        Some(text.to_owned())
    };
    let (filter, query) = (sql("where", &table.filter), sql("query", &table.query));
    if table.look_back.is_some() && table.cursor.is_none() {
        problems.add(format!("{path}.lookBack"), "it applies to a `cursor`; give one");
    }
    let look_back = table.look_back.as_ref().map(look_back);
    let look_back = look_back.and_then(|back| problems.note(&format!("{path}.lookBack"), back));
    let column_types = table.column_types.iter().filter_map(|(column, name)| {
        let path = format!("{path}.columnTypes.{column}");
        if table.exclude_columns.contains(column) {
            problems.add(&path, "the column is also in `excludeColumns`; keep one of the two");
        }
        Some((column.clone(), problems.note(&path, name.parse())?))
    });
    TableRule {
        name: table.name.clone(),
        skip: table.skip.unwrap_or(false),
        filter,
        query,
        exclude_columns: table.exclude_columns.clone(),
        split_by: table.split_by.clone(),
        index_hint: table.index_hint.clone(),
        column_types: column_types.collect(),
        allow_row_security: table.allow_row_security.unwrap_or(false),
        cursor: table.cursor.clone(),
        look_back,
        key: table.key.clone(),
    }
}

fn look_back(given: &Quantity) -> Result<LookBack, String> {
    let text = given.to_string();
    let time = |_| quantity::window(&text).map(LookBack::Time);
    text.parse().map(LookBack::Number).or_else(time)
}
