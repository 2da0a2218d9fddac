//! Delta Lake. Its library replays the log and writes checkpoints, and the files are our own.

mod clean;
mod commit;
mod features;
mod statistics;

use std::sync::Arc;

use arrow_schema::{DataType, Field, FieldRef, Fields};
use async_trait::async_trait;
use delta_kernel::actions::deletion_vector::{DeletionVectorDescriptor, DeletionVectorStorageType};
use deltalake_core::kernel::{Add, EagerSnapshot, StorageType};
use deltalake_core::logstore::{LogStoreRef, StorageConfig, default_logstore};
use futures::FutureExt;
use jiff::Timestamp;
use object_store::prefix::PrefixStore;
use serde::Deserialize;
use serde_json::Value;

use super::{Commit, Log, Overlay, Part, Place, Plain, Snapshot, Style, schema};
use crate::ledger::{Names, Proposal, Shape};
use crate::{Result, internal};

const LOG: &str = "_delta_log";

pub(super) struct Delta(pub(super) Place);

/// A version as the log has it.
struct Replayed {
    log: LogStoreRef,
    inner: EagerSnapshot,
    protocol: Value,
    metadata: Value,
    /// With the id of each.
    adds: Vec<(String, Add)>,
}

/// A file in the log's folder that belongs to a version.
struct Entry {
    version: u64,
    /// What follows the number in its name.
    kind: String,
    path: String,
    time: Timestamp,
}

impl Entry {
    fn is_commit(&self) -> bool {
        self.kind == "json"
    }

    fn is_checkpoint(&self) -> bool {
        self.kind.starts_with("checkpoint.")
    }
}

impl Delta {
    async fn entries(&self) -> Result<Vec<Entry>> {
        let files = self.0.storage.children(&self.0.path(LOG)).await?;
        let entry = |file: object_store::ObjectMeta| {
            let (number, kind) = file.location.filename()?.split_once('.')?;
            let time = Timestamp::from_millisecond(file.last_modified.timestamp_millis()).ok()?;
            let (version, path) = (number.parse().ok()?, file.location.to_string());
            Some(Entry { version, kind: kind.into(), path, time })
        };
        Ok(files.into_iter().filter_map(entry).collect())
    }

    fn commit_path(&self, version: u64) -> String {
        self.0.path(&format!("{LOG}/{version:020}.json"))
    }

    /// The actions of one commit, each an object with one key.
    async fn actions(&self, version: u64) -> Result<Vec<Value>> {
        let text = self.0.storage.read(&self.commit_path(version)).await?.unwrap_or_default();
        let actions = serde_json::Deserializer::from_slice(&text).into_iter();
        actions.collect::<Result<_, _>>().map_err(|error| self.0.unreadable(error))
    }

    async fn replay(&self, version: u64) -> Result<Replayed> {
        let folder = object_store::path::Path::parse(&self.0.folder).map_err(internal)?;
        let objects = Arc::new(PrefixStore::new(self.0.storage.objects()?, folder));
        // Under this scheme the library sorts what it lists.
        let root = url::Url::parse("file:///").map_err(internal)?;
        let log = default_logstore(objects.clone(), objects, &root, &StorageConfig::default());
        let inner = match EagerSnapshot::try_new(&*log, Some(version)).await {
            Ok(inner) => inner,
            Err(error) => return Err(features::explain(&self.0, error)),
        };
        #[expect(deprecated, reason = "the library has no other way to a whole action")]
        let adds = inner.log_data().iter().map(|file| file.add_action()).collect::<Vec<_>>();
        let with_id = |add: Add| {
            let vector = add.deletion_vector.as_ref();
            let vector = vector.map(|own| format!(" {}@{:?}", own.path_or_inline_dv, own.offset));
            (format!("{}{}", add.path, vector.unwrap_or_default()), add)
        };
        Ok(Replayed {
            protocol: serde_json::to_value(inner.protocol()).map_err(internal)?,
            metadata: serde_json::to_value(inner.metadata()).map_err(internal)?,
            adds: adds.into_iter().map(with_id).collect(),
            log,
            inner,
        })
    }

    fn part(&self, snapshot: &Snapshot, log: &LogStoreRef, id: String, add: Add) -> Result<Part> {
        #[derive(Deserialize)]
        #[serde(rename_all = "camelCase")]
        struct Counted {
            num_records: u64,
        }
        let vector = add.deletion_vector.as_ref();
        if add.path.starts_with('/')
            || add.path.contains(":/")
            || vector.is_some_and(|own| own.storage_type == StorageType::AbsolutePath)
        {
            let feature = "files outside its folder, as a shallow clone does";
            return Err(self.0.unsupported(feature, "Read the table that they are in"));
        }
        let text = |name: &String| {
            let (place, _) = snapshot.fields.find(name)?;
            add.partition_values.get(snapshot.stored[place].name())?.clone()
        };
        let counted =
            add.stats.as_ref().and_then(|text| serde_json::from_str::<Counted>(text).ok());
        let deleted = vector.map_or(0, |own| own.cardinality as u64);
        Ok(Part {
            id,
            path: self.0.path(&add.path),
            bytes: add.size as u64,
            rows: counted.map(|own| own.num_records.saturating_sub(deleted)),
            values: snapshot.values(snapshot.shape.partition_by.iter().map(text))?,
            overlay: vector.map(|own| self.deletions(log, own)).transpose()?,
        })
    }

    fn vector(
        &self,
        own: &deltalake_core::kernel::DeletionVectorDescriptor,
    ) -> Result<DeletionVectorDescriptor> {
        let kind = match own.storage_type {
            StorageType::Inline => DeletionVectorStorageType::Inline,
            StorageType::UuidRelativePath => DeletionVectorStorageType::PersistedRelative,
            StorageType::AbsolutePath => DeletionVectorStorageType::PersistedAbsolute,
        };
        let (path, size) = (&own.path_or_inline_dv, own.size_in_bytes);
        DeletionVectorDescriptor::try_new(kind, path, own.offset, size, own.cardinality)
            .map_err(|error| self.0.unreadable(error))
    }

    fn deletions(
        &self,
        log: &LogStoreRef,
        own: &deltalake_core::kernel::DeletionVectorDescriptor,
    ) -> Result<Overlay> {
        let shared = (self.vector(own)?, log.clone(), self.0.clone());
        Ok(Overlay::Deleted(Arc::new(move || {
            let (vector, log, place) = shared.clone();
            let read = tokio::task::spawn_blocking(move || {
                let deleted = vector.read(log.engine(None).storage_handler(), log.root_url());
                deleted.map_err(|error| place.unreadable(error))
            });
            read.map(|read| read.map_err(internal)?).boxed()
        })))
    }
}

/// With column mapping, each field says what files call it.
fn as_stored(field: &FieldRef) -> FieldRef {
    let data_type = match field.data_type() {
        DataType::Struct(fields) => DataType::Struct(fields.iter().map(as_stored).collect()),
        DataType::List(item) => DataType::List(as_stored(item)),
        DataType::Map(entries, sorted) => DataType::Map(as_stored(entries), *sorted),
        other => other.clone(),
    };
    let name = field.metadata().get("delta.columnMapping.physicalName").unwrap_or(field.name());
    Arc::new(Field::new(name, data_type, field.is_nullable()))
}

#[async_trait]
impl Log for Delta {
    fn url(&self) -> String {
        self.0.url()
    }

    /// A commit's time is its file's, as Spark has it, and never before the last one's.
    async fn commits(&self) -> Result<Vec<Commit>> {
        let entries = self.entries().await?;
        let first = entries.iter().find(|entry| entry.version == 0 || entry.is_checkpoint());
        let first = first.map_or(u64::MAX, |entry| entry.version);
        let mut time = Timestamp::MIN;
        let commit = |entry: &Entry| {
            time = time.max(entry.time);
            Commit { version: entry.version, time, landed: time }
        };
        let commits = entries.iter().filter(|entry| entry.is_commit() && entry.version >= first);
        Ok(commits.map(commit).collect())
    }

    /// Once a table has `inCommitTimestamp`, each commit says its own time.
    async fn dated_commits(&self) -> Result<Vec<Commit>> {
        let mut commits = self.commits().await?;
        for commit in commits.iter_mut().rev() {
            let actions = self.actions(commit.version).await?;
            let stated =
                actions.first().and_then(|own| own["commitInfo"]["inCommitTimestamp"].as_i64());
            let Some(time) = stated.and_then(|own| Timestamp::from_millisecond(own).ok()) else {
                break;
            };
            commit.time = time;
        }
        Ok(commits)
    }

    async fn operation(&self, version: u64) -> Result<String> {
        let actions = self.actions(version).await?;
        let found = actions.iter().find_map(|action| action["commitInfo"]["operation"].as_str());
        Ok(found.unwrap_or_default().into())
    }

    async fn snapshot(&self, version: u64) -> Result<Snapshot> {
        let replayed = self.replay(version).await?;
        let is_mapped = features::check_reading(&self.0, &replayed)?;
        let written = replayed.inner.arrow_schema();
        let fields = schema::held(written.fields())?;
        let stored = match is_mapped {
            true => schema::held(&written.fields().iter().map(as_stored).collect::<Fields>())?,
            false => fields.clone(),
        };
        let shape = Shape {
            columns: schema::to_text(&fields)?,
            partition_by: replayed.inner.metadata().partition_columns().to_vec(),
            ..Shape::default()
        };
        let obstacle = features::check_writing(&self.0, &replayed).err();
        let mut snapshot = Snapshot {
            version,
            stored,
            obstacle,
            ..Snapshot::empty(self.0.clone(), fields, shape)
        };
        let part = |(id, add)| self.part(&snapshot, &replayed.log, id, add);
        snapshot.parts = replayed.adds.into_iter().map(part).collect::<Result<_>>()?;
        snapshot.parts.sort_by(|a, b| a.id.cmp(&b.id));
        Ok(snapshot)
    }

    async fn next_version(&self, base: Option<u64>) -> Result<u64> {
        Ok(base.map_or(0, |base| base + 1))
    }

    fn style(&self, shape: &Shape, _: u64, names: Names) -> Result<Arc<dyn Style>> {
        Ok(Arc::new(Plain::new(shape, names)?))
    }

    async fn begin(&self, proposal: &Proposal) -> Result<bool> {
        self.has_landed(proposal).await
    }

    async fn commit(&self, proposal: &Proposal) -> Result<bool> {
        self.try_commit(proposal).await
    }

    async fn clean(&self, oldest: u64) -> Result<()> {
        self.clean_before(oldest).await
    }
}
