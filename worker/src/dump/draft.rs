//! A table's open files. All sessions add to the same one, so its size does not depend on them.
//!
//! A range enters a shared file only once it has been read whole, so a failed range spoils nothing.
//! One that outgrows memory takes a file for itself until it ends, and only that file is at risk.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use futures::FutureExt;
use futures::channel::mpsc::UnboundedSender;
use futures::future::{BoxFuture, try_join_all};
use tokio::sync::Mutex;

use super::resume::{Coverage, Scanned, layout};
use crate::ledger::{Names, Unit};
use crate::output::{Closing, Format, ParquetFile, RowGroup};
use crate::source::Table;
use crate::storage::Uploader;
use crate::{Result, internal};

/// Where all the files of a pass go.
pub(super) struct Destination {
    pub(super) uploader: Uploader,
    pub(super) names: Names,
    /// The size from which another row group would take a file further from its target.
    pub(super) full_at: u64,
    pub(super) instant: Option<String>,
    pub(super) finished: UnboundedSender<BoxFuture<'static, Result<Unit>>>,
}

/// Ranges that were read whole, and the values in them that became NULL.
#[derive(Default)]
pub(super) struct Haul {
    pub(super) ranges: Vec<Scanned>,
    pub(super) nulled: BTreeMap<String, u64>,
}

impl Haul {
    pub(super) fn absorb(&mut self, other: Self) {
        self.ranges.extend(other.ranges);
        for (column, count) in other.nulled {
            *self.nulled.entry(column).or_default() += count;
        }
    }
}

/// A unit in the making.
pub(super) struct Draft {
    folder: String,
    pub(super) layout: String,
    pub(super) instant: Option<String>,
    pub(super) haul: Haul,
    paths: Vec<String>,
    closed: Vec<Closing>,
    open: Option<ParquetFile>,
}

impl Draft {
    pub(super) fn folder(&self) -> &str {
        &self.folder
    }

    pub(super) fn paths(&self) -> impl Iterator<Item = String> {
        self.paths.iter().cloned()
    }

    pub(super) fn rows(&self) -> u64 {
        self.haul.ranges.iter().map(|scanned| scanned.tally.rows).sum()
    }

    fn bytes(&self) -> u64 {
        self.open.as_ref().map_or(0, ParquetFile::bytes)
    }
}

pub(super) struct Drafts {
    dataset: String,
    folder: String,
    layout: String,
    pub(super) format: Format,
    destination: Arc<Destination>,
    /// A draft is out of this list while it is changed, so a cancelled change leaves none half done.
    idle: Mutex<Vec<Draft>>,
    has_file: AtomicBool,
}

impl Drafts {
    pub(super) fn new(
        table: &Table,
        format: Format,
        destination: Arc<Destination>,
        open: Vec<Draft>,
        has_file: bool,
    ) -> Self {
        let (dataset, folder, layout) = (table.name.clone(), table.folder.clone(), layout(table));
        Self {
            dataset,
            folder,
            layout,
            format,
            destination,
            idle: Mutex::new(open),
            has_file: has_file.into(),
        }
    }

    /// Adds whole ranges to the fullest open file.
    pub(super) async fn add(&self, group: Option<RowGroup>, haul: Haul) -> Result<()> {
        let mut idle = self.idle.lock().await;
        let mut draft = self.fullest(&mut idle);
        if let Some(group) = group {
            self.append(&mut draft, group).await?;
        }
        draft.haul.absorb(haul);
        idle.extend(self.unless_full(draft).await?);
        Ok(())
    }

    /// Takes a draft for one session's own use.
    pub(super) async fn borrow(&self) -> Draft {
        self.fullest(&mut *self.idle.lock().await)
    }

    /// Takes back a borrowed draft that holds only whole ranges again.
    pub(super) async fn give_back(&self, draft: Draft) -> Result<()> {
        let draft = self.unless_full(draft).await?;
        self.idle.lock().await.extend(draft);
        Ok(())
    }

    pub(super) async fn append(&self, draft: &mut Draft, group: RowGroup) -> Result<()> {
        if let Some(full) = draft.open.take_if(|file| self.is_full(file)) {
            draft.closed.push(full.close().await?);
        }
        self.file(draft)?.append(group).await
    }

    /// Closes every file. A table with no rows gets one that has only the schema.
    pub(super) async fn close(&self) -> Result<()> {
        let mut drafts = self.take_open().await;
        if !self.has_file.load(Ordering::SeqCst)
            && drafts.iter().all(|draft| draft.paths.is_empty())
        {
            let mut draft = self.fullest(&mut drafts);
            self.file(&mut draft)?;
            drafts.push(draft);
        }
        for draft in drafts {
            self.finish(draft).await?;
        }
        Ok(())
    }

    pub(super) async fn take_open(&self) -> Vec<Draft> {
        std::mem::take(&mut *self.idle.lock().await)
    }

    fn fullest(&self, idle: &mut Vec<Draft>) -> Draft {
        idle.sort_by_key(Draft::bytes);
        idle.pop().unwrap_or_else(|| Draft {
            folder: self.folder.clone(),
            layout: self.layout.clone(),
            instant: self.destination.instant.clone(),
            haul: Haul::default(),
            paths: Vec::new(),
            closed: Vec::new(),
            open: None,
        })
    }

    fn file<'a>(&self, draft: &'a mut Draft) -> Result<&'a mut ParquetFile> {
        let file = match draft.open.take() {
            Some(file) => file,
            None => {
                let path = format!("{}/{}", self.folder, self.destination.names.file());
                draft.paths.push(path.clone());
                ParquetFile::new(&self.format, self.destination.uploader.start(path))?
            }
        };
        Ok(draft.open.insert(file))
    }

    fn is_full(&self, file: &ParquetFile) -> bool {
        file.bytes() >= self.destination.full_at || file.footer_is_full()
    }

    /// Finishes a draft whose file is full, or that has too many closed files to keep at risk.
    async fn unless_full(&self, draft: Draft) -> Result<Option<Draft>> {
        if draft.closed.len() < 2 && !draft.open.as_ref().is_some_and(|file| self.is_full(file)) {
            return Ok(Some(draft));
        }
        self.finish(draft).await.map(|()| None)
    }

    async fn finish(&self, mut draft: Draft) -> Result<()> {
        if let Some(file) = draft.open.take() {
            draft.closed.push(file.close().await?);
            self.has_file.store(true, Ordering::SeqCst);
        }
        let Draft { folder, layout, instant, haul, closed, .. } = draft;
        let covers = serde_json::to_value(Coverage { layout, instant, ranges: haul.ranges });
        let (id, dataset) = (self.destination.names.unit(), self.dataset.clone());
        let unit = async move {
            let (files, covers) = (try_join_all(closed).await?, covers.map_err(internal)?);
            Ok(Unit {
                id,
                dataset,
                folder,
                files,
                values_nulled: haul.nulled,
                covers,
                ..Unit::default()
            })
        };
        // This fails only if the recorder has, and that failure is the one to report.
        let _ = self.destination.finished.unbounded_send(unit.boxed());
        Ok(())
    }
}
