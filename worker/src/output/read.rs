//! Opens a Parquet file in storage.

use std::ops::Range;
use std::sync::Arc;

use arrow_schema::TimeUnit;
use bytes::Bytes;
use datafusion::datasource::file_format::parquet::Int96Coercer;
use futures::FutureExt;
use futures::future::BoxFuture;
use lakelift_crds::report::{Failure, Reason};
use parquet::arrow::ParquetRecordBatchStreamBuilder;
use parquet::arrow::arrow_reader::{ArrowReaderMetadata, ArrowReaderOptions};
use parquet::arrow::async_reader::AsyncFileReader;
use parquet::errors::{ParquetError, Result};
use parquet::file::metadata::{ParquetMetaData, ParquetMetaDataReader};

use crate::storage::Storage;

/// A failure of the store is an `External` error that holds a `Failure`.
#[derive(Clone)]
pub(crate) struct StoredFile {
    pub(crate) storage: Storage,
    pub(crate) path: String,
    pub(crate) size: u64,
}

impl StoredFile {
    /// Reads the footer. Types come from Parquet's own schema, as other readers take them.
    pub(crate) async fn open(self) -> Result<ParquetRecordBatchStreamBuilder<Self>> {
        let options = ArrowReaderOptions::new().with_skip_arrow_metadata(true);
        ParquetRecordBatchStreamBuilder::new_with_options(self, options).await
    }
}

/// Spark's own timestamps are read as microseconds, because nanoseconds wrap after 2262.
pub(crate) fn with_types(metadata: Arc<ParquetMetaData>) -> Result<ArrowReaderMetadata> {
    let options = ArrowReaderOptions::new().with_skip_arrow_metadata(true);
    let plain = ArrowReaderMetadata::try_new(metadata.clone(), options.clone())?;
    match Int96Coercer::new(plain.parquet_schema(), plain.schema(), &TimeUnit::Microsecond).coerce()
    {
        Some(schema) => {
            ArrowReaderMetadata::try_new(metadata, options.with_schema(Arc::new(schema)))
        }
        None => Ok(plain),
    }
}

pub(crate) fn unreadable(url: &str, error: ParquetError) -> Failure {
    match &error {
        ParquetError::External(cause) if let Some(failure) = cause.downcast_ref::<Failure>() => {
            failure.clone()
        }
        _ => Reason::InputUnreadable.because(format!(
            "{url}: it is damaged ({error}). Replace it, or run the step that made it with --again"
        )),
    }
}

/// The size of a row before compression, in the row group where that is greatest.
pub(crate) fn widest_rows(metadata: &ParquetMetaData) -> u64 {
    let widths =
        metadata.row_groups().iter().map(|group| group.total_byte_size() / group.num_rows().max(1));
    widths.max().unwrap_or(1).max(1) as u64
}

impl AsyncFileReader for StoredFile {
    fn get_bytes(&mut self, range: Range<u64>) -> BoxFuture<'_, Result<Bytes>> {
        async move {
            if range.start >= range.end || range.end > self.size {
                return Err(ParquetError::EOF("it points outside itself".into()));
            }
            self.storage
                .read_range(&self.path, range)
                .await
                .map_err(|failure| ParquetError::External(failure.into()))
        }
        .boxed()
    }

    fn get_metadata<'a>(
        &'a mut self,
        _: Option<&'a ArrowReaderOptions>,
    ) -> BoxFuture<'a, Result<Arc<ParquetMetaData>>> {
        async move {
            let (size, reader) =
                (self.size, ParquetMetaDataReader::new().with_prefetch_hint(Some(64 << 10)));
            reader.load_and_finish(self, size).await.map(Arc::new)
        }
        .boxed()
    }
}
