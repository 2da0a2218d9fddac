//! Keeps a catalog's tables equal to a step's published datasets.
//!
//! Every run compares and mends, so nothing is remembered but in the tables' own parameters, and a
//! run that is cut short or finds the catalog down is made good by the next.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use futures::{StreamExt, TryStreamExt};
use lakelift_crds::did_you_mean;
use lakelift_crds::location::Metastore as Kind;
use lakelift_crds::report::{DatasetReport, Failure, Reason};
use lakelift_crds::spec::Format;
use lakelift_crds::sql::DatasetName;
use lakelift_crds::task::{Catalog, Task};

use super::describe::{Description, table_name};
use super::{Column, Metastore, Partition, Permission, Table, persist};
use crate::engine::name_of;
use crate::files::Records;
use crate::ledger::{State, Unit, files};
use crate::output::hive;
use crate::storage::{Storage, folders};
use crate::table::{self, Snapshot};
use crate::{Context, Result, internal};

/// The URL of the step that a table is registered for. A table without it is never changed.
const STEP: &str = "lakelift.step";
const DATASET: &str = "lakelift.dataset";
const GRANTS: &str = "lakelift.grants";
/// The parameters that start so are ours to set, or describe rows that have since changed.
const OWN: [&str; 8] = [
    "lakelift.",
    "spark.sql.",
    "classification",
    "table_type",
    "numRows",
    "rawDataSize",
    "recordCount",
    "COLUMN_STATS_ACCURATE",
];
const AT_ONCE: usize = 8;

pub(crate) struct Registry<'a> {
    task: &'a Task,
    catalog: &'a Catalog,
    database: &'a str,
    storage: &'a Storage,
    context: &'a Context,
}

struct Dataset {
    name: DatasetName,
    folder: String,
    /// None for Delta and Hudi.
    units: Vec<Unit>,
}

impl<'a> Registry<'a> {
    pub(crate) fn new(
        task: &'a Task,
        catalog: &'a Catalog,
        storage: &'a Storage,
        context: &'a Context,
    ) -> Self {
        Self {
            task,
            catalog,
            database: catalog.database.as_deref().unwrap_or_default(),
            storage,
            context,
        }
    }

    /// The tables' names. It fails as a run would if one is someone else's.
    pub(crate) async fn preview(&self, datasets: &[DatasetName]) -> Result<Vec<String>> {
        let (metastore, mut names) = (super::open(self.catalog, self.context)?, Vec::new());
        self.check_names(datasets)?;
        for dataset in datasets {
            persist(async || self.ours(&*metastore, dataset).await).await?;
            names.push(self.qualified(dataset));
        }
        Ok(names)
    }

    /// Enters each dataset's table in its report.
    pub(crate) async fn register(
        &self,
        state: &State,
        reports: &mut [DatasetReport],
    ) -> Result<()> {
        let mut datasets = BTreeMap::new();
        let tables =
            state.tables.values().filter(|own| own.format.is_table() && own.version.is_some());
        let all = tables.map(|own| (&own.folder, &own.dataset, None));
        for (folder, name, unit) in all
            .chain(state.published_units().iter().map(|own| (&own.folder, &own.dataset, Some(own))))
        {
            let blank = || Dataset {
                name: name_of(folder, name),
                folder: folder.clone(),
                units: Vec::new(),
            };
            datasets
                .entry(self.storage.url(folder))
                .or_insert_with(blank)
                .units
                .extend(unit.cloned());
        }
        let all: Vec<_> = datasets.values().collect();
        let registered = async {
            let metastore = super::open(self.catalog, self.context)?;
            persist(async || self.mend_all(&*metastore, &all).await).await
        };
        registered.await.map_err(|own: Failure| {
            own.reason
                .because(format!("{own}. The data is published, and the next run registers it"))
        })?;
        for report in reports {
            report.catalog_table = datasets.get(&report.url).map(|own| self.qualified(&own.name));
        }
        Ok(())
    }

    fn qualified(&self, dataset: &DatasetName) -> String {
        format!("{}.{}", self.database, table_name(dataset))
    }

    fn check_names(&self, datasets: &[DatasetName]) -> Result<()> {
        let mut seen = BTreeMap::new();
        for dataset in datasets {
            if let Some(other) = seen.insert(table_name(dataset), dataset) {
                return Err(Reason::CatalogRefused.because(format!(
                    "`{other}` and `{dataset}` would both be {}. Dump one of them in another step",
                    self.qualified(dataset)
                )));
            }
        }
        let names: Vec<_> = datasets.iter().map(DatasetName::to_string).collect();
        let mut granted = self
            .catalog
            .grants
            .iter()
            .map(|grant| &grant.dataset)
            .filter(|own| own.first == self.task.name);
        match granted.find(|own| !datasets.contains(own)) {
            Some(unknown) => {
                let hint = did_you_mean(&unknown.to_string(), names.iter().map(String::as_str));
                Err(Reason::InvalidSpec
                    .because(format!("catalog.grants: there is no dataset `{unknown}`; {hint}")))
            }
            None => Ok(()),
        }
    }

    /// One table that is refused keeps no other from being registered.
    async fn mend_all(&self, metastore: &dyn Metastore, datasets: &[&Dataset]) -> Result<()> {
        self.check_names(&datasets.iter().map(|own| own.name.clone()).collect::<Vec<_>>())?;
        metastore.create_database(self.database).await?;
        let mend = async |dataset| match self.mend(metastore, dataset).await {
            Err(failure) if !failure.reason.is_transient() => Ok(Some(failure)),
            mended => mended.map(|()| None),
        };
        let refusals = futures::stream::iter(datasets.iter().copied()).map(mend).buffered(AT_ONCE);
        let refusals: Vec<_> = refusals.try_collect().await?;
        let wanted: HashSet<_> = datasets.iter().map(|own| table_name(&own.name)).collect();
        let start = table_name(&self.task.name.as_str().into());
        for name in metastore.names(self.database, &start).await? {
            if name.starts_with(&start)
                && !wanted.contains(&name)
                && let Some(table) = metastore.table(self.database, &name).await?
                && self.is_ours(&table)
            {
                metastore.remove(&table).await?;
            }
        }
        refusals.into_iter().flatten().next().map_or(Ok(()), Err)
    }

    /// A copy that someone made of our table has its parameters, but another name.
    fn is_ours(&self, table: &Table) -> bool {
        table.parameters.get(STEP) == Some(&self.storage.url(&self.task.name))
            && table
                .parameters
                .get(DATASET)
                .is_some_and(|own| table_name(&own.as_str().into()) == table.name)
    }

    async fn ours(
        &self,
        metastore: &dyn Metastore,
        dataset: &DatasetName,
    ) -> Result<Option<Table>> {
        match metastore.table(self.database, &table_name(dataset)).await? {
            Some(table) if !self.is_ours(&table) => Err(Reason::CatalogRefused.because(format!(
                "{} in {} is not this step's table, and is left as it is. Drop or rename it, or \
                 choose another catalog.database or step name",
                self.qualified(dataset),
                self.catalog.metastore
            ))),
            found => Ok(found),
        }
    }

    async fn mend(&self, metastore: &dyn Metastore, dataset: &Dataset) -> Result<()> {
        let (mut table, partitions) = self.wanted(dataset).await?;
        let permissions = self.permissions(&dataset.name, &table)?;
        if !permissions.is_empty() {
            table
                .parameters
                .insert(GRANTS.into(), serde_json::to_string(&permissions).map_err(internal)?);
        }
        match self.ours(metastore, &dataset.name).await? {
            None => metastore.create(&table).await?,
            Some(old) => {
                // A table lists a permission from before it is given until after it is taken back.
                let given = old
                    .parameters
                    .get(GRANTS)
                    .and_then(|own| serde_json::from_str::<Vec<_>>(own).ok());
                for permission in given.iter().flatten().filter(|own| !permissions.contains(own)) {
                    metastore.permit(&old, permission, false).await?;
                }
                keep_additions(&mut table, &old);
                // Only the columns of a table are passed on to its partitions.
                let can_stay = table.partition_by == old.partition_by
                    && table.layout.encoding() == old.layout.encoding();
                if !(can_stay && (is_same(&table, &old) || metastore.alter(&table).await?)) {
                    metastore.remove(&old).await?;
                    metastore.create(&table).await?;
                }
            }
        }
        if !table.partition_by.is_empty() {
            let there = metastore.partitions(&table).await?;
            let path_of = |location: &str| comparable(location, &table).to_owned();
            let lacking = |all: &[Partition], others: &[Partition]| {
                let others: HashSet<_> =
                    others.iter().map(|own| (&own.values, path_of(&own.location))).collect();
                all.iter()
                    .filter(|own| !others.contains(&(&own.values, path_of(&own.location))))
                    .cloned()
                    .collect::<Vec<_>>()
            };
            metastore.remove_partitions(&table, &lacking(&there, &partitions)).await?;
            metastore.add_partitions(&table, &lacking(&partitions, &there)).await?;
        }
        for permission in &permissions {
            metastore.permit(&table, permission, true).await?;
        }
        Ok(())
    }

    async fn wanted(&self, dataset: &Dataset) -> Result<(Table, Vec<Partition>)> {
        let (output, is_set_aside) = (&self.task.output, dataset.name.first != self.task.name);
        let partition_by = if is_set_aside { Vec::new() } else { output.partition_by.clone() };
        let table_type = output.table_type;
        let mut description = Description {
            format: Format::Parquet,
            table_type,
            idl: None,
            fields: Default::default(),
            partition_by,
        };
        let mut paths: Vec<_> = files(&dataset.units).map(|file| file.path.clone()).collect();
        let snapshot = match (output.format, files(&dataset.units).next()) {
            (Format::SequenceFile, Some(file)) if !is_set_aside => {
                let (first, meter) = ((&*file.path, file.bytes), &self.context.meter);
                let idl = Records::open(&self.task.name, self.storage, first, None, meter)
                    .await?
                    .decoder
                    .idl;
                let folded = dataset
                    .units
                    .iter()
                    .take(1)
                    .flat_map(|unit| &unit.partition_by)
                    .map(|own| own.field());
                // Of two fields with one name, the first is the partition column.
                description.fields =
                    folded.chain(idl.fields().map_err(internal)?.iter().cloned()).collect();
                description.idl = Some(idl);
                None
            }
            (_, Some(_)) => Snapshot::of_units(self.storage, &dataset.units).await?,
            (format, None) => {
                description.format = format;
                table::open(format, self.storage, &dataset.folder, self.context)?.latest().await?
            }
        };
        if let Some(snapshot) = snapshot {
            paths = snapshot.parts.iter().map(|part| part.path.clone()).collect();
            description.fields = snapshot.fields;
        }
        let mut table = description.table(self.location(&dataset.folder))?;
        (table.database, table.name) = (self.database.into(), table_name(&dataset.name));
        table.parameters.insert(STEP.into(), self.storage.url(&self.task.name));
        table.parameters.insert(DATASET.into(), dataset.name.to_string());
        let with_files: BTreeSet<_> =
            paths.iter().filter_map(|path| folders(path).last()).collect();
        let partition = |folder: &str| {
            let pairs = hive::pairs(&format!("{}/", folder.strip_prefix(&dataset.folder)?));
            let values: Vec<_> =
                pairs.into_iter().map(|(_, value)| value.unwrap_or(hive::NULL.into())).collect();
            (values.len() == table.partition_by.len())
                .then(|| Partition { values, location: self.location(folder) })
        };
        let partitions = with_files.into_iter().filter_map(partition).collect();
        Ok((table, partitions))
    }

    fn location(&self, folder: &str) -> String {
        match (&self.catalog.location, self.storage.url(folder), &self.catalog.metastore) {
            (Some(root), ..) => format!("{root}/{folder}"),
            (None, url, _) if url.starts_with('/') => format!("file:{url}"),
            (None, url, Kind::Hive(_)) if url.starts_with("s3:") => url.replacen("s3:", "s3a:", 1),
            (None, url, _) => url,
        }
    }

    fn permissions(&self, dataset: &DatasetName, table: &Table) -> Result<Vec<Permission>> {
        let known = table
            .layout
            .columns
            .iter()
            .chain(&table.partition_by)
            .map(|column| column.name.as_str());
        let column = |name: &String| match name.to_lowercase() {
            name if known.clone().any(|own| own == name) => Ok(name),
            _ => {
                let hint = did_you_mean(name, known.clone());
                Err(Reason::InvalidSpec
                    .because(format!("catalog.grants: `{dataset}` has no column `{name}`; {hint}")))
            }
        };
        let grants = self.catalog.grants.iter().filter(|grant| grant.dataset == *dataset);
        grants
            .map(|grant| {
                Ok(Permission {
                    principal: grant.principal.clone(),
                    columns: grant.columns.iter().map(column).collect::<Result<_>>()?,
                    exclude_columns: grant
                        .exclude_columns
                        .iter()
                        .map(column)
                        .collect::<Result<_>>()?,
                })
            })
            .collect()
    }
}

/// What people have added to our table stays: an owner, comments and parameters.
fn keep_additions(table: &mut Table, old: &Table) {
    let theirs =
        old.parameters.iter().filter(|(name, _)| !OWN.iter().any(|own| name.starts_with(own)));
    table.parameters.extend(theirs.map(|(name, value)| (name.clone(), value.clone())));
    (table.owner, table.description) = (old.owner.clone(), old.description.clone());
    let before: Vec<&Column> = old.layout.columns.iter().chain(&old.partition_by).collect();
    for column in table.layout.columns.iter_mut().chain(&mut table.partition_by) {
        column.comment =
            before.iter().find(|own| own.name == column.name).and_then(|own| own.comment.clone());
    }
}

/// Statistics that someone gathered are no reason for a change.
fn is_same(table: &Table, old: &Table) -> bool {
    let with_path = |own: &Table| super::Layout {
        location: comparable(&own.layout.location, table).into(),
        ..own.layout.clone()
    };
    with_path(table) == with_path(old)
        && table.parameters.iter().all(|(name, value)| old.parameters.get(name) == Some(value))
        && table.parameters.contains_key(GRANTS) == old.parameters.contains_key(GRANTS)
}

/// A metastore fills an empty authority in, so none is compared if the table's own is empty.
fn comparable<'a>(location: &'a str, wanted: &Table) -> &'a str {
    match location.split_once("://") {
        Some((_, rest)) if wanted.layout.location.contains(":///") => {
            &rest[rest.find('/').unwrap_or(0)..]
        }
        None if wanted.layout.location.contains(":///") => {
            location.split_once(':').map_or(location, |own| own.1)
        }
        _ => location,
    }
}
