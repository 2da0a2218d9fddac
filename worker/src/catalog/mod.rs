//! Catalogs: where published datasets are registered, and where `files` look tables up.
//!
//! Each kind is behind [`Metastore`]. What is registered, and whose a table is, is decided once, in
//! `register`.

mod describe;
mod glue;
mod hive;
mod lookup;
mod register;

use std::collections::BTreeMap;

use async_trait::async_trait;
use lakelift_crds::location;
use lakelift_crds::task::Catalog;
use serde::{Deserialize, Serialize};

use crate::{Context, Result};
pub(crate) use lookup::locate;
pub(crate) use register::Registry;

type Parameters = BTreeMap<String, String>;

/// As Hive and Glue both have it.
#[derive(Clone, Debug, Default, PartialEq)]
struct Table {
    database: String,
    name: String,
    kind: String,
    owner: String,
    description: String,
    layout: Layout,
    partition_by: Vec<Column>,
    parameters: Parameters,
}

/// A storage descriptor.
#[derive(Clone, Debug, Default, PartialEq)]
struct Layout {
    location: String,
    columns: Vec<Column>,
    input_format: String,
    output_format: String,
    serde: String,
    serde_parameters: Parameters,
}

impl Layout {
    /// All that says how its files are read, but for their columns.
    fn encoding(&self) -> [Option<&String>; 4] {
        let [class, protocol] = ["serialization.class", "serialization.format"]
            .map(|name| self.serde_parameters.get(name));
        [Some(&self.input_format), Some(&self.serde), class, protocol]
    }

    /// A partition has the table's, but for the table's own place.
    fn serde_parameters_at(&self, location: &str) -> Parameters {
        let mut all = self.serde_parameters.clone();
        all.retain(|name, _| name != "path" || location == self.location);
        all
    }
}

/// Its names are Glue's.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "PascalCase", default)]
struct Column {
    name: String,
    #[serde(rename = "Type")]
    kind: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    comment: Option<String>,
}

#[derive(Clone, Debug, PartialEq)]
struct Partition {
    values: Vec<String>,
    location: String,
}

/// The right to read columns. A table's parameters keep those that we gave.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Permission {
    principal: String,
    /// With none, all but the excluded.
    columns: Vec<String>,
    exclude_columns: Vec<String>,
}

/// No call deletes data, and each can be repeated.
#[async_trait]
trait Metastore: Send + Sync {
    async fn table(&self, database: &str, name: &str) -> Result<Option<Table>>;

    /// At least all that start so.
    async fn names(&self, database: &str, start: &str) -> Result<Vec<String>>;

    /// Does nothing if it is there.
    async fn create_database(&self, name: &str) -> Result<()>;

    async fn create(&self, table: &Table) -> Result<()>;

    /// Its partitions follow. `false` means that it cannot be changed so, only made anew.
    async fn alter(&self, table: &Table) -> Result<bool>;

    async fn remove(&self, table: &Table) -> Result<()>;

    async fn partitions(&self, table: &Table) -> Result<Vec<Partition>>;

    async fn add_partitions(&self, table: &Table, partitions: &[Partition]) -> Result<()>;

    async fn remove_partitions(&self, table: &Table, partitions: &[Partition]) -> Result<()>;

    /// Gives it, or else takes it back. Only Glue is ever asked.
    async fn permit(&self, _: &Table, _: &Permission, _is_given: bool) -> Result<()> {
        Ok(())
    }
}

/// Sends no request.
fn open(catalog: &Catalog, context: &Context) -> Result<Box<dyn Metastore>> {
    Ok(match &catalog.metastore {
        location::Metastore::Hive(servers) => Box::new(hive::Hive::new(servers)),
        location::Metastore::Glue(account) => Box::new(glue::Glue::new(catalog, account, context)?),
    })
}

/// Does work again if the catalog fails it in passing.
async fn persist<T>(mut work: impl AsyncFnMut() -> Result<T>) -> Result<T> {
    const TRIES: u32 = 4;
    for tries in 1..TRIES {
        match work().await {
            Err(failure) if failure.reason == lakelift_crds::report::Reason::CatalogUnavailable => {
                tokio::time::sleep(crate::backoff::backoff(tries + 1)).await;
            }
            done => return done,
        }
    }
    work().await
}
