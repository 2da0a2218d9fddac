//! One Parquet file, streamed to storage a row group at a time.

use std::sync::Arc;

use futures::FutureExt;
use futures::future::BoxFuture;
use parquet::errors::ParquetError;
use parquet::file::writer::SerializedFileWriter;

use super::blocks::Blocks;
use super::{Format, RowGroup};
use crate::ledger::DataFile;
use crate::storage::{Upload, Uploaded};
use crate::{Result, internal};

/// A file whose last parts are still on their way.
pub(crate) type Closing = BoxFuture<'static, Result<DataFile>>;

pub(crate) struct ParquetFile {
    writer: SerializedFileWriter<Blocks>,
    upload: Upload,
    chunks: usize,
}

impl ParquetFile {
    pub(crate) fn new(format: &Format, upload: Upload) -> Result<Self> {
        let (root, properties) = (format.parquet.root_schema_ptr(), format.properties().build());
        let writer = SerializedFileWriter::new(Blocks::default(), root, Arc::new(properties));
        Ok(Self { writer: writer.map_err(internal)?, upload, chunks: 0 })
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.writer.bytes_written() as u64
    }

    /// Whether the footer, which stays in memory until the end, has grown as far as it should.
    pub(crate) fn footer_is_full(&self) -> bool {
        const MOST_CHUNKS: usize = 30_000;
        self.chunks >= MOST_CHUNKS
    }

    pub(crate) async fn append(&mut self, group: RowGroup) -> Result<()> {
        self.chunks += group.chunks.len();
        let splice = || -> Result<_, ParquetError> {
            let mut writer = self.writer.next_row_group()?;
            group.chunks.into_iter().try_for_each(|chunk| chunk.append_to(&mut writer))?;
            writer.close()
        };
        splice().map_err(internal)?;
        self.upload.write(self.writer.inner_mut().take_full()).await
    }

    pub(crate) async fn close(mut self) -> Result<Closing> {
        let rows = self.writer.finish().map_err(internal)?.file_metadata().num_rows() as u64;
        self.upload.write(self.writer.inner_mut().take_all()).await?;
        let uploaded = self.upload.finish().await?;
        Ok(async move { Ok(data_file(uploaded.await?, rows)) }.boxed())
    }
}

pub(crate) fn data_file(Uploaded { path, bytes, xxh3, staged }: Uploaded, rows: u64) -> DataFile {
    DataFile { path, rows, bytes, xxh3: format!("{xxh3:016x}"), staged: Some(staged) }
}
