//! Reads SequenceFiles as columns.

use std::io::Read;
use std::sync::Arc;

use arrow_array::{ArrayRef, BinaryArray, Int32Array, Int64Array, StringArray};
use arrow_schema::{DataType, Field, Fields};

use super::container::{Header, sized};
use super::decode::Columns;
use super::{Fault, Idl, KEY_COLUMN, idl};
use crate::Meter;
use crate::values::cell::matching;

const BATCH_BYTES: usize = 1 << 20;

/// Reads files that are like the one that it was made from.
pub(crate) struct Decoder {
    pub(crate) idl: Arc<Idl>,
    /// The struct's, and then the keys' if those have a column.
    pub(crate) fields: Fields,
    key_class: String,
    key_column: Option<String>,
    /// Whether the struct is the first file's own.
    is_from_header: bool,
}

impl Decoder {
    /// So much of a file holds its header.
    pub(crate) const HEAD: u64 = 2 * idl::MOST_BYTES as u64;

    pub(crate) fn new(mut head: &[u8], given: Option<Arc<Idl>>) -> Result<Self, Fault> {
        let Header { key_class, metadata, .. } = Header::read(&mut head)?;
        let is_from_header = given.is_none();
        let idl = given.map(Ok).or_else(|| Some(Idl::of_header(&metadata)?.map(Arc::new)));
        let idl =
            idl.ok_or("it does not name its struct. Give `thrift`, with `file` and `struct`")??;
        let mut fields = idl.fields()?.to_vec();
        let name = metadata.get(KEY_COLUMN).map_or("_key", String::as_str);
        let names = fields.iter().map(|field| field.name().as_str());
        let is_own = match metadata.contains_key(KEY_COLUMN) {
            true => matching(name, names).is_none(),
            false => names.into_iter().all(|own| own != name),
        };
        let key = key_type(&key_class).filter(|_| is_own).map(|own| Field::new(name, own, true));
        let key_column = key.as_ref().map(|_| name.into());
        fields.extend(key.map(Arc::new));
        Ok(Self { idl, fields: fields.into(), key_class, key_column, is_from_header })
    }

    /// `sink` takes a number of rows and their chosen columns, and says whether it wants more.
    pub(crate) fn read(
        &self,
        file: &mut dyn Read,
        chosen: &Fields,
        batch_rows: usize,
        meter: &Meter,
        sink: &mut dyn FnMut(usize, Vec<ArrayRef>) -> bool,
    ) -> Result<(), Fault> {
        let header = Header::read(file)?;
        self.check(&header)?;
        let mut columns = Columns::new(&self.idl, 0, &|name| chosen.find(name).is_some());
        let mut flush = |columns: &mut Columns, keys: Vec<Vec<u8>>| {
            let column = |field: &Arc<Field>| match Some(field.name()) == self.key_column.as_ref() {
                true => self.keys(&keys).ok_or_else(|| format!("a key is no {}", self.key_class)),
                false => columns.take(field),
            };
            Ok(keys.is_empty()
                || sink(keys.len(), chosen.iter().map(column).collect::<Result<_, Fault>>()?))
        };
        let (mut keys, mut bytes, mut number) = (Vec::new(), 0, 0);
        header.records(file, |key, value| {
            number += 1;
            let record = content(value).ok_or_else(|| "its length is wrong".into());
            let values = record.and_then(|record| columns.push(record)).map_err(|fault| {
                let (name, protocol) = (&self.idl.structs[0].name, self.idl.protocol);
                let protocol = format!("{protocol:?}").to_lowercase();
                format!(
                    "record {number} is no {name} in the {protocol} protocol: {fault}. Check \
                     thrift.struct and thrift.protocol"
                )
            })?;
            keys.push(key.to_vec());
            bytes += key.len() + value.len() + values * 8;
            if keys.len() < batch_rows && bytes < BATCH_BYTES {
                return Ok(true);
            }
            bytes = 0;
            flush(&mut columns, std::mem::take(&mut keys))
        })?;
        for field in columns.unknown() {
            meter.warn(format!(
                "records have a field {field} that the .thrift file lacks, and it is left out"
            ));
        }
        flush(&mut columns, keys).map(drop)
    }

    fn check(&self, Header { key_class, value_class, metadata, .. }: &Header) -> Result<(), Fault> {
        // Elephant Bird's class is laid out as Hadoop's own.
        if !["BytesWritable", "ThriftWritable"].iter().any(|name| value_class.ends_with(name)) {
            return Err(format!("its values are {value_class}, and only BytesWritable is read"));
        }
        if *key_class != self.key_class && self.key_column.is_some() {
            let first = &self.key_class;
            return Err(format!(
                "its keys are {key_class}, and the first file's {first}. Narrow the url"
            ));
        }
        if self.is_from_header
            && self.idl.metadata.iter().any(|(key, own)| metadata.get(key) != Some(own))
        {
            return Err(
                "its struct is not the first file's. Give `thrift`, or narrow the url".into()
            );
        }
        Ok(())
    }

    fn keys(&self, keys: &[Vec<u8>]) -> Option<ArrayRef> {
        let all = keys.iter().map(Vec::as_slice);
        Some(match key_type(&self.key_class)? {
            DataType::Int32 => {
                let all = all.map(|key| key.try_into().ok().map(i32::from_be_bytes));
                Arc::new(Int32Array::from(all.collect::<Option<Vec<_>>>()?))
            }
            DataType::Int64 => {
                let all = all.map(|key| key.try_into().ok().map(i64::from_be_bytes));
                Arc::new(Int64Array::from(all.collect::<Option<Vec<_>>>()?))
            }
            DataType::Utf8 => {
                let all = all.map(|mut key| String::from_utf8(sized(&mut key).ok()?).ok());
                Arc::new(StringArray::from(all.collect::<Option<Vec<_>>>()?))
            }
            _ if self.key_class.ends_with(".BytesWritable") => {
                Arc::new(BinaryArray::from(all.map(content).collect::<Option<Vec<_>>>()?))
            }
            _ => Arc::new(BinaryArray::from_iter_values(all)),
        })
    }
}

/// A class that we do not know keeps its bytes.
fn key_type(class: &str) -> Option<DataType> {
    match class.strip_prefix("org.apache.hadoop.io.") {
        Some("NullWritable") => None,
        Some("IntWritable") => Some(DataType::Int32),
        Some("LongWritable") => Some(DataType::Int64),
        Some("Text") => Some(DataType::Utf8),
        _ => Some(DataType::Binary),
    }
}

/// The bytes of a `BytesWritable`.
fn content(writable: &[u8]) -> Option<&[u8]> {
    let (length, bytes) = writable.split_first_chunk()?;
    (u32::from_be_bytes(*length) as usize == bytes.len()).then_some(bytes)
}
