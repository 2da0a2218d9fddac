//! A faster writer for the commonest columns: integers, dates, times, small decimals and text.
//!
//! It writes the pages, statistics and indexes that the library's writer would. That one copies,
//! hashes and compares every value on its own, which was half of a dump's time. Here bounds are
//! found once a page, from the dictionary where there is one.

mod bounds;
mod chunk;
mod dictionary;
mod hybrid;
#[cfg(test)]
mod tests;

use arrow_array::cast::AsArray;
use arrow_array::types::Int16Type;
use arrow_array::{Array, ArrayRef};
use arrow_buffer::{ArrowNativeType, NullBuffer, ScalarBuffer};
use arrow_schema::DataType;
use parquet::basic::{Compression, Encoding, Type};
use parquet::errors::Result;
use parquet::schema::types::ColumnDescPtr;

use bounds::Bounds;
pub(super) use chunk::FlatChunk;
use chunk::{ChunkWriter, DataPage};
use dictionary::Dictionary;

/// The library's own limits.
const PAGE_ROWS: usize = 20_000;
const PAGE_BYTES: usize = 1 << 20;
const DICTIONARY_BYTES: usize = 1 << 20;

pub(super) struct FlatWriter {
    physical: Type,
    chunk: ChunkWriter,
    /// Until it is full. Pages are plain from then on.
    dictionary: Option<Dictionary>,
    /// The page in hand: its values as keys or else plain, and how many rows they stand for.
    keys: Vec<u32>,
    plain: Vec<u8>,
    rows: usize,
    /// 1 for a value and 0 for NULL. It stops at the last batch that had a NULL.
    levels: Vec<u32>,
}

impl FlatWriter {
    /// `None` for a column or a codec that is left to the library.
    pub(super) fn new(
        column: ColumnDescPtr,
        data_type: &DataType,
        compression: Compression,
        with_dictionary: bool,
    ) -> Option<Self> {
        use DataType::{Binary, Date32, Decimal64, Int16, Int32, Int64, Timestamp, Utf8};
        let known = matches!(
            data_type,
            Int16 | Int32 | Int64 | Date32 | Timestamp(..) | Decimal64(..) | Utf8 | Binary
        );
        let flat = column.max_def_level() == 1 && column.max_rep_level() == 0;
        (known && flat && compression == Compression::SNAPPY).then(|| Self {
            physical: column.physical_type(),
            chunk: ChunkWriter::new(column, *data_type == Utf8),
            dictionary: with_dictionary.then(Dictionary::default),
            keys: Vec::new(),
            plain: Vec::new(),
            rows: 0,
            levels: Vec::new(),
        })
    }

    pub(super) fn write(&mut self, array: &ArrayRef) -> Result<()> {
        let mut done = 0;
        while done < array.len() {
            let slice = array.slice(done, (array.len() - done).min(PAGE_ROWS - self.rows));
            done += slice.len();
            self.append(&slice);
            let dictionary_is_full =
                self.dictionary.as_ref().is_some_and(|d| d.plain().len() >= DICTIONARY_BYTES);
            if dictionary_is_full || self.rows == PAGE_ROWS || self.plain.len() >= PAGE_BYTES {
                self.end_page()?;
            }
            if dictionary_is_full {
                self.end_dictionary()?;
            }
        }
        Ok(())
    }

    fn append(&mut self, array: &ArrayRef) {
        let nulls = array.nulls().filter(|nulls| nulls.null_count() > 0);
        if let Some(nulls) = nulls {
            self.levels.resize(self.rows, 1);
            self.levels.extend(nulls.iter().map(u32::from));
        }
        self.rows += array.len();
        match (array.data_type(), self.physical) {
            (DataType::Utf8, _) => {
                let texts = array.as_string::<i32>();
                self.values::<true, _>(array.len(), nulls, |row| texts.value(row).as_bytes());
            }
            (DataType::Binary, _) => {
                let binaries = array.as_binary::<i32>();
                self.values::<true, _>(array.len(), nulls, |row| binaries.value(row));
            }
            (DataType::Int16, _) => {
                self.numbers(array.as_primitive::<Int16Type>().values(), nulls, |n| {
                    i32::from(n).to_le_bytes()
                })
            }
            (DataType::Decimal64(..), Type::INT32) => {
                self.numbers(&natives(array), nulls, |n: i64| (n as i32).to_le_bytes())
            }
            (_, Type::INT32) => self.numbers(&natives(array), nulls, i32::to_le_bytes),
            _ => self.numbers(&natives(array), nulls, i64::to_le_bytes),
        }
    }

    fn numbers<T: Copy, const N: usize>(
        &mut self,
        numbers: &[T],
        nulls: Option<&NullBuffer>,
        bytes: impl Fn(T) -> [u8; N],
    ) {
        self.values::<false, _>(numbers.len(), nulls, |row| bytes(numbers[row]));
    }

    /// Values that are `COUNTED` have their length before them in a plain page.
    fn values<const COUNTED: bool, V: AsRef<[u8]>>(
        &mut self,
        rows: usize,
        nulls: Option<&NullBuffer>,
        value: impl Fn(usize) -> V,
    ) {
        match nulls {
            None => self.extend::<COUNTED, V>((0..rows).map(value)),
            Some(nulls) => self.extend::<COUNTED, V>(nulls.valid_indices().map(value)),
        }
    }

    #[inline]
    fn extend<const COUNTED: bool, V: AsRef<[u8]>>(&mut self, values: impl Iterator<Item = V>) {
        match &mut self.dictionary {
            Some(dictionary) => {
                self.keys.extend(values.map(|value| dictionary.key::<COUNTED>(value.as_ref())))
            }
            None => values.for_each(|value| put_plain::<COUNTED>(value.as_ref(), &mut self.plain)),
        }
    }

    fn end_page(&mut self) -> Result<()> {
        let mut body = Vec::with_capacity(self.plain.len() + self.keys.len() * 2 + 64);
        body.extend([0; 4]);
        let nulls = self.levels.iter().filter(|&&level| level == 0).count();
        if nulls == 0 {
            hybrid::run(1, self.rows, 1, &mut body);
        } else {
            self.levels.resize(self.rows, 1);
            hybrid::encode(&self.levels, 1, &mut body);
        }
        let length = body.len() as u32 - 4;
        body[..4].copy_from_slice(&length.to_le_bytes());
        let (encoding, bounds) = match &self.dictionary {
            Some(dictionary) => {
                let width = dictionary.key_width();
                body.push(width as u8);
                hybrid::encode(&self.keys, width, &mut body);
                (
                    Encoding::RLE_DICTIONARY,
                    Bounds::of(self.physical, &dictionary.plain_of(&self.keys)),
                )
            }
            None => {
                body.extend_from_slice(&self.plain);
                (Encoding::PLAIN, Bounds::of(self.physical, &self.plain))
            }
        };
        self.chunk.data_page(DataPage { body, encoding, rows: self.rows, nulls, bounds })?;
        self.keys.clear();
        self.plain.clear();
        self.levels.clear();
        self.rows = 0;
        Ok(())
    }

    fn end_dictionary(&mut self) -> Result<()> {
        self.dictionary
            .take()
            .map_or(Ok(()), |done| self.chunk.dictionary_page(done.plain(), done.len()))
    }

    /// About the size so far. The page in hand and the dictionary count as uncompressed.
    pub(super) fn bytes(&self) -> usize {
        let dictionary = self
            .dictionary
            .as_ref()
            .map_or(0, |d| d.plain().len() + self.keys.len() * d.key_width() / 8);
        self.chunk.bytes() + self.plain.len() + dictionary
    }

    pub(super) fn memory(&self) -> usize {
        let page = (self.keys.capacity() + self.levels.capacity()) * 4 + self.plain.capacity();
        self.chunk.bytes() + page + self.dictionary.as_ref().map_or(0, Dictionary::memory)
    }

    pub(super) fn close(mut self) -> Result<FlatChunk> {
        if self.rows > 0 {
            self.end_page()?;
        }
        self.end_dictionary()?;
        self.chunk.close()
    }
}

/// The values of a primitive array of any type that is stored as `T`.
fn natives<T: ArrowNativeType>(array: &ArrayRef) -> ScalarBuffer<T> {
    let data = array.to_data();
    ScalarBuffer::new(data.buffers()[0].clone(), data.offset(), data.len())
}

#[inline]
fn put_plain<const COUNTED: bool>(value: &[u8], page: &mut Vec<u8>) {
    if COUNTED {
        page.extend_from_slice(&(value.len() as u32).to_le_bytes());
    }
    page.extend_from_slice(value);
}
