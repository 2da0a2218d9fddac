//! One column of a row group, encoded by our own writer where it has one, or else by the library's.

use std::io::Write;

use arrow_array::ArrayRef;
use arrow_schema::FieldRef;
use parquet::arrow::arrow_writer::{ArrowColumnChunk, ArrowColumnWriter, compute_leaves};
use parquet::errors::Result;
use parquet::file::writer::SerializedRowGroupWriter;

use super::flat::{FlatChunk, FlatWriter};

pub(super) enum ColumnWriter {
    Flat(Box<FlatWriter>),
    /// With a writer for each leaf.
    Library(FieldRef, Vec<ArrowColumnWriter>),
}

/// One leaf column, encoded.
pub(super) enum Chunk {
    Flat(FlatChunk),
    Library(ArrowColumnChunk),
}

impl ColumnWriter {
    pub(super) fn write(&mut self, array: &ArrayRef) -> Result<()> {
        match self {
            Self::Flat(writer) => writer.write(array),
            Self::Library(field, writers) => writers
                .iter_mut()
                .zip(compute_leaves(field, array)?)
                .try_for_each(|(writer, leaf)| writer.write(&leaf)),
        }
    }

    pub(super) fn bytes(&self) -> usize {
        match self {
            Self::Flat(writer) => writer.bytes(),
            Self::Library(_, writers) => {
                writers.iter().map(ArrowColumnWriter::get_estimated_total_bytes).sum()
            }
        }
    }

    pub(super) fn memory(&self) -> usize {
        match self {
            Self::Flat(writer) => writer.memory(),
            Self::Library(_, writers) => writers.iter().map(ArrowColumnWriter::memory_size).sum(),
        }
    }

    pub(super) fn close(self) -> Result<Vec<Chunk>> {
        match self {
            Self::Flat(writer) => Ok(vec![Chunk::Flat(writer.close()?)]),
            Self::Library(_, writers) => {
                writers.into_iter().map(|writer| writer.close().map(Chunk::Library)).collect()
            }
        }
    }
}

impl Chunk {
    pub(super) fn bytes(&self) -> u64 {
        match self {
            Self::Flat(chunk) => chunk.bytes(),
            Self::Library(chunk) => chunk.close().bytes_written,
        }
    }

    pub(super) fn append_to<W: Write + Send>(
        self,
        group: &mut SerializedRowGroupWriter<'_, W>,
    ) -> Result<()> {
        match self {
            Self::Flat(chunk) => chunk.append_to(group),
            Self::Library(chunk) => chunk.append_to_row_group(group),
        }
    }
}
