//! Reads the tables of the URL's database from `information_schema`, in a few queries for any number.

use std::collections::HashMap;

use super::Sql;
use super::types::{Described, column};
use super::wire::Wire;
use crate::source::relation::{number, shaped};
use crate::source::{Dialect, Kind, Listing, Relation, Segment};
use crate::{Meter, Result};

pub(super) const FOREIGN_KEYS: &str = "
SELECT table_name, constraint_name, column_name, referenced_table_name, referenced_column_name
FROM information_schema.key_column_usage
WHERE table_schema = DATABASE() AND referenced_table_schema = DATABASE()
ORDER BY 1, 2, ordinal_position";

pub(super) async fn list(wire: &mut Wire) -> Result<Vec<Listing>> {
    let sql = "SELECT table_schema, table_name, table_type FROM information_schema.tables \
               WHERE table_schema = DATABASE() AND table_type <> 'TEMPORARY'";
    let listing = |[schema, name, kind]: [String; 3]| Listing {
        id: name.clone(),
        schema,
        name,
        in_default_schema: true,
        kind: if matches!(&*kind, "BASE TABLE" | "SYSTEM VERSIONED") {
            Kind::Table
        } else {
            Kind::Derived
        },
        readable: true,
    };
    Ok(shaped(wire.query(sql).await?)?.into_iter().map(listing).collect())
}

pub(super) async fn describe(
    wire: &mut Wire,
    wanted: &[Listing],
    in_snapshot: bool,
    meter: &Meter,
) -> Result<Vec<Relation>> {
    let mut relations: HashMap<_, _> =
        wanted.iter().map(|listing| (listing.name.clone(), Relation::default())).collect();

    let sql = "\
SELECT table_name, engine, table_rows, data_length, table_type FROM information_schema.tables
WHERE table_schema = DATABASE()";
    let mut uncovered = None;
    for [table, engine, rows, bytes, kind] in shaped(wire.query(sql).await?)? {
        let outside = !matches!(&*engine, "" | "InnoDB");
        uncovered = uncovered.or((outside && kind != "SEQUENCE").then(|| table.clone()));
        let Some(relation) = relations.get_mut(&table) else { continue };
        relation.segments = vec![Segment {
            from: Sql.quote(&table),
            rows: number(&rows),
            bytes: number(&bytes),
            ..Segment::default()
        }];
        relation.outside_snapshot =
            outside.then(|| format!("its engine is {engine}, and not InnoDB"));
    }
    if let Some(table) = uncovered.filter(|_| in_snapshot) {
        meter.warn(format!(
            "table `{table}` is not InnoDB, so no view or query that reads it is at one instant"
        ));
    }

    let sql = "\
SELECT table_name, column_name, data_type, column_type, numeric_precision, numeric_scale,
  character_set_name, collation_name, is_nullable, privileges
FROM information_schema.columns WHERE table_schema = DATABASE() ORDER BY ordinal_position";
    for row in shaped(wire.query(sql).await?)? {
        let [
            table,
            name,
            data_type,
            column_type,
            precision,
            scale,
            charset,
            collation,
            nullable,
            rights,
        ] = row;
        let Some(relation) = relations.get_mut(&table) else { continue };
        relation.columns.push(column(Described {
            name,
            data_type: data_type.to_lowercase(),
            column_type,
            precision: number(&precision),
            scale: number(&scale),
            charset,
            collation,
            nullable: nullable == "YES",
            readable: rights.contains("select"),
        }));
    }

    // With no primary key, a unique key that cannot be NULL does as well.
    let sql = "\
SELECT table_name, index_name, column_name, nullable FROM information_schema.statistics
WHERE table_schema = DATABASE() AND non_unique = 0 ORDER BY BINARY table_name, index_name <> 'PRIMARY', index_name, seq_in_index";
    let indexes: Vec<[String; 4]> = shaped(wire.query(sql).await?)?;
    for index in indexes.chunk_by(|a, b| a[..2] == b[..2]) {
        let Some(relation) = relations.get_mut(&index[0][0]) else { continue };
        if relation.primary_key.is_empty()
            && index.iter().all(|[_, _, name, nullable]| !name.is_empty() && nullable != "YES")
        {
            // A system-versioned table's key ends in a column that is not shown.
            let shown = |name: &String| relation.columns.iter().any(|column| column.name == *name);
            relation.primary_key =
                index.iter().map(|row| row[2].clone()).take_while(shown).collect();
        }
    }

    let sql = "SELECT DISTINCT table_name FROM information_schema.column_privileges \
               WHERE table_schema = DATABASE() AND privilege_type = 'SELECT' \
               AND REPLACE(grantee, '''', '') = CURRENT_USER()";
    for [table] in
        shaped(wire.query(sql).await?)?.into_iter().filter(|[table]| relations.contains_key(table))
    {
        meter.warn(format!(
            "table `{table}`: the user has grants on single columns, and any others are left out"
        ));
    }
    let found = |listing: &Listing| {
        relations
            .remove(&listing.name)
            .filter(|relation| !relation.segments.is_empty())
            .ok_or_else(|| listing.dropped())
    };
    wanted.iter().map(found).collect()
}
