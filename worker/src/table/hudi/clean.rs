//! Deletes the file slices that only old versions need.
//!
//! Hudi finds a version's files by listing, so a cleaned version would look like a smaller table.
//! A `clean` instant comes first, and tells every reader from which version on the table is whole.

use std::collections::HashSet;

use apache_avro::{Reader, Schema, Writer};
use serde_json::{Value, json};

use super::commit::instant_of;
use super::{Hudi, OWN, timeline};
use crate::{Result, internal};

const EARLIEST: &str = "earliestCommitToRetain";

impl Hudi {
    /// Versions before this one have lost files.
    pub(super) async fn floor(&self, timeline: &timeline::Timeline) -> Result<u64> {
        let Some(clean) = timeline.done().rfind(|entry| entry.kind == "clean") else {
            return Ok(0);
        };
        let bytes = self.place.storage.read(&clean.path).await?.unwrap_or_default();
        let record = Reader::new(&bytes[..]).ok().and_then(|mut records| records.next()?.ok());
        let record = record.and_then(|record| Value::try_from(record).ok()).unwrap_or_default();
        // A cleaner that keeps so many versions of each file promises no instant before its own.
        let earliest = record[EARLIEST].as_str().filter(|text| !text.is_empty());
        Ok(earliest.map_or(clean.version, timeline::number))
    }

    pub(super) async fn clean_before(&self, oldest: u64) -> Result<()> {
        let (storage, timeline) = (&self.place.storage, self.timeline().await?);
        let saved = timeline.done().filter(|entry| entry.kind == "savepoint");
        let oldest =
            saved.map(|entry| entry.version).chain(timeline.pending()).fold(oldest, u64::min);
        let slices = self.slices(&self.table_at(oldest).await?).await?;
        let needed: HashSet<_> =
            slices.iter().flat_map(|slice| self.files_of(slice)).map(|(path, _)| path).collect();
        let is_needless = |path: &String| {
            !self.place.inner(path).starts_with(OWN)
                && instant_of(path).is_some_and(|own| timeline::number(own) <= oldest)
                && !needed.contains(path)
        };
        let present = storage.list(&self.place.folder).await?.into_iter().map(|(path, _)| path);
        let needless: Vec<_> = present.filter(is_needless).collect();
        let has_older =
            timeline.done().any(|own| own.version < oldest && own.kind.ends_with("commit"));
        if has_older && self.floor(&timeline).await? < oldest {
            let (version, last) = (timeline.next(), timeline.last_write().unwrap_or(oldest));
            let (plan, record) = records(version, oldest, last, needless.len())?;
            let ended = timeline::after(version, jiff::Timestamp::now());
            // Completed first, so that a crash leaves no unfinished clean for others to take up.
            storage
                .create(&self.in_timeline(&format!("{version}_{ended}.clean")), record.into())
                .await?;
            storage
                .create(&self.in_timeline(&format!("{version}.clean.requested")), plan.into())
                .await?;
        }
        storage.delete(needless).await
    }
}

/// A clean's plan and record, with the fields for which Hudi's own schemas have no default.
fn records(version: u64, oldest: u64, last: u64, files: usize) -> Result<(Vec<u8>, Vec<u8>)> {
    let (text, texts) = (json!("string"), json!({"type": "array", "items": "string"}));
    let by_partition = record_type(
        "HoodieCleanPartitionMetadata",
        &[
            ("partitionPath", &text),
            ("policy", &text),
            ("deletePathPatterns", &texts),
            ("successDeleteFiles", &texts),
            ("failedDeleteFiles", &texts),
        ],
    );
    let last = ("lastCompletedCommitTimestamp", text.clone(), json!(last.to_string()));
    let plan = [last.clone(), ("policy", text.clone(), json!("KEEP_LATEST_BY_HOURS"))];
    let record = [
        ("startCleanTime", text.clone(), json!(version.to_string())),
        ("timeTakenInMillis", json!("long"), json!(0)),
        ("totalFilesDeleted", json!("int"), json!(files)),
        (EARLIEST, text, json!(oldest.to_string())),
        last,
        ("partitionMetadata", json!({"type": "map", "values": by_partition}), json!({})),
    ];
    Ok((encoded("HoodieCleanerPlan", &plan)?, encoded("HoodieCleanMetadata", &record)?))
}

fn record_type(name: &str, fields: &[(&str, &Value)]) -> Value {
    let fields: Vec<_> =
        fields.iter().map(|(name, own)| json!({"name": name, "type": own})).collect();
    json!({"type": "record", "namespace": "org.apache.hudi.avro.model", "name": name, "fields": fields})
}

/// Takes each field's name, type and value.
fn encoded(name: &str, fields: &[(&str, Value, Value)]) -> Result<Vec<u8>> {
    let types: Vec<_> = fields.iter().map(|(name, own, _)| (*name, own)).collect();
    let values: Value = fields.iter().map(|(name, _, value)| (*name, value.clone())).collect();
    let encode = || {
        let schema = Schema::parse(&record_type(name, &types))?;
        let mut writer = Writer::new(&schema, Vec::new());
        writer.append(apache_avro::types::Value::from(values).resolve(&schema)?)?;
        writer.into_inner()
    };
    encode().map_err(internal)
}
