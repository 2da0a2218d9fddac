//! Reads a part's rows as the table's columns, whatever columns its file was written with.

use std::sync::Arc;

use arrow_array::{ArrayRef, BooleanArray, RecordBatch, RecordBatchOptions, new_null_array};
use arrow_schema::{FieldRef, Fields, Schema};
use arrow_select::filter::filter_record_batch;
use futures::{StreamExt, TryStreamExt};
use lakelift_crds::report::Reason;
use parquet::arrow::arrow_reader::statistics::StatisticsConverter;
use parquet::arrow::arrow_reader::{ArrowReaderMetadata, RowSelection};
use parquet::arrow::async_reader::AsyncFileReader;
use parquet::arrow::{ParquetRecordBatchStreamBuilder, ProjectionMask};

use super::schema::conform;
use super::{Overlay, Part, Snapshot};
use crate::engine::sizes::{self, Columns};
use crate::lanes::Items;
use crate::output::{StoredFile, unreadable, with_types};
use crate::storage::Storage;
use crate::{Result, internal};

const BATCH_BYTES: u64 = 1 << 20;

/// A part whose footer has been read.
#[derive(Clone)]
pub(crate) struct Opened {
    snapshot: Arc<Snapshot>,
    part: Arc<Part>,
    footer: Option<ArrowReaderMetadata>,
    batch_rows: usize,
}

impl Snapshot {
    pub(crate) async fn open(self: &Arc<Self>, part: &Part) -> Result<Opened> {
        let footer = match part.bytes {
            0 => None,
            size => Some(Opened::footer(&self.place.storage, &part.path, size).await?),
        };
        let columns = footer.iter().flat_map(|footer| sizes::of_footer(footer.metadata()));
        let row_bytes = columns.map(|(_, size)| size.bytes.max(8)).fold(128, u64::saturating_add);
        let batch_rows = (BATCH_BYTES / row_bytes).clamp(1, 8192) as usize;
        Ok(Opened { snapshot: self.clone(), part: Arc::new(part.clone()), footer, batch_rows })
    }

    /// A column that the file lacks is NULL.
    pub(crate) fn rows(self: &Arc<Self>, part: &Part, fields: &Fields) -> Items<RecordBatch> {
        let (snapshot, part, fields) = (self.clone(), part.clone(), fields.clone());
        let rows = async move { snapshot.open(&part).await.map(|opened| opened.rows(&fields)) };
        futures::stream::once(rows).try_flatten().boxed()
    }

    /// Of one part after another.
    pub(crate) fn all_rows(self: &Arc<Self>, fields: &Fields) -> Items<RecordBatch> {
        let (snapshot, fields) = (self.clone(), fields.clone());
        let parts = futures::stream::iter(0..self.parts.len());
        parts.flat_map(move |place| snapshot.rows(&snapshot.parts[place], &fields)).boxed()
    }

    fn stored_as<'a>(&'a self, field: &'a FieldRef) -> &'a FieldRef {
        match self.fields.find(field.name()) {
            Some((place, _)) if self.stored != self.fields => &self.stored[place],
            _ => field,
        }
    }
}

impl Opened {
    pub(super) async fn footer(
        storage: &Storage,
        path: &str,
        size: u64,
    ) -> Result<ArrowReaderMetadata> {
        let mut file = StoredFile { storage: storage.clone(), path: path.into(), size };
        let footer = file.get_metadata(None).await.and_then(with_types);
        match footer.map_err(|error| unreadable(&storage.url(path), error)) {
            Err(_) if !storage.has(path).await? => Err(Reason::InputUnreadable.because(format!(
                "{} is missing. Restore it, or if its version was cleaned read a newer one",
                storage.url(path)
            ))),
            footer => footer,
        }
    }

    pub(super) fn sizes(&self) -> (Columns, u64) {
        let Some(footer) = self.footer.as_ref().map(ArrowReaderMetadata::metadata) else {
            return (Columns::new(), 1);
        };
        let (stored, rows) = (sizes::of_footer(footer), footer.file_metadata().num_rows().max(1));
        let size = |field: &FieldRef| {
            Some((field.name().clone(), *stored.get(self.snapshot.stored_as(field).name())?))
        };
        let columns = self.snapshot.fields.iter().filter_map(size).collect();
        (columns, (self.part.bytes / rows as u64).max(1))
    }

    pub(super) async fn count(&self) -> Result<u64> {
        if let Some(groups) = self.groups() {
            return Ok(groups.iter().sum());
        }
        let rows = self.rows(&self.snapshot.fields.iter().take(1).cloned().collect());
        rows.try_fold(0, async |sum, batch| Ok(sum + batch.num_rows() as u64)).await
    }

    /// The rows in each row group, if those can be read one by one.
    pub(crate) fn groups(&self) -> Option<Vec<u64>> {
        let footer = self.footer.as_ref().filter(|_| self.part.overlay.is_none())?;
        Some(footer.metadata().row_groups().iter().map(|group| group.num_rows() as u64).collect())
    }

    /// The least and greatest value of a column in each row group, or NULL where that is not known.
    pub(crate) fn bounds(&self, field: &FieldRef) -> Option<[ArrayRef; 2]> {
        let (footer, stored) = (self.footer.as_ref()?, self.snapshot.stored_as(field));
        let column =
            StatisticsConverter::try_new(stored.name(), footer.schema(), footer.parquet_schema());
        let (column, groups) = (column.ok()?, footer.metadata().row_groups());
        let [least, greatest] = [column.row_group_mins(groups), column.row_group_maxes(groups)]
            .map(|bounds| conform(&bounds.ok()?, field, field).ok());
        Some([least?, greatest?])
    }

    pub(crate) fn rows(&self, fields: &Fields) -> Items<RecordBatch> {
        let (own, fields) = (self.clone(), fields.clone());
        match self.part.overlay.clone() {
            None => self.decoded(&fields, None, None),
            Some(Overlay::Logs { rows, .. }) => {
                let is_known = |field: &&FieldRef| {
                    self.snapshot.fields.find(field.name()).is_some()
                        || field.name().starts_with("_hoodie_")
                };
                let names = fields.iter().filter(is_known).map(|own| own.name().clone()).collect();
                rows(names, self.batch_rows).map(move |rows| own.conformed(&rows?, &fields)).boxed()
            }
            Some(Overlay::Deleted(deletions)) => Box::pin(async_stream::try_stream! {
                let (deleted, mut start) = (deletions().await?, 0);
                for await batch in own.decoded(&fields, None, None) {
                    let batch = batch?;
                    let rows = start..start + batch.num_rows() as u64;
                    start = rows.end;
                    let live: BooleanArray = rows.map(|row| Some(!deleted.contains(row))).collect();
                    yield filter_record_batch(&batch, &live).map_err(internal)?;
                }
            }),
        }
    }

    /// The file's own rows: all, or those of one row group, or some of those.
    pub(crate) fn decoded(
        &self,
        fields: &Fields,
        group: Option<usize>,
        selection: Option<RowSelection>,
    ) -> Items<RecordBatch> {
        let Some(footer) = self.footer.clone() else { return futures::stream::empty().boxed() };
        let names = fields.iter().map(|field| self.snapshot.stored_as(field).name());
        let places = names.filter_map(|name| footer.schema().index_of(name).ok());
        let mask = ProjectionMask::roots(footer.parquet_schema(), places);
        let (storage, path) = (self.snapshot.place.storage.clone(), self.part.path.clone());
        let (url, file) = (storage.url(&path), StoredFile { storage, path, size: self.part.bytes });
        let mut builder = ParquetRecordBatchStreamBuilder::new_with_metadata(file, footer)
            .with_projection(mask)
            .with_batch_size(self.batch_rows);
        if let Some(group) = group {
            builder = builder.with_row_groups(vec![group]);
        }
        if let Some(selection) = selection {
            builder = builder.with_row_selection(selection);
        }
        let (own, fields) = (self.clone(), fields.clone());
        let batches = futures::stream::iter([builder.build()]).try_flatten();
        let batches = batches.map_err(move |error| unreadable(&url, error));
        batches.map(move |batch| own.conformed(&batch?, &fields)).boxed()
    }

    fn conformed(&self, batch: &RecordBatch, fields: &Fields) -> Result<RecordBatch> {
        let (snapshot, rows) = (&self.snapshot, batch.num_rows());
        let column = |field: &FieldRef| {
            let mut folded = snapshot.shape.partition_by.iter().zip(&self.part.values);
            let value = folded.find(|(name, _)| snapshot.is_folded && *name == field.name());
            let stored = snapshot.stored_as(field);
            match (value, batch.column_by_name(stored.name())) {
                (Some((_, value)), _) => {
                    conform(&value.to_array_of_size(rows).map_err(internal)?, field, field)
                }
                (None, Some(column)) => conform(column, stored, field),
                (None, None) => Ok(new_null_array(field.data_type(), rows)),
            }
        };
        let columns = fields.iter().map(column).collect::<Result<_>>()?;
        let options = RecordBatchOptions::new().with_row_count(Some(rows));
        RecordBatch::try_new_with_options(Arc::new(Schema::new(fields.clone())), columns, &options)
            .map_err(internal)
    }
}
