//! A commit: one file of actions, written only if its number is free.

use std::collections::{HashMap, HashSet};

use deltalake_core::kernel::{Action, Add, Remove, Transaction};
use futures::{StreamExt, TryStreamExt};
use serde_json::{Value, json};

use super::{Delta, Log, Replayed, features, statistics};
use crate::ledger::{DataFile, Operation, Proposal};
use crate::output::hive;
use crate::storage::CONCURRENCY;
use crate::table::{Opened, schema};
use crate::{Result, internal};

/// Under which the table remembers the last version that this ledger committed.
fn application(proposal: &Proposal) -> String {
    format!("lakelift-{}", proposal.writer)
}

impl Delta {
    pub(super) async fn has_landed(&self, proposal: &Proposal) -> Result<bool> {
        let newest = self.commits().await?.last().map(|commit| commit.version);
        let Some(newest) = newest.filter(|&own| own >= proposal.version) else { return Ok(false) };
        let Replayed { log, inner, .. } = self.replay(newest).await?;
        let ours = inner.transaction_version(&*log, application(proposal)).await;
        Ok(ours.map_err(|error| self.0.unreadable(error))? >= Some(proposal.version as i64))
    }

    pub(super) async fn try_commit(&self, proposal: &Proposal) -> Result<bool> {
        // A number can also be free because its commit was cleaned away.
        if self.commits().await?.last().map(|commit| commit.version) == proposal.base {
            let lines = self.lines(proposal).await?.into_iter().map(|line| format!("{line}\n"));
            let (path, text) = (self.commit_path(proposal.version), lines.collect::<String>());
            if self.0.storage.create(&path, text.into()).await? {
                return Ok(true);
            }
        }
        self.has_landed(proposal).await
    }

    async fn lines(&self, proposal: &Proposal) -> Result<Vec<Value>> {
        let base = match proposal.base {
            Some(base) => Some(self.replay(base).await?),
            None => None,
        };
        let (time, columns) = (proposal.time.as_millisecond(), &proposal.shape.columns);
        let data_change = proposal.operation != Operation::Combine;
        let mut lines = vec![json!({"commitInfo": information(proposal)})];
        let protocol = features::protocol_for(columns, base.as_ref().map(|base| &base.protocol));
        lines.extend(protocol.map(|protocol| json!({"protocol": protocol})));
        let metadata = metadata_for(proposal, base.as_ref().map(|base| &base.metadata))?;
        lines.extend(metadata.map(|metadata| json!({"metaData": metadata})));

        let (app_id, version) = (application(proposal), proposal.version as i64);
        let mut actions =
            vec![Action::Txn(Transaction { app_id, version, last_updated: Some(time) })];
        let old: HashMap<_, _> = base.into_iter().flat_map(|base| base.adds).collect();
        for add in proposal.removed.iter().filter_map(|id| old.get(id)).cloned() {
            actions.push(Action::Remove(Remove {
                path: add.path,
                data_change,
                deletion_timestamp: Some(time),
                extended_file_metadata: Some(true),
                partition_values: Some(add.partition_values),
                size: Some(add.size),
                deletion_vector: add.deletion_vector,
                ..Remove::default()
            }));
        }
        if let Operation::Restore(version) = proposal.operation {
            let then = self.replay(version).await?.adds.into_iter();
            let removed: HashSet<_> = proposal.removed.iter().collect();
            let is_back = |(id, _): &(String, Add)| !old.contains_key(id) || removed.contains(id);
            actions.extend(then.filter(is_back).map(|(_, add)| Action::Add(add)));
        }
        let files = futures::stream::iter(proposal.files.clone());
        let adds =
            files.map(|file| self.add(file, proposal, data_change)).buffered(CONCURRENCY / 4);
        actions.extend(adds.try_collect::<Vec<_>>().await?);
        for action in actions {
            lines.push(serde_json::to_value(action).map_err(internal)?);
        }
        Ok(lines)
    }

    async fn add(&self, file: DataFile, proposal: &Proposal, data_change: bool) -> Result<Action> {
        let footer = Opened::footer(&self.0.storage, &file.path, file.bytes).await?;
        let path = self.0.inner(&file.path);
        Ok(Action::Add(Add {
            path: path.into(),
            partition_values: hive::pairs(path).into_iter().collect(),
            size: file.bytes as i64,
            modification_time: proposal.time.as_millisecond(),
            data_change,
            stats: Some(statistics::of(&footer, &proposal.shape.key)),
            ..Add::default()
        }))
    }
}

fn information(proposal: &Proposal) -> Value {
    let (operation, parameters) = match proposal.operation {
        Operation::Replace => ("WRITE", json!({"mode": "Overwrite"})),
        Operation::Append => ("WRITE", json!({"mode": "Append"})),
        Operation::Merge => ("MERGE", json!({})),
        Operation::Combine | Operation::Compact => ("OPTIMIZE", json!({})),
        Operation::Restore(version) => ("RESTORE", json!({"version": version.to_string()})),
    };
    json!({
        "timestamp": proposal.time.as_millisecond(),
        "operation": operation,
        "operationParameters": parameters,
        "readVersion": proposal.base,
        "isBlindAppend": proposal.operation == Operation::Append && proposal.removed.is_empty(),
        "engineInfo": concat!("Lakelift/", env!("CARGO_PKG_VERSION")),
    })
}

/// The table's metadata, if the commit changes it. Properties and columns' comments stay.
fn metadata_for(proposal: &Proposal, old: Option<&Value>) -> Result<Option<Value>> {
    let shape = &proposal.shape;
    let mut columns: Value = serde_json::from_str(&shape.columns).map_err(internal)?;
    let mut metadata = old.cloned().unwrap_or_else(|| {
        json!({
            "id": uuid::Uuid::new_v4().to_string(),
            "format": {"provider": "parquet", "options": {}},
            "configuration": {},
            "createdTime": proposal.time.as_millisecond(),
        })
    });
    if let Some(before) = metadata["schemaString"].as_str() {
        if schema::to_text(&schema::from_text(before)?)? == shape.columns
            && metadata["partitionColumns"] == json!(shape.partition_by)
        {
            return Ok(None);
        }
        let before: Value = serde_json::from_str(before).map_err(internal)?;
        for column in columns["fields"].as_array_mut().into_iter().flatten() {
            let mut known = before["fields"].as_array().into_iter().flatten();
            if let Some(known) = known.find(|known| known["name"] == column["name"]) {
                column["metadata"] = known["metadata"].clone();
            }
        }
    }
    metadata["schemaString"] = columns.to_string().into();
    metadata["partitionColumns"] = json!(shape.partition_by);
    Ok(Some(metadata))
}
