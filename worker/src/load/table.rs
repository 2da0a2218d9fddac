//! The table that is loaded, matched with a dataset's columns.

use std::ops::Range;

use arrow_array::ArrayRef;
use arrow_schema::Fields;
use lakelift_crds::report::{Failure, Reason};
use lakelift_crds::task::Load;
use scylla::client::session::Session;
use scylla::cluster::metadata::{self, CollectionType, ColumnKind, ColumnType};

use super::cluster::failure;
use super::encode::{Shape, places};
use super::schema::{qualified, quoted};
use crate::Result;
use crate::values::cell::{self, matching, within};

pub(super) struct Table {
    /// As a message has it, and as CQL has.
    pub(super) name: String,
    pub(super) quoted: String,
    /// The dataset's, as `schema::held` has them.
    pub(super) fields: Fields,
    /// For each of those.
    pub(super) columns: Vec<Column>,
    /// The places of the primary key among them.
    pub(super) key: Vec<usize>,
}

pub(super) struct Column {
    pub(super) name: String,
    pub(super) kind: ColumnType<'static>,
    pub(super) is_static: bool,
    shape: Shape,
}

/// A row's values, one after another.
#[derive(Default)]
pub(super) struct Row {
    pub(super) bytes: Vec<u8>,
    /// None for NULL.
    pub(super) cells: Vec<Option<Range<usize>>>,
}

impl Row {
    pub(super) fn values(&self) -> impl Iterator<Item = Option<&[u8]>> {
        self.cells.iter().map(|cell| cell.clone().map(|range| &self.bytes[range]))
    }
}

/// The table's own name and description. Its name may be `load.table` in lower case.
pub(super) fn find(
    session: &Session,
    keyspace: &str,
    load: &Load,
) -> Result<Option<(String, metadata::Table)>> {
    let state = session.get_cluster_state();
    let tables = &state.get_keyspace(keyspace).map(|own| &own.tables).ok_or_else(|| {
        Reason::TargetMismatch.because(format!(
            "there is no keyspace `{keyspace}`. Create it with the replication that you want, or \
             mend load.table"
        ))
    })?;
    let found = tables
        .get_key_value(&load.table)
        .or_else(|| tables.get_key_value(&load.table.to_lowercase()));
    Ok(found.map(|(name, table)| (name.clone(), table.clone())))
}

impl Table {
    pub(super) fn bind(
        keyspace: &str,
        (name, table): (String, metadata::Table),
        load: &Load,
        fields: &Fields,
    ) -> Result<Self> {
        let (quoted, name) = (qualified(keyspace, &name), format!("{keyspace}.{name}"));
        let mismatch = |message: String| Reason::TargetMismatch.because(message);
        let in_column = |own: Failure| mismatch(format!("load: column {own}"));
        let mut names: Vec<_> = table.columns.keys().map(String::as_str).collect();
        names.sort_unstable();
        let places = places(fields, &names, &format!("table {name}")).map_err(in_column)?;
        let column = |(field, &place): (&arrow_schema::FieldRef, &usize)| {
            let kind = table.columns[names[place]].typ.clone();
            let shape = Shape::bind(&kind, field.data_type());
            let shape = shape.map_err(|own| in_column(within(field.name(), own)))?;
            let is_static = table.columns[names[place]].kind == ColumnKind::Static;
            Ok(Column { name: names[place].into(), kind, is_static, shape })
        };
        let columns: Vec<_> = fields.iter().zip(&places).map(column).collect::<Result<_>>()?;
        let place = |key: &String| {
            columns.iter().position(|column| column.name == *key).ok_or_else(|| {
                mismatch(format!(
                    "`{}` has no column `{key}`, which is in the key of {name}. Add it in SQL",
                    load.from
                ))
            })
        };
        let key = table.partition_key.iter().chain(&table.clustering_key).map(place);
        let key = key.collect::<Result<_>>()?;
        let is = |given: Vec<&String>, own: &[String]| {
            let named =
                |name: &&String| matching(name, names.iter().copied()).map(|place| names[place]);
            given.iter().map(named).eq(own.iter().map(|name| Some(name.as_str())))
        };
        let clustering = load.cluster_by.iter().map(|order| &order.column).collect();
        let is_same = is(load.key.iter().collect(), &table.partition_key)
            && is(clustering, &table.clustering_key);
        if !load.key.is_empty() && !is_same {
            return Err(mismatch(format!(
                "{name} has the key [{}] and is clustered by [{}]. Make load.key and load.clusterBy \
                 say so, or load another table",
                table.partition_key.join(", "),
                table.clustering_key.join(", ")
            )));
        }
        Ok(Self { name, quoted, fields: fields.clone(), columns, key })
    }

    /// The columns at these places, as CQL lists them.
    pub(super) fn listed(&self, places: impl Iterator<Item = usize>) -> String {
        places.map(|place| quoted(&self.columns[place].name)).collect::<Vec<_>>().join(", ")
    }

    /// Whether a second write at the same timestamp would double a list's items.
    pub(super) fn has_loose_list(&self) -> bool {
        self.columns.iter().any(|column| {
            matches!(
                column.kind,
                ColumnType::Collection { frozen: false, typ: CollectionType::List(_) }
            )
        })
    }

    pub(super) fn loose_columns(&self) -> impl Iterator<Item = &str> {
        self.columns.iter().filter(|column| column.is_loose()).map(|column| column.name.as_str())
    }

    /// Takes held columns.
    pub(super) fn encode(&self, columns: &[ArrayRef], place: usize, row: &mut Row) -> Result<()> {
        row.bytes.clear();
        row.cells.clear();
        for (index, (column, values)) in self.columns.iter().zip(columns).enumerate() {
            let (start, name) = (row.bytes.len(), self.fields[index].name());
            if values.is_valid(place) {
                let written = column.shape.write(values, place, &mut row.bytes);
                written.map_err(|own| self.at(columns, place, within(name, own)))?;
            } else if self.key.contains(&index) {
                let message =
                    format!("`{name}` is NULL, and it is in the primary key. Filter such rows out");
                return Err(self.at(columns, place, Reason::RowRefused.because(message)));
            }
            // Cassandra has no empty collection unless it is frozen.
            let is_collection = matches!(column.kind, ColumnType::Collection { frozen: false, .. });
            let is_null = values.is_null(place) || is_collection && row.bytes[start..] == [0; 4];
            row.cells.push((!is_null).then_some(start..row.bytes.len()));
        }
        Ok(())
    }

    /// Names the row in a failure.
    pub(super) fn at(&self, columns: &[ArrayRef], place: usize, own: Failure) -> Failure {
        let key = cell::key(&self.fields, columns, &self.key, place);
        own.reason.because(format!("{}, the row with {key}: {own}", self.name))
    }

    /// Differs from that of an earlier table of the same name.
    pub(super) async fn id(&self, session: &Session) -> Result<String> {
        let query =
            "SELECT id FROM system_schema.tables WHERE keyspace_name = ? AND table_name = ?";
        let action = format!("look up {}", self.name);
        let rows =
            session.query_unpaged(query, self.name.split_once('.').unwrap_or_default()).await;
        let rows = rows.map_err(|error| failure(&action, &error))?.into_rows_result();
        let row = rows.map_err(|error| failure(&action, &error))?.first_row::<(uuid::Uuid,)>();
        Ok(row.map_err(|error| failure(&action, &error))?.0.to_string())
    }

    /// None if the servers cannot say, as when tombstones slow them down.
    pub(super) async fn is_empty(&self, session: &Session) -> Option<bool> {
        let query = format!(
            "SELECT {} FROM {} LIMIT 1",
            self.listed(self.key.iter().copied()),
            self.quoted
        );
        Some(session.query_unpaged(query, ()).await.ok()?.into_rows_result().ok()?.rows_num() == 0)
    }
}

impl Column {
    /// Whether it is kept in cells of its own, which a write first covers with a tombstone.
    fn is_loose(&self) -> bool {
        matches!(
            self.kind,
            ColumnType::Collection { frozen: false, .. }
                | ColumnType::UserDefinedType { frozen: false, .. }
        )
    }
}
