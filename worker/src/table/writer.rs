//! Writes one partition's rows as files of a table, each near the target size.

use std::sync::Arc;

use arrow_array::{ArrayRef, RecordBatch};
use arrow_schema::{Fields, Schema, SchemaRef};
use bytes::Bytes;
use futures::future::try_join_all;
use lakelift_crds::spec::Compression;

use super::{Part, schema};
use crate::ledger::{DataFile, Names, Shape};
use crate::output::{Closing, Encoder, Format, ParquetFile, Target, exactly, lake_field};
use crate::{Result, internal};

/// What differs between the formats' files. Rows come as the table's columns, and then `carried`.
pub(crate) trait Style: Send + Sync {
    /// The format's own columns, which a row keeps from file to file. New rows have NULL in them,
    /// and an updated row keeps the last.
    fn carried(&self) -> Fields {
        Fields::empty()
    }

    fn format(&self, compression: Compression) -> Result<Format>;

    /// Whether a part's successor is known by its name, and so is in its folder and is written
    /// even with no rows.
    fn has_groups(&self) -> bool {
        false
    }

    fn name(&self, succeeds: Option<&Part>) -> String;

    /// The columns of the file at `path`.
    fn columns(&self, rows: &RecordBatch, path: &str) -> Result<Vec<ArrayRef>>;

    /// The name of a new log for the part, if the table takes logs.
    fn log_name(&self, _: &Part) -> Option<String> {
        None
    }

    /// What the log at `path` says to update some rows, and to delete others.
    fn log_blocks(&self, _: &RecordBatch, _: &RecordBatch, _path: &str) -> Result<Vec<Bytes>> {
        Err(internal("the table takes no logs"))
    }
}

/// Parquet that has the columns that are not folders, and nothing more.
pub(crate) struct Plain {
    places: Vec<usize>,
    schema: SchemaRef,
    names: Names,
}

impl Plain {
    pub(crate) fn new(shape: &Shape, names: Names) -> Result<Self> {
        let fields = schema::from_text(&shape.columns)?;
        let places =
            (0..fields.len()).filter(|&at| !shape.partition_by.contains(fields[at].name()));
        let places: Vec<_> = places.collect();
        let stored = places.iter().map(|&place| lake_field(&fields[place]));
        let schema = Arc::new(Schema::new(stored.collect::<Result<Fields>>()?));
        Ok(Self { places, schema, names })
    }
}

impl Style for Plain {
    fn format(&self, compression: Compression) -> Result<Format> {
        Format::new(self.schema.clone(), compression)
    }

    fn name(&self, _: Option<&Part>) -> String {
        self.names.file()
    }

    fn columns(&self, rows: &RecordBatch, _: &str) -> Result<Vec<ArrayRef>> {
        let fields = self.places.iter().zip(self.schema.fields());
        fields.map(|(&place, field)| exactly(rows.column(place), field)).collect()
    }
}

pub(crate) struct PartWriter {
    style: Arc<dyn Style>,
    target: Target,
    format: Format,
    threads: usize,
    folder: String,
    /// The name of the first file, if that is the successor of a part.
    successor: Option<String>,
    /// The size at which the file in hand ends.
    limit: u64,
    file: Option<(String, ParquetFile)>,
    encoder: Option<Encoder>,
    closed: Vec<Closing>,
}

impl PartWriter {
    pub(crate) fn new(
        style: Arc<dyn Style>,
        target: Target,
        threads: usize,
        folder: String,
    ) -> Result<Self> {
        let (format, limit) = (style.format(target.compression)?, target.file_bytes);
        let (successor, file, encoder, closed) = Default::default();
        Ok(Self { style, target, format, threads, folder, successor, limit, file, encoder, closed })
    }

    pub(crate) fn succeeding(mut self, part: &Part) -> Self {
        if self.style.has_groups() {
            (self.folder, self.successor) =
                (part.folder().into(), Some(self.style.name(Some(part))));
        }
        self
    }

    /// Lets the first file grow to this size, so that a file that grows a little leaves no scrap.
    pub(crate) fn up_to(self, limit: u64) -> Self {
        Self { limit, ..self }
    }

    pub(crate) async fn write(&mut self, rows: &RecordBatch) -> Result<()> {
        let stride = self.target.stride(rows);
        for start in (0..rows.num_rows()).step_by(stride) {
            let rows = rows.slice(start, stride.min(rows.num_rows() - start));
            let style = self.style.clone();
            let columns = style.columns(&rows, &self.file()?.0)?;
            let encoder = match self.encoder.take() {
                Some(encoder) => encoder,
                None => Encoder::new(&self.format, &columns, self.threads)?,
            };
            let encoder = self.encoder.insert(encoder);
            encoder.write(rows.num_rows(), columns).await?;
            if self.target.is_filled_by(encoder) {
                self.end_group().await?;
            }
        }
        Ok(())
    }

    fn file(&mut self) -> Result<&mut (String, ParquetFile)> {
        let open = match self.file.take() {
            Some(open) => open,
            None => {
                let name = self.successor.take().unwrap_or_else(|| self.style.name(None));
                let path = format!("{}/{name}", self.folder);
                (path.clone(), ParquetFile::new(&self.format, self.target.uploader.start(path))?)
            }
        };
        Ok(self.file.insert(open))
    }

    async fn end_group(&mut self) -> Result<()> {
        let Some(encoder) = self.encoder.take() else { return Ok(()) };
        let full_at = self.limit - self.target.group_bytes / 2;
        let (_, file) = self.file()?;
        file.append(encoder.finish().await?).await?;
        if file.bytes() >= full_at || file.footer_is_full() {
            self.end_file().await?;
        }
        Ok(())
    }

    async fn end_file(&mut self) -> Result<()> {
        if let Some((_, file)) = self.file.take() {
            self.closed.push(file.close().await?);
        }
        self.limit = self.target.file_bytes;
        Ok(())
    }

    /// Makes sure of a file, even if it has no rows.
    pub(crate) fn begin(&mut self) -> Result<()> {
        self.file().map(drop)
    }

    pub(crate) async fn close(mut self) -> Result<Vec<DataFile>> {
        if self.successor.is_some() {
            self.begin()?;
        }
        self.end_group().await?;
        self.end_file().await?;
        try_join_all(self.closed).await
    }
}
