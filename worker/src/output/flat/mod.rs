//! A faster writer for the commonest columns: integers, dates, times, small decimals and text.
//!
//! It writes the pages, statistics and indexes that the library's writer would. That one copies,
//! hashes and compares every value on its own, which was half of a dump's time. Here bounds are
//! found in bulk: of numbers once a batch, and of texts once a page, from the dictionary if there is one.

mod bounds;
mod chunk;
mod dictionary;
mod hybrid;
mod shortcuts;
#[cfg(test)]
mod tests;

use arrow_array::cast::AsArray;
use arrow_array::types::ByteArrayType;
use arrow_array::{Array, ArrayRef, GenericByteArray};
use arrow_buffer::{ArrowNativeType, NullBuffer, ScalarBuffer};
use arrow_schema::DataType;
use parquet::basic::{Compression, Encoding, Type};
use parquet::errors::Result;
use parquet::schema::types::ColumnDescPtr;

use bounds::Bounds;
pub(super) use chunk::FlatChunk;
use chunk::{ChunkWriter, DataPage};
use dictionary::Dictionary;
use shortcuts::{CloseNumbers, ShortTexts};

/// The library's own limits.
const PAGE_ROWS: usize = 20_000;
const PAGE_BYTES: usize = 1 << 20;
const DICTIONARY_BYTES: usize = 1 << 20;

pub(super) struct FlatWriter {
    physical: Type,
    chunk: ChunkWriter,
    /// Until it is full. Pages are plain from then on.
    dictionary: Option<Dictionary>,
    close_numbers: CloseNumbers,
    short_texts: ShortTexts,
    /// The page in hand: its values as keys or else plain, and how many rows they stand for.
    keys: Vec<u32>,
    plain: Vec<u8>,
    rows: usize,
    /// 1 for a value and 0 for NULL. It stops at the last batch that had a NULL.
    levels: Vec<u32>,
    /// Of its numbers.
    bounds: Option<Bounds>,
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
            close_numbers: CloseNumbers::default(),
            short_texts: ShortTexts::default(),
            keys: Vec::new(),
            plain: Vec::new(),
            rows: 0,
            levels: Vec::new(),
            bounds: None,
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
            (DataType::Utf8, _) => self.texts(array.as_string(), nulls),
            (DataType::Binary, _) => self.texts(array.as_binary(), nulls),
            (DataType::Int16, _) => self.numbers::<i16, 4>(array, nulls),
            (DataType::Decimal64(..), Type::INT32) => self.numbers::<i64, 4>(array, nulls),
            (_, Type::INT32) => self.numbers::<i32, 4>(array, nulls),
            _ => self.numbers::<i64, 8>(array, nulls),
        }
    }

    /// The array stores each number as a `T`, and a page in `N` bytes.
    fn numbers<T: ArrowNativeType + Ord + Into<i64>, const N: usize>(
        &mut self,
        array: &ArrayRef,
        nulls: Option<&NullBuffer>,
    ) {
        let data = array.to_data();
        let mut numbers =
            ScalarBuffer::<T>::new(data.buffers()[0].clone(), data.offset(), data.len());
        if let Some(nulls) = nulls {
            numbers = nulls.valid_indices().map(|row| numbers[row]).collect();
        }
        let Some((least, greatest)) = bounds::ends(numbers.iter().copied()) else { return };
        let (least, greatest) = (least.into(), greatest.into());
        let bounds = match N {
            4 => Bounds::Int32(least as i32, greatest as i32),
            _ => Bounds::Int64(least, greatest),
        };
        self.bounds = self.bounds.take().into_iter().chain([bounds]).reduce(Bounds::union);
        let bytes = |number: i64| std::array::from_fn::<_, N, _>(|at| number.to_le_bytes()[at]);
        let numbers = numbers.iter().map(|&number| number.into());
        match &mut self.dictionary {
            Some(dictionary) => {
                let find = |number| dictionary.key::<false>(&bytes(number));
                self.close_numbers.keys(numbers, (least, greatest), &mut self.keys, find);
            }
            None => self.plain.extend(numbers.flat_map(bytes)),
        }
    }

    fn texts<T: ByteArrayType<Offset = i32>>(
        &mut self,
        array: &GenericByteArray<T>,
        nulls: Option<&NullBuffer>,
    ) {
        let (data, offsets) = (array.value_data(), array.value_offsets());
        let range = |ends: &[i32]| (ends[0] as usize, ends[1] as usize);
        match nulls {
            None => self.ranges(data, array.len(), offsets.windows(2).map(range)),
            Some(nulls) => {
                let texts = nulls.valid_indices().map(|row| range(&offsets[row..]));
                self.ranges(data, array.len(), texts)
            }
        }
    }

    #[inline]
    fn ranges(&mut self, data: &[u8], rows: usize, texts: impl Iterator<Item = (usize, usize)>) {
        match &mut self.dictionary {
            Some(dictionary) if ShortTexts::pays(rows, dictionary.len()) => {
                let find = |text: &[u8]| dictionary.key::<true>(text);
                self.short_texts.keys(data, texts, &mut self.keys, find);
            }
            Some(dictionary) => self
                .keys
                .extend(texts.map(|(start, end)| dictionary.key::<true>(&data[start..end]))),
            None => {
                texts.for_each(|(start, end)| put_plain::<true>(&data[start..end], &mut self.plain))
            }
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
        let encoding = match &self.dictionary {
            Some(dictionary) => {
                let width = dictionary.key_width();
                body.push(width as u8);
                hybrid::encode(&self.keys, width, &mut body);
                Encoding::RLE_DICTIONARY
            }
            None => {
                body.extend_from_slice(&self.plain);
                Encoding::PLAIN
            }
        };
        let bounds = match (self.physical, &self.dictionary) {
            (Type::BYTE_ARRAY, Some(dictionary)) => {
                Bounds::of_texts(&dictionary.plain_of(&self.keys))
            }
            (Type::BYTE_ARRAY, None) => Bounds::of_texts(&self.plain),
            _ => self.bounds.take(),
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
        let shortcuts = self.close_numbers.memory() + self.short_texts.memory();
        self.chunk.memory()
            + page
            + shortcuts
            + self.dictionary.as_ref().map_or(0, Dictionary::memory)
    }

    pub(super) fn close(mut self) -> Result<FlatChunk> {
        if self.rows > 0 {
            self.end_page()?;
        }
        self.end_dictionary()?;
        self.chunk.close()
    }
}

/// Values that are `COUNTED` have their length before them in a plain page.
#[inline]
fn put_plain<const COUNTED: bool>(value: &[u8], page: &mut Vec<u8>) {
    if COUNTED {
        page.extend_from_slice(&(value.len() as u32).to_le_bytes());
    }
    page.extend_from_slice(value);
}
