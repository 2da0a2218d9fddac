//! Reads tables from Oracle's dictionary, in a few queries for each schema.

use std::collections::{BTreeSet, HashMap};

use lakelift_crds::report::Reason;

use super::Sql;
use super::types::column;
use crate::Result;
use crate::source::relation::{number, shaped};
use crate::source::{Address, Dialect, Kind, Listing, Relation, Rows, Segment};

pub(super) const FOREIGN_KEYS: &str = r#"
SELECT '"' || o.owner || '"."' || o.table_name || '"', c.constraint_name, o.column_name,
  '"' || p.owner || '"."' || p.table_name || '"', p.column_name
FROM all_constraints c
JOIN all_cons_columns o ON o.owner = c.owner AND o.constraint_name = c.constraint_name
JOIN all_cons_columns p ON p.owner = c.r_owner AND p.constraint_name = c.r_constraint_name
  AND p.position = o.position
WHERE c.constraint_type = 'R' ORDER BY 1, 2, o.position"#;

type Query<'a> = &'a dyn Fn(&str) -> Result<Rows>;

/// Oracle's own schemas are left out, and so are the tables that only serve another object.
const LIST: &str = "\
SELECT o.owner, o.name, o.kind, CASE o.owner WHEN SYS_CONTEXT('USERENV', 'CURRENT_SCHEMA') THEN 'Y' END
FROM (
  SELECT t.owner, t.table_name AS name, NVL2(m.mview_name, 'VIEW', 'TABLE') AS kind
  FROM all_tables t LEFT JOIN all_mviews m ON m.owner = t.owner AND m.container_name = t.table_name
  WHERE t.temporary = 'N' AND t.secondary = 'N' AND t.nested = 'NO' AND t.dropped = 'NO'
    AND NVL(t.iot_type, 'IOT') = 'IOT' AND t.table_name NOT LIKE 'MLOG$%'
  UNION ALL SELECT owner, table_name, 'TABLE' FROM all_object_tables
  WHERE temporary = 'N' AND secondary = 'N' AND nested = 'NO' AND dropped = 'NO'
  UNION ALL SELECT owner, view_name, 'VIEW' FROM all_views
) o JOIN all_users u ON u.username = o.owner
WHERE u.oracle_maintained = 'N' OR o.owner = SYS_CONTEXT('USERENV', 'CURRENT_SCHEMA')";

/// The queries below take the schema in place of `{owner}`.
const COLUMNS: &str = "\
SELECT table_name, column_name, data_type, data_precision, data_scale, nullable
FROM all_tab_columns WHERE owner = {owner} ORDER BY table_name, column_id, column_name";
const KEYS: &str = "\
SELECT c.table_name, k.column_name FROM all_constraints c
JOIN all_cons_columns k ON k.owner = c.owner AND k.constraint_name = c.constraint_name
WHERE c.owner = {owner} AND c.constraint_type = 'P' AND c.status = 'ENABLED' ORDER BY c.table_name, k.position";
const SIZES: &str =
    "SELECT table_name, num_rows, num_rows * avg_row_len FROM all_tables WHERE owner = {owner}";
const POLICIES: &str = "SELECT object_name FROM all_policies WHERE object_owner = {owner} AND enable = 'YES' AND sel = 'YES'";
const EXTERNAL: &str = "SELECT table_name FROM all_external_tables WHERE owner = {owner}";
/// The first address of each extent, in the server's own order. Ranges run from one to the next
/// and are open at both ends, so they hold every row even where this list is out of date.
const EXTENTS: &str = "\
SELECT e.segment_name, 'r:' || ROWIDTOCHAR(DBMS_ROWID.ROWID_CREATE(1, o.data_object_id, e.relative_fno, e.block_id, 0)), e.blocks
FROM dba_extents e JOIN all_objects o ON o.owner = e.owner AND o.object_name = e.segment_name
  AND o.object_type = e.segment_type AND DECODE(o.subobject_name, e.partition_name, 1) = 1
WHERE e.owner = {owner} AND e.segment_type LIKE 'TABLE%'
ORDER BY e.segment_name, DBMS_ROWID.ROWID_CREATE(1, o.data_object_id, e.relative_fno, e.block_id, 0)";

/// A guess for tables with no statistics.
const ROWS_PER_BLOCK: u64 = 60;

pub(super) fn list(query: Query<'_>) -> Result<Vec<Listing>> {
    let listing = |[schema, name, kind, default]: [String; 4]| Listing {
        id: format!("{}.{}", Sql.quote(&schema), Sql.quote(&name)),
        schema,
        name,
        in_default_schema: default == "Y",
        kind: if kind == "TABLE" { Kind::Table } else { Kind::Derived },
        readable: true,
    };
    Ok(shaped(query(LIST)?)?.into_iter().map(listing).collect())
}

pub(super) fn describe(query: Query<'_>, wanted: &[Listing]) -> Result<Vec<Relation>> {
    let mut described = HashMap::new();
    for schema in wanted.iter().map(|listing| &listing.schema).collect::<BTreeSet<_>>() {
        let blank = |listing: &Listing| {
            let segments = vec![Segment { from: listing.id.clone(), ..Segment::default() }];
            (listing.name.clone(), Relation { segments, ..Relation::default() })
        };
        let mut relations =
            wanted.iter().filter(|listing| listing.schema == *schema).map(blank).collect();
        let owner = format!("'{}'", schema.replace('\'', "''"));
        fill(&|sql| query(&sql.replace("{owner}", &owner)), &mut relations)?;
        described.insert(schema, relations);
    }
    let found = |listing: &Listing| described.get_mut(&listing.schema)?.remove(&listing.name);
    Ok(wanted.iter().filter_map(found).collect())
}

/// Hands each row whose first value is a wanted table to `note`.
fn each<const N: usize>(
    rows: Rows,
    relations: &mut HashMap<String, Relation>,
    note: impl Fn(&mut Relation, [String; N]),
) -> Result<()> {
    for row in shaped::<N>(rows)? {
        if let Some(relation) = relations.get_mut(&row[0]) {
            note(relation, row);
        }
    }
    Ok(())
}

fn fill(query: Query<'_>, relations: &mut HashMap<String, Relation>) -> Result<()> {
    each(
        query(COLUMNS)?,
        relations,
        |relation, [_, name, data_type, precision, scale, nullable]| {
            relation.columns.push(column(
                &name,
                &data_type,
                precision.parse().ok(),
                scale.parse().ok(),
                nullable == "Y",
            ));
        },
    )?;
    each(query(KEYS)?, relations, |relation, [_, column]| relation.primary_key.push(column))?;
    each(query(POLICIES)?, relations, |relation, [_]| relation.hides_rows = true)?;
    each(query(EXTERNAL)?, relations, |relation, [_]| {
        relation.outside_snapshot = Some("it is an external table".into())
    })?;
    let extents = match query(EXTENTS) {
        // Only a user with SELECT_CATALOG_ROLE sees extents. Others' tables are cut by key.
        Err(failure)
            if matches!(failure.reason, Reason::SourceMismatch | Reason::SourceRefused) =>
        {
            Rows::new()
        }
        extents => extents?,
    };
    each(extents, relations, |relation, [_, start, blocks]| {
        let segment = &mut relation.segments[0];
        segment.rows += number::<u64>(&blocks) * ROWS_PER_BLOCK;
        if let Address::Extents(extents) =
            segment.address.get_or_insert(Address::Extents(Vec::new()))
        {
            extents.push((start, number(&blocks)));
        }
    })?;
    each(query(SIZES)?, relations, |relation, [_, rows, bytes]| {
        if let (segment, rows @ 1..) = (&mut relation.segments[0], number(&rows)) {
            (segment.rows, segment.bytes) = (rows, number(&bytes));
        }
    })
}
