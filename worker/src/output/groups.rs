//! Turns a stream of batches into row groups, each for one partition's folder.

use std::sync::Arc;

use arrow_array::{Array, ArrayRef, RecordBatch};
use arrow_cast::display::array_value_to_string;
use arrow_schema::FieldRef;
use futures::{Stream, TryStreamExt};

use super::encoding::{Encoded, Encoding, Open};
use super::types::exactly;
use super::{Target, hive};
use crate::{Result, internal};

/// What all the rows of a dataset have in common.
pub(super) struct Layout {
    pub(super) folder: String,
    pub(super) fields: Vec<FieldRef>,
    /// The places of the partition columns, which are left out of Parquet files.
    pub(super) partitioned: Vec<usize>,
    pub(super) encoding: Encoding,
    pub(super) target: Target,
}

pub(crate) struct Group {
    pub(super) folder: String,
    pub(super) rows: Encoded,
}

/// One of these for each stream lets streams be encoded side by side.
pub(crate) struct Grouper {
    layout: Arc<Layout>,
    threads: usize,
    /// The row group in hand, and its folder.
    open: Option<(String, Open)>,
}

impl Grouper {
    pub(super) fn new(layout: Arc<Layout>, threads: usize) -> Self {
        Self { layout, threads, open: None }
    }

    /// For another stream of the same dataset.
    pub(crate) fn another(&self) -> Self {
        Self::new(self.layout.clone(), self.threads)
    }

    pub(crate) fn encode(
        mut self,
        batches: impl Stream<Item = Result<RecordBatch>> + Send,
    ) -> impl Stream<Item = Result<Group>> + Send {
        async_stream::try_stream! {
            let mut batches = std::pin::pin!(batches);
            while let Some(batch) = batches.try_next().await? {
                for group in self.push(batch).await? {
                    yield group;
                }
            }
            if let Some(group) = self.end().await? {
                yield group;
            }
        }
    }

    /// Gives the row groups that the batch ends.
    pub(super) async fn push(&mut self, batch: RecordBatch) -> Result<Vec<Group>> {
        let (layout, mut ended) = (self.layout.clone(), Vec::new());
        let columns = batch.columns().iter().zip(&layout.fields);
        let columns = columns.map(|(column, field)| exactly(column, field));
        let columns = columns.collect::<Result<Vec<_>>>()?;
        let (rows, step) = (batch.num_rows(), layout.target.stride(&batch));
        drop(batch);
        let keys: Vec<_> = layout.partitioned.iter().map(|&index| columns[index].clone()).collect();
        let has_all = matches!(layout.encoding, Encoding::Sequence(_));
        let runs = match keys.is_empty() {
            true => std::iter::once(0..rows).collect(),
            false => arrow_ord::partition::partition(&keys).map_err(internal)?.ranges(),
        };
        for run in runs.into_iter().filter(|run| !run.is_empty()) {
            let folder = layout.folder_of(&keys, run.start)?;
            if self.open.as_ref().is_some_and(|(open, _)| *open != folder) {
                ended.extend(self.end().await?);
            }
            for start in run.clone().step_by(step) {
                let length = step.min(run.end - start);
                let stored = columns.iter().enumerate();
                let stored =
                    stored.filter(|(index, _)| has_all || !layout.partitioned.contains(index));
                let slices = stored.map(|(_, column)| column.slice(start, length)).collect();
                ended.extend(self.add(&folder, length, slices).await?);
            }
        }
        Ok(ended)
    }

    async fn add(
        &mut self,
        folder: &str,
        rows: usize,
        columns: Vec<ArrayRef>,
    ) -> Result<Option<Group>> {
        let Layout { encoding, target, .. } = &*self.layout;
        let open = match self.open.take() {
            Some(open) => open,
            None => (folder.into(), encoding.open(&columns, self.threads, target)?),
        };
        let is_full = self.open.insert(open).1.write(rows, columns, target).await?;
        if is_full { self.end().await } else { Ok(None) }
    }

    pub(super) async fn end(&mut self) -> Result<Option<Group>> {
        let Some((folder, encoder)) = self.open.take() else { return Ok(None) };
        Ok(Some(Group { folder, rows: encoder.finish().await? }))
    }
}

impl Layout {
    fn folder_of(&self, keys: &[ArrayRef], row: usize) -> Result<String> {
        let mut folder = self.folder.clone();
        for (key, &place) in keys.iter().zip(&self.partitioned) {
            let value = key.is_valid(row).then(|| array_value_to_string(key, row));
            let value = value.transpose().map_err(internal)?;
            let own = hive::folder(self.fields[place].name(), value.as_deref())?;
            folder = format!("{folder}/{own}");
        }
        Ok(folder)
    }
}
