//! Compresses pages, and describes them to the library as one column chunk.

use std::io::{self, Read};
use std::sync::Mutex;

use bytes::Bytes;
use parquet::basic::{Compression, Encoding, PageType};
use parquet::column::page::{CompressedPage, Page, PageWriter};
use parquet::column::writer::ColumnCloseResult;
use parquet::errors::{ParquetError, Result};
use parquet::file::metadata::{
    ColumnChunkMetaData, ColumnIndexBuilder, OffsetIndexBuilder, PageEncodingStats,
};
use parquet::file::reader::{ChunkReader, Length};
use parquet::file::writer::{SerializedPageWriter, SerializedRowGroupWriter, TrackedWrite};
use parquet::schema::types::ColumnDescPtr;

use super::Bounds;
use crate::lock;
use crate::output::blocks::Blocks;

/// A page before it is compressed: its levels and then its values.
pub(super) struct DataPage {
    pub(super) body: Vec<u8>,
    pub(super) encoding: Encoding,
    pub(super) rows: usize,
    pub(super) nulls: usize,
    pub(super) bounds: Option<Bounds>,
}

pub(super) struct ChunkWriter {
    column: ColumnDescPtr,
    is_text: bool,
    /// The dictionary's page, and all the others.
    dictionary: Blocks,
    data: Blocks,
    /// Each data page's size with its header, and its number of rows.
    pages: Vec<(usize, usize)>,
    kinds: Vec<PageEncodingStats>,
    index: ColumnIndexBuilder,
    bounds: Option<Bounds>,
    nulls: u64,
    compressed: usize,
    uncompressed: usize,
}

impl ChunkWriter {
    pub(super) fn new(column: ColumnDescPtr, is_text: bool) -> Self {
        let index = ColumnIndexBuilder::new(column.physical_type());
        let (dictionary, data, pages, kinds, bounds) = Default::default();
        Self {
            column,
            is_text,
            dictionary,
            data,
            pages,
            kinds,
            index,
            bounds,
            nulls: 0,
            compressed: 0,
            uncompressed: 0,
        }
    }

    pub(super) fn bytes(&self) -> usize {
        self.compressed
    }

    pub(super) fn memory(&self) -> usize {
        self.dictionary.memory() + self.data.memory()
    }

    pub(super) fn data_page(
        &mut self,
        DataPage { body, encoding, rows, nulls, bounds }: DataPage,
    ) -> Result<()> {
        let (num_values, levels) = (rows as u32, Encoding::RLE);
        let size = self.serialise(&body, |buf| Page::DataPage {
            buf,
            num_values,
            encoding,
            def_level_encoding: levels,
            rep_level_encoding: levels,
            statistics: None,
        })?;
        self.pages.push((size, rows));
        let (least, greatest) =
            bounds.as_ref().map(|bounds| bounds.stored(self.is_text)).unwrap_or_default();
        self.index.append(bounds.is_none(), least, greatest, nulls as i64);
        self.bounds = self.bounds.take().into_iter().chain(bounds).reduce(Bounds::union);
        self.nulls += nulls as u64;
        Ok(())
    }

    pub(super) fn dictionary_page(&mut self, plain: &[u8], values: usize) -> Result<()> {
        let (num_values, encoding) = (values as u32, Encoding::PLAIN);
        self.serialise(plain, |buf| Page::DictionaryPage {
            buf,
            num_values,
            encoding,
            is_sorted: false,
        })
        .map(drop)
    }

    /// Gives the size of what it adds.
    fn serialise(&mut self, body: &[u8], page: impl FnOnce(Bytes) -> Page) -> Result<usize> {
        let compressed = snap::raw::Encoder::new().compress_vec(body)?;
        let page = page(compressed.into());
        let (page_type, encoding) = (page.page_type(), page.encoding());
        match self
            .kinds
            .iter_mut()
            .find(|kind| (kind.page_type, kind.encoding) == (page_type, encoding))
        {
            Some(kind) => kind.count += 1,
            None => self.kinds.push(PageEncodingStats { page_type, encoding, count: 1 }),
        }
        let mut sink = TrackedWrite::new(match page_type {
            PageType::DICTIONARY_PAGE => &mut self.dictionary,
            _ => &mut self.data,
        });
        let written = SerializedPageWriter::new(&mut sink)
            .write_page(CompressedPage::new(page, body.len()))?;
        self.compressed += written.compressed_size;
        self.uncompressed += written.uncompressed_size;
        sink.into_inner().map(|_| written.compressed_size)
    }

    pub(super) fn close(mut self) -> Result<FlatChunk> {
        let first = (self.compressed - self.pages.iter().map(|page| page.0).sum::<usize>()) as i64;
        let (mut offsets, mut offset, mut rows) = (OffsetIndexBuilder::new(), first, 0);
        for &(size, page_rows) in &self.pages {
            offsets.append_row_count(page_rows as i64);
            offsets.append_offset_and_size(offset, size as i32);
            (offset, rows) = (offset + size as i64, rows + page_rows as u64);
        }
        self.kinds.sort_by_key(|kind| kind.page_type != PageType::DICTIONARY_PAGE);
        let statistics = Bounds::statistics(
            self.bounds.as_ref(),
            self.column.physical_type(),
            self.nulls,
            self.is_text,
        );
        let metadata = ColumnChunkMetaData::builder(self.column)
            .set_compression(Compression::SNAPPY)
            .set_encodings(
                self.kinds.iter().map(|kind| kind.encoding).chain([Encoding::RLE]).collect(),
            )
            .set_page_encoding_stats(self.kinds)
            .set_total_compressed_size(self.compressed as i64)
            .set_total_uncompressed_size(self.uncompressed as i64)
            .set_num_values(rows as i64)
            .set_dictionary_page_offset((first > 0).then_some(0))
            .set_data_page_offset(first)
            .set_statistics(statistics);
        let close = ColumnCloseResult {
            bytes_written: self.compressed as u64,
            rows_written: rows,
            metadata: metadata.build()?,
            bloom_filter: None,
            column_index: Some(self.index.build()?),
            offset_index: Some(offsets.build()),
        };
        Ok(FlatChunk { pages: (self.dictionary, self.data), close })
    }
}

pub(crate) struct FlatChunk {
    pages: (Blocks, Blocks),
    close: ColumnCloseResult,
}

impl FlatChunk {
    pub(crate) fn bytes(&self) -> u64 {
        self.close.bytes_written
    }

    pub(crate) fn append_to<W: io::Write + Send>(
        self,
        group: &mut SerializedRowGroupWriter<'_, W>,
    ) -> Result<()> {
        group.append_column(&Once(Mutex::new(self.pages), self.close.bytes_written), self.close)
    }
}

/// Pages and their length. The library reads them once, from the start, and checks the length.
struct Once(Mutex<(Blocks, Blocks)>, u64);

impl Length for Once {
    fn len(&self) -> u64 {
        self.1
    }
}

impl ChunkReader for Once {
    type T = io::Chain<Blocks, Blocks>;

    fn get_read(&self, _: u64) -> Result<Self::T> {
        let (dictionary, data) = std::mem::take(&mut *lock(&self.0));
        Ok(dictionary.chain(data))
    }

    fn get_bytes(&self, _: u64, _: usize) -> Result<Bytes> {
        Err(ParquetError::General("a chunk can only be read whole".into()))
    }
}
