//! Finds the files of a catalog's table.

use lakelift_crds::ValueType;
use lakelift_crds::location::Store;
use lakelift_crds::report::Reason;
use lakelift_crds::spec::FileFormat;
use lakelift_crds::task::{CatalogTable, Files, Origin};

use super::{Table, persist};
use crate::files::{Located, Partition};
use crate::output::hive;
use crate::{Context, Result};

pub(crate) async fn locate(spec: &Files, context: &Context) -> Result<Located> {
    match &spec.origin {
        Origin::Url(location) => Ok(Located {
            spec: spec.clone(),
            location: location.clone(),
            partitions: None,
            is_url: true,
        }),
        Origin::Table(table) => persist(async || look_up(spec.clone(), table, context).await)
            .await
            .map_err(|own| own.reason.because(format!("files `{}`: {own}", spec.name))),
    }
}

async fn look_up(mut spec: Files, named: &CatalogTable, context: &Context) -> Result<Located> {
    let CatalogTable { catalog, database, name, .. } = named;
    let refuse =
        |fault: String| Reason::InputUnreadable.because(format!("{database}.{name} {fault}"));
    let metastore = super::open(catalog, context)?;
    let Some(table) = metastore.table(database, name).await? else {
        let known = metastore.names(database, "").await.unwrap_or_default();
        let hint = lakelift_crds::did_you_mean(name, known.iter().map(String::as_str));
        return Err(refuse(format!("is not in {}; {hint}", catalog.metastore)));
    };
    let found = format(&table).map_err(refuse)?;
    if !named.has_format {
        spec.format = found.ok_or_else(|| {
            refuse(format!(
                "is stored with {}. If it is CSV or JSON, give its `format`",
                table.layout.serde
            ))
        })?;
    }
    let store = |url: &str| {
        let is_folder = url.starts_with("file:");
        let path = url.trim_start_matches("file:").trim_start_matches('/');
        // A catalog's locations are not percent-encoded.
        let store = if is_folder { Ok(Store::Folder(format!("/{path}"))) } else { url.parse() };
        store.map_err(|fault| refuse(format!("is at {url}, but {fault}")))
    };
    // Spark keeps the true place of some tables here.
    let path = table.layout.serde_parameters.get("path").filter(|_| spec.table_format().is_some());
    let mut root = store(path.unwrap_or(&table.layout.location))?;
    let mut partitions = None;
    if spec.table_format().is_none() && !table.partition_by.is_empty() {
        *root.path_mut() =
            if matches!(root, Store::Folder(_)) { "/".into() } else { String::new() };
        let mut all = Vec::new();
        for partition in metastore.partitions(&table).await? {
            let mut own = store(&partition.location)?;
            let folder = std::mem::replace(own.path_mut(), root.path_mut().clone());
            if own != root || partition.values.len() != table.partition_by.len() {
                return Err(refuse(format!(
                    "has a partition in another store, at {}. Read each by its url",
                    partition.location
                )));
            }
            let values =
                partition.values.into_iter().map(|value| (value != hive::NULL).then_some(value));
            all.push(Partition {
                values: values.collect(),
                folder: folder.trim_matches('/').into(),
            });
        }
        for column in &table.partition_by {
            let kind =
                column.kind.replace("tinyint", "smallint").parse().unwrap_or(ValueType::String);
            spec.column_types.entry(column.name.clone()).or_insert(kind);
        }
        partitions =
            Some((table.partition_by.iter().map(|column| column.name.clone()).collect(), all));
    }
    if spec.format == FileFormat::Hudi && matches!(root, Store::Hdfs { .. }) {
        return Err(refuse("is a Hudi table on HDFS, which Hudi's library cannot reach".into()));
    }
    Ok(Located { spec, location: named.storage(root), partitions, is_url: false })
}

/// None if the entry must say. It refuses a table whose rows are not simply those of its files.
fn format(table: &Table) -> Result<Option<FileFormat>, String> {
    let says = |name: &str, word: &str| {
        table.parameters.get(name).is_some_and(|own| own.eq_ignore_ascii_case(word))
    };
    let is = |word: &str| says("table_type", word) || says("spark.sql.sources.provider", word);
    let (input, serde) = (&table.layout.input_format, &table.layout.serde);
    let unsupported = |what: &str| Err(format!("is {what}, which Lakelift does not read"));
    match () {
        () if table.kind.contains("VIEW") => unsupported("a view"),
        () if is("iceberg") => unsupported("an Iceberg table"),
        () if says("transactional", "true") => unsupported("a transactional table"),
        () if says("projection.enabled", "true") => {
            unsupported("a table with projected partitions")
        }
        () if input.contains("Symlink") => unsupported("a table of symlink manifests"),
        () if is("delta") => Ok(Some(FileFormat::Delta)),
        () if is("hudi") || input.contains("Hoodie") => Ok(Some(FileFormat::Hudi)),
        () if is("parquet") || serde.contains("Parquet") => Ok(Some(FileFormat::Parquet)),
        () if input.contains("SequenceFile") && serde.contains("Thrift") => {
            Ok(Some(FileFormat::SequenceFile))
        }
        () => Ok(None),
    }
}
