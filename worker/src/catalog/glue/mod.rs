//! AWS Glue's Data Catalog, and permissions on it through Lake Formation.

mod api;

use async_trait::async_trait;
use lakelift_crds::task::Catalog;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::{Layout, Metastore, Partition, Permission, Table};
use crate::{Context, Result};
use api::{Api, Service};

const NOT_FOUND: &str = "EntityNotFound";
const EXISTS: &str = "AlreadyExists";
/// The API's limits on one request.
const MOST_WRITTEN: usize = 100;
const MOST_DELETED: usize = 25;

pub(super) struct Glue(Api);

impl Glue {
    pub(super) fn new(
        catalog: &Catalog,
        account: &Option<String>,
        context: &Context,
    ) -> Result<Self> {
        Api::new(catalog, account, context).map(Self)
    }

    async fn call(&self, action: &str, body: Value, expected: &[&str]) -> Result<Option<Value>> {
        self.0.call(Service::Glue, action, body, expected).await
    }

    /// The items of one list, over all pages.
    async fn pages(&self, action: &str, mut body: Value, list: &str) -> Result<Vec<Value>> {
        let mut all = Vec::new();
        loop {
            let page = self.call(action, body.clone(), &[]).await?.unwrap_or_default();
            all.extend(read::<Vec<Value>>(&page[list]));
            match page["NextToken"].as_str() {
                Some(token) if !token.is_empty() && body["NextToken"] != token => {
                    body["NextToken"] = token.into()
                }
                _ => return Ok(all),
            }
        }
    }

    /// Such a call succeeds as a whole, and lists the entries that failed.
    async fn batch(
        &self,
        action: &str,
        table: &Table,
        (list, entries): (&str, Value),
        expected: &str,
    ) -> Result<()> {
        let body = json!({"DatabaseName": table.database, "TableName": table.name, list: entries});
        let errors: Vec<Value> =
            read(&self.call(action, body, &[]).await?.unwrap_or_default()["Errors"]);
        let mut errors = errors.iter().map(|own| {
            ["ErrorCode", "ErrorMessage"].map(|name| read::<String>(&own["ErrorDetail"][name]))
        });
        errors
            .find(|[code, _]| !code.contains(expected))
            .map_or(Ok(()), |[code, words]| Err(api::failure(action, &code, &words, false)))
    }
}

/// What is absent is empty.
fn read<T: DeserializeOwned + Default>(value: &Value) -> T {
    T::deserialize(value).unwrap_or_default()
}

fn descriptor(layout: &Layout, location: &str) -> Value {
    json!({
        "Columns": layout.columns,
        "Location": location,
        "InputFormat": layout.input_format,
        "OutputFormat": layout.output_format,
        "Compressed": false,
        "NumberOfBuckets": -1,
        "SerdeInfo": {"SerializationLibrary": layout.serde, "Parameters": layout.serde_parameters_at(location)},
    })
}

fn definition(table: &Table) -> Value {
    let mut input = json!({
        "Name": table.name,
        "TableType": table.kind,
        "StorageDescriptor": descriptor(&table.layout, &table.layout.location),
        "PartitionKeys": table.partition_by,
        "Parameters": table.parameters,
    });
    for (name, text) in [("Owner", &table.owner), ("Description", &table.description)] {
        if !text.is_empty() {
            input[name] = text.as_str().into();
        }
    }
    json!({"DatabaseName": table.database, "TableInput": input})
}

fn partition(table: &Table, Partition { values, location }: &Partition) -> Value {
    json!({"Values": values, "StorageDescriptor": descriptor(&table.layout, location)})
}

#[async_trait]
impl Metastore for Glue {
    async fn table(&self, database: &str, name: &str) -> Result<Option<Table>> {
        let found = self
            .call("GetTable", json!({"DatabaseName": database, "Name": name}), &[NOT_FOUND])
            .await?;
        Ok(found.map(|found| {
            let (table, layout) = (&found["Table"], &found["Table"]["StorageDescriptor"]);
            Table {
                database: database.into(),
                name: name.into(),
                kind: read(&table["TableType"]),
                owner: read(&table["Owner"]),
                description: read(&table["Description"]),
                partition_by: read(&table["PartitionKeys"]),
                parameters: read(&table["Parameters"]),
                layout: Layout {
                    location: read(&layout["Location"]),
                    columns: read(&layout["Columns"]),
                    input_format: read(&layout["InputFormat"]),
                    output_format: read(&layout["OutputFormat"]),
                    serde: read(&layout["SerdeInfo"]["SerializationLibrary"]),
                    serde_parameters: read(&layout["SerdeInfo"]["Parameters"]),
                },
            }
        }))
    }

    async fn names(&self, database: &str, start: &str) -> Result<Vec<String>> {
        let body = json!({"DatabaseName": database, "Expression": format!("{start}.*")});
        Ok(self
            .pages("GetTables", body, "TableList")
            .await?
            .iter()
            .map(|table| read(&table["Name"]))
            .collect())
    }

    async fn create_database(&self, name: &str) -> Result<()> {
        if self.call("GetDatabase", json!({"Name": name}), &[NOT_FOUND]).await?.is_none() {
            self.call("CreateDatabase", json!({"DatabaseInput": {"Name": name}}), &[EXISTS])
                .await?;
        }
        Ok(())
    }

    async fn create(&self, table: &Table) -> Result<()> {
        self.call("CreateTable", definition(table), &[]).await.map(drop)
    }

    /// The partitions come first, so that a run that is cut short finds the table still unlike.
    async fn alter(&self, table: &Table) -> Result<bool> {
        let partitions =
            if table.partition_by.is_empty() { Vec::new() } else { self.partitions(table).await? };
        for partitions in partitions.chunks(MOST_WRITTEN) {
            let entry = |own: &Partition| json!({"PartitionValueList": own.values, "PartitionInput": partition(table, own)});
            self.batch(
                "BatchUpdatePartition",
                table,
                ("Entries", partitions.iter().map(entry).collect()),
                NOT_FOUND,
            )
            .await?;
        }
        self.call("UpdateTable", definition(table), &[]).await.map(|_| true)
    }

    /// Glue would delete the partitions only later, and a new table of that name could find them.
    async fn remove(&self, table: &Table) -> Result<()> {
        if !table.partition_by.is_empty() {
            self.remove_partitions(table, &self.partitions(table).await?).await?;
        }
        let body = json!({"DatabaseName": table.database, "Name": table.name});
        self.call("DeleteTable", body, &[NOT_FOUND]).await.map(drop)
    }

    async fn partitions(&self, table: &Table) -> Result<Vec<Partition>> {
        let body = json!({"DatabaseName": table.database, "TableName": table.name, "ExcludeColumnSchema": true, "MaxResults": 1000});
        let partition = |own: &Value| Partition {
            values: read(&own["Values"]),
            location: read(&own["StorageDescriptor"]["Location"]),
        };
        Ok(self.pages("GetPartitions", body, "Partitions").await?.iter().map(partition).collect())
    }

    async fn add_partitions(&self, table: &Table, partitions: &[Partition]) -> Result<()> {
        for partitions in partitions.chunks(MOST_WRITTEN) {
            let entries = partitions.iter().map(|own| partition(table, own)).collect();
            self.batch("BatchCreatePartition", table, ("PartitionInputList", entries), EXISTS)
                .await?;
        }
        Ok(())
    }

    async fn remove_partitions(&self, table: &Table, partitions: &[Partition]) -> Result<()> {
        for partitions in partitions.chunks(MOST_DELETED) {
            let entries = partitions.iter().map(|own| json!({"Values": own.values})).collect();
            self.batch("BatchDeletePartition", table, ("PartitionsToDelete", entries), NOT_FOUND)
                .await?;
        }
        Ok(())
    }

    async fn permit(&self, table: &Table, permission: &Permission, is_given: bool) -> Result<()> {
        let mut resource = json!({"DatabaseName": table.database, "Name": table.name});
        match (&permission.columns[..], &permission.exclude_columns[..]) {
            ([], []) => resource["ColumnWildcard"] = json!({}),
            ([], excluded) => resource["ColumnWildcard"] = json!({"ExcludedColumnNames": excluded}),
            (columns, _) => resource["ColumnNames"] = json!(columns),
        }
        if let Some(account) = self.0.account() {
            resource["CatalogId"] = account.into();
        }
        let body = json!({
            "Principal": {"DataLakePrincipalIdentifier": permission.principal},
            "Resource": {"TableWithColumns": resource},
            "Permissions": ["SELECT"],
        });
        let (action, expected) = match is_given {
            true => ("GrantPermissions", &[][..]),
            false => (
                "RevokePermissions",
                &["No permissions revoked", "Invalid principal", NOT_FOUND][..],
            ),
        };
        self.0.call(Service::LakeFormation, action, body, expected).await.map(drop)
    }
}
