//! The statements that make a table for a dataset, and CQL's spelling of names and types.

use std::collections::HashSet;

use arrow_schema::{DataType, Fields, Schema};
use lakelift_crds::report::Reason;
use lakelift_crds::task::Load;
use scylla::cluster::metadata::{CollectionType, ColumnType};

use crate::Result;
use crate::engine::column;
use crate::table::schema::pair;

pub(super) fn quoted(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

/// Types first, innermost first. Every collection is frozen, so writing one makes no tombstone.
pub(super) fn creation(load: &Load, keyspace: &str, fields: &Fields) -> Result<Vec<String>> {
    if load.key.is_empty() {
        return Err(Reason::TargetMismatch.because(format!(
            "there is no table {keyspace}.{}. Give load.key, and it is created",
            load.table
        )));
    }
    let schema = Schema::new(fields.clone());
    let mut types = Types { keyspace, statements: Vec::new(), names: HashSet::new() };
    let columns = types.members(&load.table, fields)?;
    let named = |name: &str, field| column(&schema, name, field).map(|_| quoted(name));
    let key = load.key.iter().map(|name| named(name, "load.key")).collect::<Result<Vec<_>>>()?;
    let (mut primary, mut orders) = (vec![format!("({})", key.join(", "))], Vec::new());
    for order in &load.cluster_by {
        let name = named(&order.column, "load.clusterBy")?;
        orders.push(format!("{name} {}", if order.descending { "DESC" } else { "ASC" }));
        primary.push(name);
    }
    let order = match orders.is_empty() {
        true => String::new(),
        false => format!(" WITH CLUSTERING ORDER BY ({})", orders.join(", ")),
    };
    let (table, primary) = (qualified(keyspace, &load.table), primary.join(", "));
    let create =
        format!("CREATE TABLE IF NOT EXISTS {table} ({columns}, PRIMARY KEY ({primary})){order}");
    Ok([types.statements, vec![create]].concat())
}

pub(super) fn qualified(keyspace: &str, name: &str) -> String {
    format!("{}.{}", quoted(keyspace), quoted(name))
}

struct Types<'a> {
    keyspace: &'a str,
    statements: Vec<String>,
    names: HashSet<String>,
}

impl Types<'_> {
    /// A record among them becomes the type `OWNER_FIELD`.
    fn members(&mut self, owner: &str, fields: &Fields) -> Result<String> {
        let mut members = Vec::new();
        for field in fields {
            let plain = field.name().replace(|c: char| !c.is_ascii_alphanumeric(), "_");
            let kind = self.spelt(&format!("{owner}_{plain}").to_lowercase(), field.data_type())?;
            members.push(format!("{} {kind}", quoted(field.name())));
        }
        Ok(members.join(", "))
    }

    fn spelt(&mut self, name: &str, data_type: &DataType) -> Result<String> {
        Ok(match data_type {
            DataType::List(item) => {
                format!("frozen<list<{}>>", self.spelt(name, item.data_type())?)
            }
            DataType::Map(entries, _) => {
                let [key, value] = pair(entries)?;
                let key = self.spelt(&format!("{name}_key"), key.data_type())?;
                format!("frozen<map<{key}, {}>>", self.spelt(name, value.data_type())?)
            }
            DataType::Struct(fields) => {
                let mut name = name.to_owned();
                while !self.names.insert(name.clone()) {
                    name.push('_');
                }
                let (members, own) =
                    (self.members(&name, fields)?, qualified(self.keyspace, &name));
                self.statements.push(format!("CREATE TYPE IF NOT EXISTS {own} ({members})"));
                format!("frozen<{}>", quoted(&name))
            }
            DataType::Utf8 => "text".into(),
            DataType::Binary => "blob".into(),
            DataType::Decimal128(..) => "decimal".into(),
            DataType::Timestamp(..) => "timestamp".into(),
            other => crate::table::schema::shown(other),
        })
    }
}

pub(super) fn shown(kind: &ColumnType) -> String {
    match kind {
        ColumnType::Native(own) => format!("{own:?}").to_lowercase(),
        ColumnType::Collection { typ: CollectionType::List(item), .. } => {
            format!("list<{}>", shown(item))
        }
        ColumnType::Collection { typ: CollectionType::Set(item), .. } => {
            format!("set<{}>", shown(item))
        }
        ColumnType::Collection { typ: CollectionType::Map(key, value), .. } => {
            format!("map<{}, {}>", shown(key), shown(value))
        }
        ColumnType::UserDefinedType { definition, .. } => format!("type {}", definition.name),
        ColumnType::Tuple(items) => format!("a tuple of {}", items.len()),
        _ => "a vector".into(),
    }
}
