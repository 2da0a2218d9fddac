//! Writes rows as SequenceFiles, in blocks that many threads can make side by side.

use std::sync::Arc;

use arrow_array::ArrayRef;
use arrow_schema::{DataType, Fields, Schema};
use bytes::Bytes;
use futures::FutureExt;
use lakelift_crds::report::{Failure, Reason};
use lakelift_crds::spec::Compression;

use super::codec::Codec;
use super::container::{ESCAPE, Header, put_length, put_sized};
use super::encode::Record;
use super::{Idl, KEY_COLUMN};
use crate::engine::column;
use crate::output::{Closing, data_file};
use crate::storage::Upload;
use crate::table::schema;
use crate::values::cell::{self, Cell};
use crate::{Result, internal};

/// Hadoop's own, before compression.
const BLOCK: u64 = 1_000_000;

/// What all the files of a dataset share.
pub(crate) struct Format {
    idl: Arc<Idl>,
    fields: Fields,
    record: Record,
    key: usize,
    /// But for its sync mark.
    header: Header,
}

impl Format {
    /// The key and the partition columns are in the records only if the struct has their fields.
    pub(crate) fn new(
        idl: Arc<Idl>,
        columns: &Schema,
        key: &str,
        partitioned: &[usize],
        compression: Compression,
    ) -> Result<Self> {
        let (fields, place) =
            (schema::held(columns.fields())?, column(columns, key, "output.key")?);
        let key_class = match fields[place].data_type() {
            DataType::Utf8 => "Text",
            DataType::Int16 | DataType::Int32 => "IntWritable",
            DataType::Int64 => "LongWritable",
            DataType::Binary => "BytesWritable",
            other => {
                return Err(Reason::TargetMismatch.because(format!(
                    "output.key: column `{key}` holds {}. Cast it to text, an integer or binary",
                    schema::shown(other)
                )));
            }
        };
        let record = Record::bind(&idl, 0, &fields, &[partitioned, &[place]].concat());
        let record =
            record.map_err(|own| own.reason.because(format!("output.thrift: column {own}")))?;
        let (codec, mut metadata) = (Codec::of(compression), idl.metadata.clone());
        metadata.insert(KEY_COLUMN.into(), key.into());
        let header = Header {
            key_class: format!("org.apache.hadoop.io.{key_class}"),
            value_class: "org.apache.hadoop.io.BytesWritable".into(),
            codec,
            has_blocks: codec.is_some(),
            metadata,
            sync: [0; 16],
        };
        Ok(Self { idl, fields, record, key: place, header })
    }

    fn encode(
        &self,
        columns: &[ArrayRef],
        row: usize,
        key: &mut Vec<u8>,
        value: &mut Vec<u8>,
    ) -> Result<()> {
        match Cell::of(&columns[self.key], row)? {
            Cell::Text(text) => put_sized(key, text.as_bytes()),
            Cell::Binary(bytes) => {
                key.extend([&(bytes.len() as u32).to_be_bytes(), bytes].concat())
            }
            Cell::Integer(number) if *self.fields[self.key].data_type() == DataType::Int64 => {
                key.extend(number.to_be_bytes());
            }
            Cell::Integer(number) => key.extend((number as i32).to_be_bytes()),
            _ => {
                let name = self.fields[self.key].name();
                return Err(
                    Reason::RowRefused.because(format!("`{name}` is NULL, and a key cannot be"))
                );
            }
        }
        let start = value.len() + 4;
        value.resize(start, 0);
        self.record.encode(self.idl.protocol, columns, row, value)?;
        let length = (value.len() - start) as u32;
        value[start - 4..start].copy_from_slice(&length.to_be_bytes());
        Ok(())
    }
}

/// Encoded rows, which any file of the same format can take.
pub(crate) struct Blocks {
    format: Arc<Format>,
    block_bytes: usize,
    /// Each as it follows a sync mark.
    whole: Vec<Bytes>,
    /// The open block: the lengths of its keys, the keys, and the same of its values.
    open: [Vec<u8>; 4],
    open_rows: usize,
    /// The open block's records, if they are not compressed.
    plain: Vec<u8>,
    rows: u64,
    bytes: u64,
}

impl Blocks {
    pub(crate) fn new(format: Arc<Format>, most_bytes: u64) -> Self {
        let (block_bytes, (whole, open, plain)) =
            (BLOCK.min(most_bytes) as usize, Default::default());
        Self { format, block_bytes, whole, open, open_rows: 0, plain, rows: 0, bytes: 0 }
    }

    /// The size of the blocks that have ended.
    pub(crate) fn bytes(&self) -> u64 {
        self.bytes
    }

    pub(crate) fn write(&mut self, rows: usize, columns: &[ArrayRef]) -> Result<()> {
        let format = self.format.clone();
        let columns = cell::held(columns, &format.fields)?;
        for row in 0..rows {
            let [key_lengths, keys, lengths, values] = &mut self.open;
            let (key_start, start) = (keys.len(), values.len());
            let at_row = |failure: Failure| {
                let key = cell::key(&format.fields, &columns, &[format.key], row);
                failure.reason.because(format!("the row with {key}: {failure}"))
            };
            format.encode(&columns, row, keys, values).map_err(at_row)?;
            if format.header.has_blocks {
                put_length(key_lengths, keys.len() - key_start);
                put_length(lengths, values.len() - start);
            } else {
                let sizes = [keys.len() + values.len(), keys.len()];
                self.plain.extend(sizes.iter().flat_map(|&size| (size as u32).to_be_bytes()));
                self.plain.append(keys);
                self.plain.append(values);
            }
            self.open_rows += 1;
            if keys.len() + values.len() + self.plain.len() >= self.block_bytes {
                self.end()?;
            }
        }
        self.rows += rows as u64;
        Ok(())
    }

    /// Ends the open block.
    pub(crate) fn end(&mut self) -> Result<()> {
        let (rows, mut block) =
            (std::mem::take(&mut self.open_rows), std::mem::take(&mut self.plain));
        if rows == 0 {
            return Ok(());
        }
        if let Some(codec) = self.format.header.codec {
            put_length(&mut block, rows);
            for part in &mut self.open {
                put_sized(&mut block, &codec.compress(part).map_err(internal)?);
                part.clear();
            }
        }
        block.shrink_to_fit();
        self.bytes += block.len() as u64;
        self.whole.push(block.into());
        Ok(())
    }
}

pub(crate) struct SequenceFile {
    upload: Upload,
    /// What is yet to go before the next block.
    header: Bytes,
    mark: Bytes,
    rows: u64,
    bytes: u64,
}

impl SequenceFile {
    pub(crate) fn new(format: &Format, upload: Upload) -> Self {
        let sync = uuid::Uuid::new_v4().into_bytes();
        let header = Header { sync, ..format.header.clone() }.encode().into();
        Self { upload, header, mark: [&ESCAPE[..], &sync].concat().into(), rows: 0, bytes: 0 }
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.bytes
    }

    /// Takes blocks that have all ended.
    pub(crate) async fn append(&mut self, blocks: Blocks) -> Result<()> {
        let mut all = vec![std::mem::take(&mut self.header)];
        all.extend(blocks.whole.into_iter().flat_map(|block| [self.mark.clone(), block]));
        self.rows += blocks.rows;
        self.bytes += all.iter().map(|own| own.len() as u64).sum::<u64>();
        self.upload.write(all).await
    }

    pub(crate) async fn close(mut self) -> Result<Closing> {
        self.upload.write(vec![self.header]).await?;
        let (uploaded, rows) = (self.upload.finish().await?, self.rows);
        Ok(async move { Ok(data_file(uploaded.await?, rows)) }.boxed())
    }
}
