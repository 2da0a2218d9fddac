//! The versions that a step's tables still have.

use futures::{StreamExt, TryStreamExt};
use jiff::Timestamp;
use lakelift_crds::spec::Format;
use lakelift_crds::task::Task;
use serde::Serialize;

use crate::engine::name_of;
use crate::ledger::{Kept, Ledger};
use crate::storage::{CONCURRENCY, Storage};
use crate::{Context, Result, table};

/// A Delta or Hudi table.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct TableHistory {
    /// As SQL names it.
    pub name: String,
    pub url: String,
    pub format: Format,
    /// The newest first.
    pub versions: Vec<TableVersion>,
}

#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct TableVersion {
    /// Text, because Hudi's have more digits than JSON's readers keep.
    pub version: String,
    pub time: Timestamp,
    /// In the format's own word.
    pub operation: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cursor: Option<String>,
}

/// At most `limit` of each table, whoever committed them.
pub async fn versions(task: &Task, limit: usize, context: &Context) -> Result<Vec<TableHistory>> {
    let storage = Storage::open(&task.storage, context)?;
    let ledger = Ledger::read(&storage, &task.name, &context.meter).await?;
    let history = async |kept: Kept| {
        let (log, mut versions) =
            (table::open(kept.format, &storage, &kept.folder, context)?, Vec::new());
        for commit in log.commits().await?.into_iter().rev().take(limit) {
            versions.push(TableVersion {
                version: commit.version.to_string(),
                time: commit.time,
                operation: log.operation(commit.version).await?,
                cursor: kept.position_at(commit.version).cursor.and_then(|mark| mark.value),
            });
        }
        let name = name_of(&kept.folder, &kept.dataset).to_string();
        Ok(TableHistory { name, url: log.url(), format: kept.format, versions })
    };
    let tables = ledger.state.tables.into_values().filter(|table| table.format != Format::Parquet);
    futures::stream::iter(tables).map(history).buffered(CONCURRENCY / 4).try_collect().await
}
