//! Checkpoints, and the deletion of what only old versions need.
//!
//! Old commits go with their files, because their statistics hold values of erased rows.

use std::collections::HashSet;

use deltalake_core::DeltaTable;
use deltalake_core::kernel::DeletionVectorDescriptor;
use percent_encoding::percent_decode_str;
use serde::Deserialize;
use serde_json::Value;

use super::{Delta, Entry};
use crate::{Result, internal};

/// Delta's own default.
const CHECKPOINT_EVERY: u64 = 10;

impl Delta {
    pub(super) async fn clean_before(&self, oldest: u64) -> Result<()> {
        let entries = self.entries().await?;
        let checkpoints = entries.iter().filter(|entry| entry.is_checkpoint());
        let mut checkpoints: Vec<_> = checkpoints.map(|entry| entry.version).collect();
        let (old, kept): (Vec<_>, Vec<_>) = entries.iter().partition(|own| own.version < oldest);
        if !old.is_empty() {
            if !checkpoints.contains(&oldest) {
                self.checkpoint(oldest).await?;
                checkpoints.push(oldest);
            }
            self.0.storage.delete(self.needless(&entries, oldest).await?).await?;
            // Oldest first, so that what is left at any time has no gap.
            for entry in old {
                self.0.storage.delete(vec![entry.path.clone()]).await?;
            }
        }
        let newest = kept.last().map_or(0, |entry| entry.version);
        if newest >= checkpoints.into_iter().max().unwrap_or(0) + CHECKPOINT_EVERY {
            self.checkpoint(newest).await?;
        }
        Ok(())
    }

    async fn checkpoint(&self, version: u64) -> Result<()> {
        let mut table = DeltaTable::new(self.replay(version).await?.log);
        let written = async {
            table.load_version(version).await?;
            deltalake_core::checkpoints::create_checkpoint(&table, None).await
        };
        written.await.map_err(|error| self.0.unreadable(error))
    }

    /// The files that commits up to `oldest` removed, and that no version from it on has.
    async fn needless(&self, entries: &[Entry], oldest: u64) -> Result<Vec<String>> {
        let (mut removed, mut needed) = (HashSet::new(), HashSet::new());
        for (_, add) in self.replay(oldest).await?.adds {
            needed.extend(self.files_of(&serde_json::to_value(add).map_err(internal)?)?);
        }
        for entry in entries.iter().filter(|entry| entry.is_commit()) {
            for action in self.actions(entry.version).await? {
                match entry.version <= oldest {
                    true => removed.extend(self.files_of(&action["remove"])?),
                    false => needed.extend(self.files_of(&action["add"])?),
                }
            }
        }
        let is_inside = |path: &&String| object_store::path::Path::parse(path).is_ok();
        Ok(removed.difference(&needed).filter(is_inside).map(|path| self.0.path(path)).collect())
    }

    /// An action's data file, and that of its deletion vector.
    fn files_of(&self, action: &Value) -> Result<Vec<String>> {
        let decoded = |path: &str| percent_decode_str(path).decode_utf8_lossy().into_owned();
        let mut files: Vec<_> = action["path"].as_str().map(decoded).into_iter().collect();
        if let Ok(vector) = DeletionVectorDescriptor::deserialize(&action["deletionVector"]) {
            let root = url::Url::parse("table:///").map_err(internal)?;
            let url = self.vector(&vector)?.absolute_path(&root).ok().flatten();
            files.extend(url.and_then(|url| url.as_str().strip_prefix(root.as_str()).map(decoded)));
        }
        Ok(files)
    }
}
