//! Encodes one row group in memory, on several threads if there are cores to spare.

use std::sync::Arc;

use arrow_array::ArrayRef;
use parquet::arrow::arrow_writer::ArrowRowGroupWriterFactory;
use parquet::errors::ParquetError;
use parquet::file::properties::{EnabledStatistics, WriterPropertiesBuilder};
use parquet::file::writer::SerializedFileWriter;
use tokio::task::{JoinHandle, spawn_blocking};

use super::Format;
use super::column::{Chunk, ColumnWriter};
use super::flat::FlatWriter;
use super::sample::{is_varied, leaves};
use crate::{Result, internal};

/// An encoded row group, which any file of the same format can take.
pub(crate) struct RowGroup {
    pub(super) chunks: Vec<Chunk>,
    pub(crate) rows: u64,
    pub(crate) bytes: u64,
}

pub(crate) struct Encoder {
    /// The lanes that are not at work.
    idle: Vec<Lane>,
    busy: Vec<JoinHandle<Result<Lane, ParquetError>>>,
    /// Whether lanes work on other threads while the caller reads on.
    threaded: bool,
    rows: u64,
    bytes: u64,
    memory: u64,
}

/// Some of the columns, each with its place.
#[derive(Default)]
struct Lane(Vec<(usize, ColumnWriter)>);

impl Encoder {
    /// An encoder for rows like the `first`, which may keep `threads` threads busy.
    pub(crate) fn new(format: &Format, first: &[ArrayRef], threads: usize) -> Result<Self> {
        let mut properties = format.properties();
        let mut flat: Vec<_> = first.iter().map(|_| None).collect();
        let leaves: Vec<_> = first.iter().flat_map(leaves).collect();
        for (leaf, column) in format.parquet.columns().iter().enumerate() {
            let root = format.parquet.get_column_root_idx(leaf);
            let with_dictionary = !leaves.get(leaf).is_some_and(is_varied);
            flat[root] = FlatWriter::new(
                column.clone(),
                first[root].data_type(),
                format.compression,
                with_dictionary,
            );
            properties = properties.set_column_dictionary_enabled(
                column.path().clone(),
                with_dictionary && flat[root].is_none(),
            );
        }
        let ours_first = |(library, flat): (_, Option<_>)| {
            flat.map_or(library, |flat| ColumnWriter::Flat(Box::new(flat)))
        };
        Ok(Self::with(
            library_writers(format, properties)?.into_iter().zip(flat).map(ours_first).collect(),
            threads,
        ))
    }

    /// An encoder for very large values. A dictionary and statistics would each copy them again.
    pub(crate) fn frugal(format: &Format) -> Result<Self> {
        let properties = format.properties().set_dictionary_enabled(false);
        Ok(Self::with(
            library_writers(format, properties.set_statistics_enabled(EnabledStatistics::None))?,
            1,
        ))
    }

    fn with(columns: Vec<ColumnWriter>, threads: usize) -> Self {
        let mut idle = Vec::new();
        idle.resize_with(threads.clamp(1, columns.len().max(1)), Lane::default);
        for column in columns.into_iter().enumerate() {
            let lane = column.0 % idle.len();
            idle[lane].0.push(column);
        }
        Self { idle, busy: Vec::new(), threaded: threads > 1, rows: 0, bytes: 0, memory: 0 }
    }

    pub(crate) async fn write(&mut self, rows: usize, columns: Vec<ArrayRef>) -> Result<()> {
        self.rows += rows as u64;
        self.gather().await?;
        if !self.threaded {
            self.idle.iter_mut().try_for_each(|lane| lane.write(&columns)).map_err(internal)?;
        }
        let writers = self.idle.iter().flat_map(|lane| &lane.0).map(|column| &column.1);
        self.bytes = writers.clone().map(|writer| writer.bytes() as u64).sum();
        self.memory = writers.map(|writer| writer.memory() as u64).sum();
        if self.threaded {
            let columns: Arc<[ArrayRef]> = columns.into();
            for mut lane in self.idle.drain(..) {
                let columns = columns.clone();
                self.busy.push(spawn_blocking(move || lane.write(&columns).map(|()| lane)));
            }
        }
        Ok(())
    }

    pub(crate) fn rows(&self) -> u64 {
        self.rows
    }

    /// About the size that the row group has reached. Its last pages count as uncompressed.
    pub(crate) fn bytes(&self) -> u64 {
        self.bytes
    }

    pub(crate) fn memory(&self) -> u64 {
        self.memory
    }

    pub(crate) async fn finish(mut self) -> Result<RowGroup> {
        self.gather().await?;
        let mut columns: Vec<_> = self.idle.into_iter().flat_map(|lane| lane.0).collect();
        columns.sort_by_key(|column| column.0);
        let chunks: Result<Vec<_>, _> =
            columns.into_iter().map(|column| column.1.close()).collect();
        let chunks: Vec<_> = chunks.map_err(internal)?.into_iter().flatten().collect();
        let bytes = chunks.iter().map(Chunk::bytes).sum();
        Ok(RowGroup { chunks, rows: self.rows, bytes })
    }

    async fn gather(&mut self) -> Result<()> {
        for lane in self.busy.drain(..) {
            self.idle.push(lane.await.map_err(internal)?.map_err(internal)?);
        }
        Ok(())
    }
}

impl Lane {
    fn write(&mut self, columns: &[ArrayRef]) -> Result<(), ParquetError> {
        self.0.iter_mut().try_for_each(|(index, writer)| writer.write(&columns[*index]))
    }
}

fn library_writers(
    format: &Format,
    properties: WriterPropertiesBuilder,
) -> Result<Vec<ColumnWriter>> {
    let (root, properties) = (format.parquet.root_schema_ptr(), Arc::new(properties.build()));
    let file = SerializedFileWriter::new(std::io::sink(), root, properties).map_err(internal)?;
    let writers =
        ArrowRowGroupWriterFactory::new(&file, format.arrow.clone()).create_column_writers(0);
    let mut leaves: Vec<_> = format.arrow.fields().iter().map(|_| Vec::new()).collect();
    for (leaf, writer) in writers.map_err(internal)?.into_iter().enumerate() {
        leaves[format.parquet.get_column_root_idx(leaf)].push(writer);
    }
    Ok(format
        .arrow
        .fields()
        .iter()
        .zip(leaves)
        .map(|(field, leaves)| ColumnWriter::Library(field.clone(), leaves))
        .collect())
}
