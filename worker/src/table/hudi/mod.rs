//! Apache Hudi. Its library finds file slices, merges logs and encodes the timeline's records.
//!
//! Its own writer holds a commit's rows in memory, and needs two commits to upsert and delete. So
//! the files are ours, and so is the order in which they appear.

mod avro;
mod clean;
mod commit;
mod rows;
mod timeline;

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use async_trait::async_trait;
use futures::{StreamExt, TryStreamExt};
use hudi_core::error::CoreError;
use hudi_core::file_group::file_slice::FileSlice;
use hudi_core::file_group::reader::FileGroupReader;
use hudi_core::table::{ReadOptions, Table};
use lakelift_crds::report::{Failure, Reason};
use lakelift_crds::spec::TableType;
use serde_json::Value;

use super::{Commit, Log, Overlay, Part, Place, Snapshot, Style, schema};
use crate::ledger::{Names, Proposal, Shape};
use crate::output::hive;
use crate::{Result, internal, lock};

const OWN: &str = ".hoodie";
const PROPERTIES: &str = ".hoodie/hoodie.properties";

#[derive(Clone)]
pub(super) struct Hudi {
    pub(super) place: Place,
    /// What the logs of one file may take, as they are merged.
    pub(super) log_memory: u64,
    /// As it was last opened. That takes a new client and several requests.
    pub(super) opened: Arc<Mutex<Option<Table>>>,
}

fn property<'a>(table: &'a Table, name: &str) -> &'a str {
    table.hudi_configs.get_raw(format!("hoodie.{name}")).unwrap_or_default().trim()
}

fn shape_of(table: &Table, columns: String) -> Shape {
    let names = |name| property(table, name).split_terminator(',').map(Into::into).collect();
    Shape {
        columns,
        partition_by: names("table.partition.fields"),
        key: names("table.recordkey.fields"),
        table_type: if table.is_mor() { TableType::MergeOnRead } else { TableType::CopyOnWrite },
    }
}

impl Hudi {
    async fn table(&self) -> Result<Table> {
        let (url, settings) = self.place.storage.address(&self.place.folder)?;
        let memory = ("hoodie.memory.merge.max.size".to_owned(), self.log_memory.to_string());
        let options: Vec<_> = settings.iter().cloned().chain([memory]).collect();
        let table = Table::new_with_options(&url, options).await.map_err(|e| self.failure(e))?;
        let is = |name, value: &str| property(&table, name).eq_ignore_ascii_case(value);
        let is_set = |name| !property(&table, name).is_empty();
        let refused = [
            (is_set("bootstrap.base.path"), "bootstrapped files"),
            (
                is_set("table.base.file.format") && !is("table.base.file.format", "parquet"),
                "base files that are not Parquet",
            ),
            (is("table.multiple.base.file.formats.enable", "true"), "several base file formats"),
            (table.is_mor() && is("record.merge.mode", "custom"), "the merge mode CUSTOM"),
            (table.is_mor() && is_set("table.partial.update.mode"), "a partial update mode"),
        ];
        match refused.into_iter().find(|(is_used, _)| *is_used) {
            Some((_, feature)) => Err(self.place.unsupported(feature, "Read a copy without that")),
            None => Ok(lock(&self.opened).insert(table).clone()),
        }
    }

    /// The table as it was at a version, so that its columns are those of then too.
    async fn table_at(&self, version: u64) -> Result<Table> {
        let has_it = |table: &Table| {
            table
                .timeline
                .completed_commits
                .iter()
                .any(|own| timeline::number(&own.timestamp) == version)
        };
        let known = lock(&self.opened).clone().filter(has_it);
        let mut table = match known {
            Some(table) => table,
            None => self.table().await?,
        };
        table.timeline.completed_commits.retain(|own| timeline::number(&own.timestamp) <= version);
        Ok(table)
    }

    /// What the last commit says of itself.
    async fn metadata(&self, table: &Table) -> Result<Value> {
        let last = table.timeline.completed_commits.last().ok_or_else(|| internal("no commit"))?;
        let text = table.timeline.get_instant_metadata_in_json(last).await;
        let text = text.map_err(|error| self.failure(error))?;
        serde_json::from_str(&text).map_err(|error| self.place.unreadable(error))
    }

    async fn slices(&self, table: &Table) -> Result<Vec<FileSlice>> {
        table.get_file_slices(&ReadOptions::new()).await.map_err(|error| self.failure(error))
    }

    /// The paths of a slice's base file and logs, with their sizes.
    fn files_of(&self, slice: &FileSlice) -> Vec<(String, u64)> {
        let base = slice.base_file.iter().map(|own| (own.file_name(), &own.file_metadata));
        let logs = slice.log_files.iter().map(|own| (own.file_name(), &own.file_metadata));
        let file =
            |(name, known): (String, &Option<hudi_core::storage::file_metadata::FileMetadata>)| {
                let inner = format!("{}/{name}", slice.partition_path);
                (
                    self.place.path(inner.trim_start_matches('/')),
                    known.as_ref().map_or(0, |own| own.size),
                )
            };
        base.chain(logs).map(file).collect()
    }

    fn part(
        &self,
        snapshot: &Snapshot,
        slice: FileSlice,
        reader: &FileGroupReader,
    ) -> Result<Part> {
        let files = self.files_of(&slice);
        let (path, size) = files.first().cloned().ok_or_else(|| internal("a slice is empty"))?;
        let bytes = if slice.base_file.is_some() { size } else { 0 };
        let folders = hive::pairs(self.place.inner(&path)).into_iter().map(|(_, value)| value);
        // Only a writer needs these, and the folders of our own tables give them.
        let values = snapshot.values(folders).unwrap_or_default();
        let overlay = slice.has_log_file().then(|| Overlay::Logs {
            versions: slice.log_files.iter().map(|log| timeline::number(&log.timestamp)).collect(),
            bytes: files.iter().map(|(_, size)| size).sum::<u64>() - bytes,
            rows: {
                let shared = (self.clone(), reader.clone(), slice);
                Arc::new(move |names, batch_rows| {
                    let (hudi, reader, slice) = shared.clone();
                    let rows = async move {
                        let options = ReadOptions::new().with_batch_size(batch_rows)?;
                        reader.read_file_slice_stream(&slice, &options.with_projection(names)).await
                    };
                    futures::stream::once(rows)
                        .try_flatten()
                        .map_err(move |e| hudi.failure(e))
                        .boxed()
                })
            },
        });
        let id =
            files.iter().map(|(path, _)| self.place.inner(path)).collect::<Vec<_>>().join("\n");
        Ok(Part { id, path, bytes, rows: None, values, overlay })
    }

    fn failure(&self, error: CoreError) -> Failure {
        match &error {
            CoreError::Unsupported(text) if text.contains("needs to spill") => Reason::OutOfMemory
                .because(format!(
                    "the logs of a file of {} do not fit in memory. Compact the table, or raise \
                     executors.memory",
                    self.url()
                )),
            CoreError::Unsupported(text) => self
                .place
                .unsupported(&format!("a Hudi feature ({text})"), "Read a copy without it"),
            _ => self.place.unreadable(error),
        }
    }

    /// Why we cannot commit to the table now, if we cannot.
    async fn obstacle(&self, table: &Table) -> Result<Option<Failure>> {
        let in_the_way = [
            (!property(table, "table.metadata.partitions").is_empty(), "a metadata table"),
            (property(table, "table.version") != "9", "another table version than 9"),
        ];
        if let Some((_, feature)) = in_the_way.into_iter().find(|(is_used, _)| *is_used) {
            let mend = "It can read the table, but not write to it. Let other writers set \
                        hoodie.metadata.enable=false and hoodie.write.table.version=9";
            return Ok(Some(self.place.unsupported(feature, mend)));
        }
        Ok(self.timeline().await?.pending().next().map(|version| {
            Reason::TableConflict.because(format!(
                "another writer's instant {version} on {} is unfinished. Let it end, or roll it back",
                self.url()
            ))
        }))
    }
}

#[async_trait]
impl Log for Hudi {
    fn url(&self) -> String {
        self.place.url()
    }

    async fn commits(&self) -> Result<Vec<Commit>> {
        if !self.place.storage.has(&self.place.path(PROPERTIES)).await? {
            return Ok(Vec::new());
        }
        let (table, mut commits) = (self.table().await?, Vec::new());
        let timeline = self.timeline().await?;
        let landed: HashMap<_, _> = timeline.done().map(|own| (own.version, own.written)).collect();
        for own in &table.timeline.completed_commits {
            let version = timeline::number(&own.timestamp);
            let time = jiff::Timestamp::from_millisecond(own.epoch_millis).map_err(internal)?;
            commits.push(Commit {
                version,
                time,
                landed: landed.get(&version).copied().unwrap_or(time),
            });
        }
        let (floor, newest) = (self.floor(&timeline).await?, commits.last().map(|own| own.version));
        commits.retain(|commit| commit.version >= floor || Some(commit.version) == newest);
        Ok(commits)
    }

    async fn operation(&self, version: u64) -> Result<String> {
        let metadata = self.metadata(&self.table_at(version).await?).await?;
        let named = metadata["extraMetadata"][commit::OPERATION].as_str();
        Ok(named.or(metadata["operationType"].as_str()).unwrap_or_default().into())
    }

    async fn snapshot(&self, version: u64) -> Result<Snapshot> {
        let table = self.table_at(version).await?;
        if !self.metadata(&table).await?["extraMetadata"]["latest_schema"].is_null() {
            let feature = "schema on read (hoodie.schema.on.read.enable)";
            return Err(self.place.unsupported(feature, "Read a copy without that"));
        }
        let schema = table.get_schema().await.map_err(|error| self.failure(error))?;
        let fields = schema::held(schema.fields())?;
        let shape = shape_of(&table, schema::to_text(&fields)?);
        let mut snapshot = Snapshot {
            version,
            is_folded: false,
            obstacle: self.obstacle(&table).await?,
            ..Snapshot::empty(self.place.clone(), fields, shape)
        };
        let (options, none) = (ReadOptions::new(), Vec::<(String, String)>::new());
        let reader = table.create_file_group_reader_with_options(Some(&options), none).await;
        let reader = reader.map_err(|error| self.failure(error))?;
        let part = |slice| self.part(&snapshot, slice, &reader);
        snapshot.parts = self.slices(&table).await?.into_iter().map(part).collect::<Result<_>>()?;
        snapshot.parts.sort_by(|a, b| a.id.cmp(&b.id));
        Ok(snapshot)
    }

    async fn next_version(&self, _: Option<u64>) -> Result<u64> {
        Ok(self.timeline().await?.next())
    }

    fn style(&self, shape: &Shape, version: u64, names: Names) -> Result<Arc<dyn Style>> {
        Ok(Arc::new(rows::Stamper::new(self.place.clone(), shape, version, names)?))
    }

    async fn begin(&self, proposal: &Proposal) -> Result<bool> {
        self.announce(proposal).await
    }

    async fn commit(&self, proposal: &Proposal) -> Result<bool> {
        self.complete(proposal).await
    }

    fn traces(&self, proposal: &Proposal) -> Vec<String> {
        self.announcements(proposal).into()
    }

    async fn clean(&self, oldest: u64) -> Result<()> {
        self.clean_before(oldest).await
    }
}
