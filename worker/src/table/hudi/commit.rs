//! A commit: its instant is announced, its files are placed, and one more file completes it.
//!
//! Hudi has no numbered slot to race for. We announce first and then look for other writers, and
//! give way to any. One that starts later sees our instant.

use std::collections::{BTreeSet, HashMap};

use hudi_core::config::table::TableTypeValue;
use hudi_core::metadata::commit::{HoodieCommitMetadata, HoodieWriteStat};
use hudi_core::metadata::compaction::{CompactionOperation, CompactionPlan};
use hudi_core::metadata::replace_commit::{
    HoodieReplaceCommitMetadata, HoodieRequestedReplaceMetadata,
};
use hudi_core::table::Table;
use lakelift_crds::spec::TableType;

use super::rows::{group, partition};
use super::{Hudi, PROPERTIES, avro, timeline};
use crate::ledger::{DataFile, Operation, Proposal};
use crate::storage::file_name;
use crate::table::schema;
use crate::{Result, internal};

/// In a commit's extra metadata, for the operations that Hudi would know as an overwrite.
pub(super) const OPERATION: &str = "lakelift.operation";

/// The instant's action before and after it completes, and its operation.
fn action(proposal: &Proposal) -> (&'static str, &'static str, &'static str) {
    let plain = match proposal.shape.table_type {
        TableType::CopyOnWrite => "commit",
        TableType::MergeOnRead => "deltacommit",
    };
    match proposal.operation {
        Operation::Merge => (plain, plain, "UPSERT"),
        Operation::Append => (plain, plain, "INSERT"),
        Operation::Replace if proposal.base.is_none() => (plain, plain, "INSERT"),
        Operation::Compact => ("compaction", "commit", "COMPACT"),
        _ => ("replacecommit", "replacecommit", "INSERT_OVERWRITE"),
    }
}

/// The instant in a file's name, if that is the name of a base file or a log.
pub(super) fn instant_of(path: &str) -> Option<&str> {
    let (instant, token) = match file_name(path).split('_').collect::<Vec<_>>()[..] {
        [group, rest, token] if group.starts_with('.') => (rest.split_once(".log.")?.0, token),
        [_, token, rest] => (rest.strip_suffix(".parquet")?, token),
        _ => return None,
    };
    let is_number = |text: &str| text.parse::<u64>().is_ok();
    (is_number(instant) && token.split('-').map(is_number).eq([true; 3])).then_some(instant)
}

impl Hudi {
    /// The instant's `requested` and `inflight` files.
    pub(super) fn announcements(&self, proposal: &Proposal) -> [String; 2] {
        let (version, (action, ..)) = (proposal.version, action(proposal));
        let inflight =
            if action == "commit" { "inflight".into() } else { format!("{action}.inflight") };
        [format!("{action}.requested"), inflight]
            .map(|end| self.in_timeline(&format!("{version}.{end}")))
    }

    fn completion(&self, proposal: &Proposal) -> String {
        let ended = timeline::after(proposal.version, proposal.time);
        self.in_timeline(&format!("{}_{ended}.{}", proposal.version, action(proposal).1))
    }

    /// Says whether the commit has landed already.
    pub(super) async fn announce(&self, proposal: &Proposal) -> Result<bool> {
        let (storage, timeline) = (&self.place.storage, self.timeline().await?);
        if timeline.done().any(|entry| entry.path == self.completion(proposal)) {
            return Ok(true);
        }
        // Other writers have archived that far, and would have rolled an unfinished instant back.
        if let Some(file) =
            proposal.files.first().filter(|_| timeline.starts_after(proposal.version))
            && storage.has(&file.path).await?
        {
            return Ok(true);
        }
        if proposal.base.is_none() && timeline.last_write().is_none() {
            self.create(proposal).await?;
        }
        let (action, _, operation) = action(proposal);
        let plan = match action {
            "replacecommit" => {
                HoodieRequestedReplaceMetadata::for_operation(operation).to_avro_bytes()
            }
            "compaction" => self.compaction_plan(proposal).to_avro_bytes(),
            _ => Ok(Vec::new()),
        };
        let [requested, inflight] = self.announcements(proposal);
        storage.create(&requested, plan.map_err(internal)?.into()).await?;
        storage.create(&inflight, Default::default()).await?;
        let partitions: BTreeSet<_> =
            proposal.files.iter().map(|file| partition(&self.place, &file.path)).collect();
        for partition in partitions {
            let path = format!("{partition}/.hoodie_partition_metadata");
            let depth = partition.split_terminator('/').count();
            let text = format!("commitTime={}\npartitionDepth={depth}\n", proposal.version);
            storage.create(&self.place.path(path.trim_start_matches('/')), text.into()).await?;
        }
        Ok(false)
    }

    /// With no metadata table, which would have to be committed along with each instant.
    async fn create(&self, proposal: &Proposal) -> Result<()> {
        let properties = self.place.path(PROPERTIES);
        if self.place.storage.has(&properties).await? {
            // An earlier try may have had another key.
            if super::shape_of(&self.table().await?, proposal.shape.columns.clone())
                == proposal.shape
            {
                return Ok(());
            }
            self.place.storage.delete(vec![properties]).await?;
        }
        let (shape, (url, settings)) =
            (&proposal.shape, self.place.storage.address(&self.place.folder)?);
        let table = Table::create(url)
            .with_table_name(avro::table_name(&self.place.folder))
            .with_table_type(match shape.table_type {
                TableType::CopyOnWrite => TableTypeValue::CopyOnWrite,
                TableType::MergeOnRead => TableTypeValue::MergeOnRead,
            })
            .with_record_key_fields(shape.key.clone())
            .with_partition_fields(shape.partition_by.clone())
            .with_metadata_table_enabled(false)
            .with_option("hoodie.table.timeline.timezone", "UTC")
            .with_option("hoodie.datasource.write.partitionpath.urlencode", "true");
        let table =
            settings.iter().fold(table, |own, (name, value)| own.with_storage_option(name, value));
        table.create().await.map(drop).map_err(|error| self.failure(error))
    }

    pub(super) async fn complete(&self, proposal: &Proposal) -> Result<bool> {
        let (metadata, path) = (self.record(proposal)?, self.completion(proposal));
        let timeline = self.timeline().await?;
        if timeline.last_write() == proposal.base && timeline.pending().eq([proposal.version]) {
            // If it is there with other bytes, a run that we replaced has said the same.
            return self.place.storage.create(&path, metadata.into()).await.map(|_| true);
        }
        Ok(timeline.done().any(|entry| entry.path == path))
    }

    /// The files of each part that the commit succeeds or removes, base file first.
    fn removed<'a>(&self, proposal: &'a Proposal) -> impl Iterator<Item = Vec<&'a str>> {
        proposal.removed.iter().map(|id| id.split('\n').collect())
    }

    fn compaction_plan(&self, proposal: &Proposal) -> CompactionPlan {
        let operation = |files: Vec<&str>| {
            let names = files.iter().map(|path| file_name(path).to_owned());
            let (logs, bases): (Vec<_>, Vec<_>) = names.partition(|name| name.starts_with('.'));
            CompactionOperation {
                base_instant_time: instant_of(files[0]).map(Into::into),
                delta_file_paths: Some(logs),
                data_file_path: bases.into_iter().next(),
                file_id: Some(group(files[0]).into()),
                partition_path: Some(partition(&self.place, &self.place.path(files[0])).into()),
                ..CompactionOperation::default()
            }
        };
        CompactionPlan {
            operations: Some(self.removed(proposal).map(operation).collect()),
            version: Some(CompactionPlan::LATEST_VERSION),
            preserve_hoodie_metadata: Some(false),
            ..CompactionPlan::default()
        }
    }

    fn record(&self, proposal: &Proposal) -> Result<Vec<u8>> {
        let before: HashMap<_, _> =
            self.removed(proposal).map(|own| (group(own[0]), own[0])).collect();
        let mut written = HashMap::<String, Vec<_>>::new();
        for file in &proposal.files {
            let partition = partition(&self.place, &file.path);
            let before = before.get(group(&file.path)).copied();
            written.entry(partition.into()).or_default().push(self.statistic(file, before));
        }
        let mut replaced = HashMap::<String, Vec<String>>::new();
        for (group, first) in &before {
            let partition = partition(&self.place, &self.place.path(first)).into();
            replaced.entry(partition).or_default().push((*group).into());
        }
        let fields = schema::from_text(&proposal.shape.columns)?;
        let mut extra =
            HashMap::from([("schema".into(), avro::schema(&self.place.folder, &fields)?)]);
        match proposal.operation {
            Operation::Restore(_) => extra.insert(OPERATION.into(), "RESTORE".into()),
            Operation::Combine => extra.insert(OPERATION.into(), "CLUSTER".into()),
            _ => None,
        };
        let (action, _, operation) = action(proposal);
        let commit = HoodieCommitMetadata {
            partition_to_write_stats: Some(written),
            compacted: Some(action == "compaction"),
            extra_metadata: Some(extra),
            version: Some(1),
            operation_type: Some(operation.into()),
            partition_to_replace_file_ids: None,
        };
        let bytes = match action {
            "replacecommit" => HoodieReplaceCommitMetadata {
                partition_to_write_stats: commit.partition_to_write_stats,
                compacted: commit.compacted,
                extra_metadata: commit.extra_metadata,
                version: commit.version,
                operation_type: commit.operation_type,
                partition_to_replace_file_ids: Some(replaced),
            }
            .to_avro_bytes(),
            _ => commit.to_avro_bytes(),
        };
        bytes.map_err(internal)
    }

    /// `before` is the first file of the slice that it follows or adds to.
    fn statistic(&self, file: &DataFile, before: Option<&str>) -> HoodieWriteStat {
        let (name, rows, bytes) = (file_name(&file.path), file.rows as i64, file.bytes as i64);
        let is_log = name.starts_with('.');
        HoodieWriteStat {
            file_id: Some(group(name).into()),
            path: Some(self.place.inner(&file.path).into()),
            partition_path: Some(partition(&self.place, &file.path).into()),
            prev_commit: Some(before.and_then(instant_of).unwrap_or("null").into()),
            base_file: before.filter(|_| is_log).map(|base| file_name(base).into()),
            log_files: is_log.then(|| vec![name.into()]),
            log_version: is_log.then_some(1),
            log_offset: is_log.then_some(0),
            num_writes: Some(rows),
            num_inserts: Some(if before.is_none() { rows } else { 0 }),
            num_update_writes: Some(if before.is_none() { 0 } else { rows }),
            num_deletes: Some(0),
            total_write_bytes: Some(bytes),
            file_size_in_bytes: Some(bytes),
            total_write_errors: Some(0),
            ..HoodieWriteStat::default()
        }
    }
}
