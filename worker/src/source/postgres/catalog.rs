//! Reads tables, columns and sizes from PostgreSQL's catalog, in a few queries for any number.

use std::collections::{BTreeSet, HashMap, HashSet};

use super::Sql;
use super::session::PostgresSession;
use super::types::{Attribute, Type, Types};
use super::wire::Field;
use super::wire::Statement::Run;
use crate::Result;
use crate::source::relation::{number, shaped};
use crate::source::{Address, Dialect, Kind, Listing, Relation, Segment, SourceColumn};

pub(super) const FOREIGN_KEYS: &str = "
SELECT c.conrelid, c.conname, own.attname, c.confrelid, parent.attname
FROM pg_catalog.pg_constraint c, generate_subscripts(c.conkey, 1) place,
  pg_catalog.pg_attribute own, pg_catalog.pg_attribute parent
WHERE c.contype = 'f' AND own.attrelid = c.conrelid AND own.attnum = c.conkey[place]
  AND parent.attrelid = c.confrelid AND parent.attnum = c.confkey[place]
ORDER BY 1, 2, place";

/// Before this release, a range of `ctid` is a scan of the whole table.
const FIRST_WITH_TID_RANGES: u32 = 140_000;

async fn rows<const N: usize>(
    session: &mut PostgresSession,
    sql: &str,
) -> Result<Vec<[String; N]>> {
    shaped(session.ask(false, Run(sql)).await?.rows)
}

fn id_array(ids: impl IntoIterator<Item = u32>) -> String {
    let ids: BTreeSet<_> = ids.into_iter().collect();
    format!("'{{{}}}'::oid[]", ids.iter().map(u32::to_string).collect::<Vec<_>>().join(","))
}

pub(super) async fn list(session: &mut PostgresSession) -> Result<Vec<Listing>> {
    let sql = "\
SELECT c.oid, n.nspname, c.relname, n.nspname = current_schema(),
  c.relkind IN ('r', 'p') AND NOT c.relispartition,
  has_schema_privilege(n.oid, 'USAGE') AND has_any_column_privilege(c.oid, 'SELECT')
FROM pg_catalog.pg_class c JOIN pg_catalog.pg_namespace n ON n.oid = c.relnamespace
WHERE c.relkind IN ('r', 'p', 'v', 'm', 'f') AND n.nspname !~ '^pg_' AND n.nspname <> 'information_schema'";
    let listing = |[id, schema, name, default, table, readable]: [String; 6]| Listing {
        id,
        schema,
        name,
        in_default_schema: default == "t",
        kind: if table == "t" { Kind::Table } else { Kind::Derived },
        readable: readable == "t",
    };
    Ok(rows(session, sql).await?.into_iter().map(listing).collect())
}

/// A row of `pg_class`.
struct Class {
    name: String,
    kind: String,
    file: String,
    pages: u64,
    /// 0 if the table was never analysed.
    rows_per_page: f64,
    bytes: u64,
    readable: bool,
    hides_rows: bool,
    has_tid_ranges: bool,
}

pub(super) async fn describe(
    session: &mut PostgresSession,
    wanted: &[Listing],
    apart: &[Listing],
) -> Result<Vec<Relation>> {
    let ids: Vec<u32> = wanted.iter().map(|listing| number(&listing.id)).collect();
    let families = families(session, &ids, apart).await?;
    let classes = classes(session, families.iter().flat_map(|(family, _)| family).copied()).await?;
    let mut columns = columns(session, &ids).await?;
    let mut keys = primary_keys(session, &ids).await?;
    let relation = |(listing, (family, has_gaps)): (&Listing, &(Vec<u32>, bool))| {
        let members: Option<Vec<_>> = family.iter().map(|id| classes.get(id)).collect();
        let members = members.ok_or_else(|| listing.dropped())?;
        let columns = columns.remove(&family[0]).unwrap_or_default();
        let foreign = members.iter().find(|member| member.kind == "f");
        Ok(Relation {
            segments: segments(listing, &members, *has_gaps, columns.len()),
            columns,
            primary_key: keys.remove(&family[0]).unwrap_or_default(),
            hides_rows: members[0].hides_rows,
            outside_snapshot: foreign.map(|table| format!("{} is a foreign table", table.name)),
        })
    };
    wanted.iter().zip(&families).map(relation).collect()
}

/// Each table followed by the partitions and heirs whose rows it takes in, and whether it leaves
/// any heir out.
async fn families(
    session: &mut PostgresSession,
    ids: &[u32],
    apart: &[Listing],
) -> Result<Vec<(Vec<u32>, bool)>> {
    let sql = "\
SELECT i.inhparent, i.inhrelid, c.relispartition
FROM pg_catalog.pg_inherits i JOIN pg_catalog.pg_class c ON c.oid = i.inhrelid
WHERE c.relkind IN ('r', 'p', 'f') AND c.relpersistence <> 't' ORDER BY 2";
    let apart: HashSet<&str> = apart.iter().map(|listing| listing.id.as_str()).collect();
    let mut children = HashMap::<u32, Vec<(u32, bool)>>::new();
    for [parent, child, partition] in rows(session, sql).await? {
        let taken_in = partition == "t" || !apart.contains(child.as_str());
        children.entry(number(&parent)).or_default().push((number(&child), taken_in));
    }
    let family = |&root: &u32| {
        let (mut family, mut seen, mut has_gaps, mut next) = (vec![root], HashSet::new(), false, 0);
        while let Some(member) = family.get(next) {
            for &(child, taken_in) in children.get(member).into_iter().flatten() {
                has_gaps |= !taken_in;
                family.extend((taken_in && seen.insert(child)).then_some(child));
            }
            next += 1;
        }
        (family, has_gaps)
    };
    Ok(ids.iter().map(family).collect())
}

fn segments(listing: &Listing, members: &[&Class], has_gaps: bool, columns: usize) -> Vec<Segment> {
    // A partition goes by its table's name, which the manifest's `where` may use.
    let alias = Sql.quote(&listing.name);
    let segment = |class: &&Class| {
        let guess = 8192.0 / (28 + 8 * columns) as f64;
        let density = if class.rows_per_page > 0.0 { class.rows_per_page } else { guess };
        // `ctid` and `xmin` need the right to read the whole table.
        let stored = class.readable && matches!(&*class.kind, "r" | "m");
        Segment {
            from: match class.name == members[0].name {
                true => format!("ONLY {}", class.name),
                false => format!("ONLY {} AS {alias}", class.name),
            },
            rows: (class.pages as f64 * density) as u64,
            bytes: class.bytes,
            address: (stored && class.has_tid_ranges).then_some(Address::Pages(class.pages)),
            file: stored.then(|| (class.name.clone(), class.file.clone())),
        }
    };
    let leaves: Vec<_> = members.iter().copied().filter(|class| class.kind != "p").collect();
    let segments: Vec<_> = leaves.iter().map(segment).collect();
    // Grants and policies on a table do not reach its partitions when they are read directly.
    let direct = members.iter().all(|class| class.readable && !class.hides_rows);
    if !segments.is_empty() && (members.len() == 1 || direct || has_gaps) {
        return segments;
    }
    let (rows, bytes) =
        segments.iter().fold((0, 0), |sum, one| (sum.0 + one.rows, sum.1 + one.bytes));
    vec![Segment { from: members[0].name.clone(), rows, bytes, ..Segment::default() }]
}

async fn classes(
    session: &mut PostgresSession,
    ids: impl Iterator<Item = u32>,
) -> Result<HashMap<u32, Class>> {
    // Asking for a size waits for an exclusive lock, so a locked table's size is the last one known.
    let sql = format!(
        "\
SELECT c.oid, format('%I.%I', n.nspname, c.relname), c.relkind, c.relfilenode,
  CASE WHEN l.relation IS NULL THEN pg_relation_size(c.oid) / current_setting('block_size')::int ELSE c.relpages END,
  CASE WHEN c.relpages > 0 THEN c.reltuples / c.relpages END,
  CASE WHEN l.relation IS NULL THEN pg_table_size(c.oid) ELSE c.relpages * 8192::int8 END,
  has_schema_privilege(n.oid, 'USAGE') AND has_table_privilege(c.oid, 'SELECT'),
  row_security_active(c.oid), current_setting('server_version_num')
FROM pg_catalog.pg_class c JOIN pg_catalog.pg_namespace n ON n.oid = c.relnamespace
LEFT JOIN (SELECT DISTINCT relation FROM pg_catalog.pg_locks WHERE mode = 'AccessExclusiveLock') l ON l.relation = c.oid
WHERE c.oid = ANY ({})",
        id_array(ids)
    );
    let class =
        |[id, name, kind, file, pages, density, bytes, readable, hides, version]: [String; 10]| {
            let class = Class {
                name,
                kind,
                file,
                pages: number(&pages),
                rows_per_page: number(&density),
                bytes: number(&bytes),
                readable: readable == "t",
                hides_rows: hides == "t",
                has_tid_ranges: number::<u32>(&version) >= FIRST_WITH_TID_RANGES,
            };
            (number(&id), class)
        };
    Ok(rows(session, &sql).await?.into_iter().map(class).collect())
}

async fn columns(
    session: &mut PostgresSession,
    ids: &[u32],
) -> Result<HashMap<u32, Vec<SourceColumn>>> {
    let sql = format!(
        "\
SELECT attrelid, attname, format_type(atttypid, atttypmod), atttypid, atttypmod, attnotnull,
  has_column_privilege(attrelid, attnum, 'SELECT'), attnum || ':' || attcollation
FROM pg_catalog.pg_attribute WHERE attrelid = ANY ({}) AND attnum > 0 AND NOT attisdropped
ORDER BY attrelid, attnum",
        id_array(ids.iter().copied())
    );
    let attributes: Vec<[String; 8]> = rows(session, &sql).await?;
    let types = types(session, attributes.iter().map(|row| number(&row[3]))).await?;
    let mut columns = HashMap::<u32, Vec<_>>::new();
    for [table, name, type_name, type_id, modifier, required, readable, place] in attributes {
        columns.entry(number(&table)).or_default().push(types.column(Attribute {
            name,
            type_name,
            type_id: number(&type_id),
            modifier: number(&modifier),
            nullable: required != "t",
            readable: readable == "t",
            number: place,
        }));
    }
    Ok(columns)
}

pub(super) async fn query_columns(
    session: &mut PostgresSession,
    fields: Vec<Field>,
) -> Result<Vec<SourceColumn>> {
    let types = types(session, fields.iter().map(|field| field.type_id)).await?;
    let names = fields.iter().map(|field| format!("({}, {})", field.type_id, field.modifier));
    let names = names.chain(["(0, 0)".into()]).collect::<Vec<_>>().join(", ");
    let names =
        rows(session, &format!("SELECT format_type(t, m) FROM (VALUES {names}) v(t, m)")).await?;
    let column = |(Field { name, type_id, modifier }, [type_name]): (Field, [String; 1])| {
        let number = String::new();
        types.column(Attribute {
            name,
            type_name,
            type_id,
            modifier,
            nullable: true,
            readable: true,
            number,
        })
    };
    Ok(fields.into_iter().zip(names).map(column).collect())
}

async fn types(session: &mut PostgresSession, ids: impl Iterator<Item = u32>) -> Result<Types> {
    let sql = format!(
        "\
WITH RECURSIVE used(id) AS (
  SELECT unnest({})
  UNION SELECT unnest(ARRAY[t.typbasetype, t.typelem]) FROM used JOIN pg_catalog.pg_type t ON t.oid = id)
SELECT t.oid, t.typbasetype, t.typtypmod, CASE t.typinput WHEN 'pg_catalog.array_in'::regproc THEN t.typelem END,
  (SELECT hashtext(string_agg(enumlabel, ',' ORDER BY enumsortorder)) FROM pg_catalog.pg_enum WHERE enumtypid = t.oid),
  scale(0::money::numeric)
FROM used JOIN pg_catalog.pg_type t ON t.oid = id",
        id_array(ids)
    );
    let mut types = Types { by_id: HashMap::new(), money_scale: 0 };
    for [id, base, modifier, item, labels, money_scale] in rows(session, &sql).await? {
        let base = Some((number(&base), number(&modifier))).filter(|(base, _)| *base != 0);
        types.by_id.insert(number(&id), Type { base, item: item.parse().ok(), labels });
        types.money_scale = number(&money_scale);
    }
    Ok(types)
}

async fn primary_keys(
    session: &mut PostgresSession,
    ids: &[u32],
) -> Result<HashMap<u32, Vec<String>>> {
    let sql = format!(
        "\
SELECT c.conrelid, a.attname
FROM pg_catalog.pg_constraint c CROSS JOIN unnest(c.conkey) WITH ORDINALITY k(attnum, place)
JOIN pg_catalog.pg_attribute a ON a.attrelid = c.conrelid AND a.attnum = k.attnum
WHERE c.contype = 'p' AND c.conrelid = ANY ({}) ORDER BY c.conrelid, k.place",
        id_array(ids.iter().copied())
    );
    let mut keys = HashMap::<u32, Vec<_>>::new();
    for [table, column] in rows(session, &sql).await? {
        keys.entry(number(&table)).or_default().push(column);
    }
    Ok(keys)
}
