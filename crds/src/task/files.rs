//! An entry of `files`, after checking.

use std::collections::BTreeMap;

use super::{Catalog, Storage, Thrift};
use crate::location::Store;
use crate::spec::{FileFormat, Format};
use crate::{Moment, ValueType};

/// A dataset that exists already.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Files {
    pub name: String,
    /// A digest of the entry as written, less its credentials and the store's options.
    pub definition: String,
    pub origin: Origin,
    /// Of a catalog's table, it holds only if the origin says so.
    pub format: FileFormat,
    pub thrift: Option<Thrift>,
    pub is_incremental: bool,
    pub view: View,
    pub column_types: BTreeMap<String, ValueType>,
    pub sample_rows: u64,
    /// A name in the WHATWG Encoding Standard.
    pub encoding: &'static str,
    pub delimiter: Option<u8>,
    pub skip_lines: u64,
    pub columns: Vec<String>,
    pub date_format: Option<String>,
    pub has_decimal_comma: bool,
}

/// Where an entry's files are.
#[derive(Clone, Debug, PartialEq)]
pub enum Origin {
    /// Its path may hold wildcards.
    Url(Storage),
    Table(Box<CatalogTable>),
}

#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct CatalogTable {
    pub catalog: Catalog,
    pub database: String,
    pub name: String,
    /// Whether the entry's format overrides the catalog's.
    pub has_format: bool,
    pub(crate) access: Access,
}

impl CatalogTable {
    /// How the table's files are opened, once the catalog has said where they are.
    pub fn storage(&self, store: Store) -> Storage {
        self.access.to(store)
    }
}

/// What an entry of `files` says of opening its store, and the storage whose word counts otherwise.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Access {
    pub(crate) secret: Option<String>,
    pub(crate) config_map: Option<String>,
    pub(crate) options: Option<BTreeMap<String, String>>,
    pub(crate) lake: Option<Storage>,
}

impl Access {
    pub(crate) fn to(&self, store: Store) -> Storage {
        let lake = self.lake.as_ref().filter(|lake| lake.store.is_like(&store));
        Storage {
            store,
            secret: self.secret.clone().or_else(|| lake?.secret.clone()),
            config_map: self.config_map.clone().or_else(|| lake?.config_map.clone()),
            options: self
                .options
                .clone()
                .or_else(|| Some(lake?.options.clone()))
                .unwrap_or_default(),
        }
    }
}

impl Files {
    /// The Secrets that it needs besides the storage's.
    pub fn secrets(&self) -> impl Iterator<Item = &str> {
        let names = match &self.origin {
            Origin::Url(storage) => [&storage.secret, &None],
            Origin::Table(table) => [&table.access.secret, &table.catalog.secret],
        };
        names.into_iter().filter_map(Option::as_deref)
    }

    /// The same of ConfigMaps.
    pub fn config_maps(&self) -> impl Iterator<Item = &str> {
        let hadoop = match &self.origin {
            Origin::Url(storage) => &storage.config_map,
            Origin::Table(table) => &table.access.config_map,
        };
        hadoop
            .as_deref()
            .into_iter()
            .chain(self.thrift.as_ref().and_then(|own| own.config_map.as_deref()))
    }

    /// The format of a Delta or Hudi table.
    pub fn table_format(&self) -> Option<Format> {
        match self.format {
            FileFormat::Delta => Some(Format::Delta),
            FileFormat::Hudi => Some(Format::Hudi),
            _ => None,
        }
    }

    /// Whether its rows are changes to a table, marked in `_change_type`.
    pub fn gives_changes(&self) -> bool {
        self.table_format().is_some() && (self.is_incremental || self.view.since.is_some())
    }
}

/// Which of a Delta or Hudi table's rows are read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct View {
    pub as_of: Option<Moment>,
    /// Only the changes after it.
    pub since: Option<Moment>,
}
