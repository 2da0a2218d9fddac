//! Applies a file's edits: as the file is copied, or as a log beside it.

use std::sync::Arc;

use arrow_array::{ArrayRef, BooleanArray, RecordBatch, UInt64Array, make_array};
use arrow_schema::ArrowError;
use arrow_select::concat::concat_batches;
use arrow_select::filter::filter_record_batch;
use arrow_select::take::take_record_batch;
use datafusion::arrow::array::MutableArrayData;
use futures::TryStreamExt;

use super::rows::{DELETE, Layout, UPSERT, View};
use crate::lanes::{self, Items};
use crate::ledger::DataFile;
use crate::output::data_file;
use crate::storage::Upload;
use crate::table::{PartWriter, Style};
use crate::{Result, internal};

/// All the edits, by partition, file and row.
pub(super) struct Edits {
    pub(super) layout: Arc<Layout>,
    batches: Items<RecordBatch>,
    /// Never empty.
    head: Option<RecordBatch>,
}

impl Edits {
    /// Returns when the sort has had all its rows.
    pub(super) async fn start(batches: Items<RecordBatch>, layout: Arc<Layout>) -> Result<Self> {
        let mut edits = Self { layout, batches, head: None };
        edits.advance().await.map(|()| edits)
    }

    async fn advance(&mut self) -> Result<()> {
        loop {
            self.head = self.batches.try_next().await?;
            if self.head.as_ref().is_none_or(|head| head.num_rows() > 0) {
                return Ok(());
            }
        }
    }

    /// Some of the next edits, if they are to this file and before that row.
    pub(super) async fn next(
        &mut self,
        place: &[u8],
        file: u32,
        before: u64,
    ) -> Result<Option<RecordBatch>> {
        let Some(head) = &self.head else { return Ok(None) };
        let (view, rows) = (View::of(&self.layout, head), head.num_rows());
        let is_wanted = |&row: &usize| {
            view.files[row] == file && view.rows[row] < before && view.places.value(row) == place
        };
        let count = (0..rows).take_while(is_wanted).count();
        let wanted = (count > 0).then(|| head.slice(0, count));
        match count == rows {
            true => self.advance().await?,
            false => self.head = Some(head.slice(count, rows - count)),
        }
        Ok(wanted)
    }

    pub(super) fn end(self) -> Result<()> {
        self.head.map_or(Ok(()), |_| Err(internal("a merge has edits left over")))
    }
}

/// Writes a file's rows, as they are after its edits.
pub(super) async fn copy(
    edits: &mut Edits,
    place: &[u8],
    file: u32,
    rows: Items<RecordBatch>,
    writer: &mut PartWriter,
) -> Result<()> {
    let (mut rows, mut start, layout) = (lanes::ahead(rows), 0, edits.layout.clone());
    while let Some(mut batch) = rows.try_next().await? {
        let (end, mut own) = (start + batch.num_rows() as u64, Vec::new());
        while let Some(more) = edits.next(place, file, end).await? {
            own.push(more);
        }
        if !own.is_empty() {
            let own = concat_batches(&layout.schema, &own).map_err(internal)?;
            batch = patched(&layout, &batch, start, &own)?;
        }
        writer.write(&batch).await?;
        start = end;
    }
    match edits.next(place, file, u64::MAX).await? {
        Some(_) => Err(internal("a file has lost rows during a merge")),
        None => Ok(()),
    }
}

fn patched(
    layout: &Layout,
    rows: &RecordBatch,
    start: u64,
    edits: &RecordBatch,
) -> Result<RecordBatch> {
    let view = View::of(layout, edits);
    let at: UInt64Array = view.rows.iter().map(|row| row - start).collect();
    // A row is known by its place, so both readings of a file must have had the same order.
    if layout.key.of(&take_record_batch(rows, &at).map_err(internal)?)? != *view.keys {
        return Err(internal(format!("a file of {} was read in another order", layout.url)));
    }
    // Whole runs of rows are copied at once, because most lie between edits.
    let (stored, mut runs, mut done) =
        (layout.as_stored(edits)?, Vec::<(usize, usize, usize)>::new(), 0);
    for (edit, row) in at.values().iter().map(|&row| row as usize).enumerate() {
        runs.extend((row > done).then_some((0, done, row)));
        match runs.last_mut() {
            _ if view.kinds[edit] != UPSERT => {}
            Some((1, _, end)) if *end == edit => *end += 1,
            _ => runs.push((1, edit, edit + 1)),
        }
        done = row + 1;
    }
    runs.push((0, done, rows.num_rows()));
    let column = |(old, new): (&ArrayRef, &ArrayRef)| {
        let sources = [old.to_data(), new.to_data()];
        let mut column = MutableArrayData::new(sources.iter().collect(), false, old.len());
        runs.iter().try_for_each(|&(source, from, to)| column.try_extend(source, from, to))?;
        Ok(make_array(column.freeze()))
    };
    let columns =
        rows.columns().iter().zip(stored.columns()).map(column).collect::<Result<_, ArrowError>>();
    columns.and_then(|columns| RecordBatch::try_new(rows.schema(), columns)).map_err(internal)
}

/// Writes a file's edits as a merge-on-read log.
pub(super) async fn log(
    edits: &mut Edits,
    place: &[u8],
    file: u32,
    style: &dyn Style,
    mut upload: Upload,
    path: &str,
) -> Result<Vec<DataFile>> {
    let (mut rows, layout) = (0, edits.layout.clone());
    while let Some(own) = edits.next(place, file, u64::MAX).await? {
        let (kinds, stored) = (View::of(&layout, &own).kinds, layout.as_stored(&own)?);
        let [updated, deleted] = [UPSERT, DELETE].map(|kind| {
            let chosen: BooleanArray = kinds.iter().map(|own| Some(*own == kind)).collect();
            filter_record_batch(&stored, &chosen).map_err(internal)
        });
        rows += own.num_rows() as u64;
        upload.write(style.log_blocks(&updated?, &deleted?, path)?).await?;
    }
    Ok(vec![data_file(upload.finish().await?.await?, rows)])
}
