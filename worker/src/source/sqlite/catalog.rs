//! Reads tables and columns from SQLite. A column's declared type decides its type in the lake.

use lakelift_crds::ValueType;
use rusqlite::{Connection, Result};

use super::Sql;
use crate::source::{
    Address, Dialect, Kind, Listing, Reading, Relation, Segment, SourceColumn, Wire,
};
use crate::values::ColumnType;

pub(super) const FOREIGN_KEYS: &str = r#"
SELECT t.name, CAST(k.id AS TEXT), k."from", p.name, c.name
FROM sqlite_schema t, pragma_foreign_key_list(t.name) k, sqlite_schema p, pragma_table_info(p.name) c
WHERE t.type = 'table' AND p.type = 'table' AND p.name = k."table" COLLATE NOCASE
  AND (c.name = k."to" COLLATE NOCASE OR k."to" IS NULL AND c.pk = k.seq + 1)
ORDER BY 1, k.id, k.seq"#;

pub(super) fn list(connection: &Connection) -> Result<Vec<Listing>> {
    let sql = r"SELECT name, type, wr FROM pragma_table_list WHERE schema = 'main' AND name NOT LIKE 'sqlite\_%' ESCAPE '\'";
    let mut statement = connection.prepare(sql)?;
    let listings = statement.query_map([], |row| {
        let kind = if row.get::<_, String>(1)? == "table" { Kind::Table } else { Kind::Derived };
        let (name, schema): (String, _) = (row.get(0)?, "main".into());
        Ok(Listing {
            id: name.clone(),
            schema,
            name,
            in_default_schema: true,
            kind,
            readable: true,
        })
    })?;
    listings.collect()
}

pub(super) fn describe(connection: &Connection, listing: &Listing) -> Result<Relation> {
    let sql = "SELECT name, type, \"notnull\", pk FROM pragma_table_xinfo(?1) WHERE hidden <> 1";
    let (mut columns, mut key) = (Vec::new(), Vec::new());
    let mut statement = connection.prepare_cached(sql)?;
    let mut rows = statement.query([&listing.name])?;
    while let Some(row) = rows.next()? {
        let (name, declared, place): (String, String, u32) =
            (row.get(0)?, row.get(1)?, row.get(3)?);
        key.extend((place > 0).then(|| (place, name.clone())));
        columns.push(SourceColumn { nullable: !row.get(2)?, ..column(&name, &declared) });
    }
    key.sort();
    let from = Sql.quote(&listing.name);
    let is_free =
        |name: &&str| columns.iter().all(|column| !column.name.eq_ignore_ascii_case(name));
    let row_id = ["rowid", "_rowid_", "oid"].into_iter().find(is_free).filter(|name| {
        listing.kind == Kind::Table
            && connection.prepare(&format!("SELECT {name} FROM {from}")).is_ok()
    });
    let rows: i64 = match listing.kind {
        Kind::Table => {
            connection.query_row(&format!("SELECT count(*) FROM {from}"), [], |row| row.get(0))?
        }
        Kind::Derived => 0,
    };
    let address = row_id.map(|name| Address::RowId(name.into()));
    Ok(Relation {
        columns,
        primary_key: key.into_iter().map(|(_, name)| name).collect(),
        segments: vec![Segment { from, rows: rows as u64, address, ..Segment::default() }],
        ..Relation::default()
    })
}

pub(super) fn query_columns(connection: &Connection, sql: &str) -> Result<Vec<SourceColumn>> {
    let statement = connection.prepare(sql)?;
    Ok(statement.columns().map(|c| column(c.name(), c.decl_type().unwrap_or(""))).collect())
}

fn column(name: &str, declared: &str) -> SourceColumn {
    let sql = Sql.quote(name);
    SourceColumn {
        name: name.into(),
        type_name: declared.into(),
        nullable: true,
        readable: true,
        natural: ColumnType::Value(value_type(declared)),
        reading: Reading { sql: sql.clone(), wire: Wire::Native, type_id: None },
        bound: Some(format!("quote({sql})")),
        bytes: format!("CAST({sql} AS BLOB)"),
        text: sql,
        items: None,
        stamp: String::new(),
    }
}

/// SQLite's own rules of affinity, and then the names that its users give to dates and money.
fn value_type(declared: &str) -> ValueType {
    let declared = declared.to_lowercase();
    let has = |words: &[&str]| words.iter().any(|word| declared.contains(word));
    match declared.as_str() {
        _ if has(&["int"]) => ValueType::BigInt,
        _ if has(&["char", "clob", "text"]) => ValueType::String,
        _ if has(&["blob"]) => ValueType::Binary,
        _ if has(&["real", "floa", "doub"]) => ValueType::Double,
        "bool" | "boolean" => ValueType::Boolean,
        "date" => ValueType::Date,
        _ if has(&["timestamptz", "with time zone"]) => ValueType::TimestampTz,
        _ if has(&["datetime", "timestamp"]) => ValueType::Timestamp,
        _ if has(&["decimal", "numeric"]) => {
            declared.replace("numeric", "decimal").parse().unwrap_or(ValueType::String)
        }
        _ => ValueType::String,
    }
}
