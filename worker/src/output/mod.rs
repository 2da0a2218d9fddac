//! Parquet files, made from row groups that many sessions encode side by side.

#[cfg(feature = "hudi")]
mod avro;
mod blocks;
mod column;
mod dataset;
mod encoder;
mod encoding;
mod file;
mod flat;
mod groups;
pub(crate) mod hive;
mod read;
mod sample;
mod types;

use std::sync::Arc;

use arrow_schema::SchemaRef;
use lakelift_crds::spec::Compression;
use parquet::arrow::ArrowSchemaConverter;
use parquet::basic;
use parquet::file::properties::{WriterProperties, WriterPropertiesBuilder};
use parquet::schema::types::SchemaDescriptor;

use crate::{Result, internal};
pub(crate) use dataset::{DatasetWriter, Target, check_columns};
pub(crate) use encoder::{Encoder, RowGroup};
pub(crate) use file::{Closing, ParquetFile, data_file};
pub(crate) use groups::Group;
pub(crate) use read::{StoredFile, unreadable, widest_rows, with_types};
pub(crate) use types::{exactly, lake_field};

/// Readers skip by row group, so one stays at about this many rows however well it compresses.
pub(crate) const GROUP_ROWS: u64 = 1 << 20;

/// What all the files of a dataset share.
///
/// No Arrow schema is embedded: every type that we write is whole in Parquet's own schema.
#[derive(Clone)]
pub(crate) struct Format {
    arrow: SchemaRef,
    parquet: Arc<SchemaDescriptor>,
    compression: basic::Compression,
}

impl Format {
    pub(crate) fn new(arrow: SchemaRef, compression: Compression) -> Result<Self> {
        let parquet = ArrowSchemaConverter::new().convert(&arrow).map_err(internal)?;
        let compression = match compression {
            Compression::Snappy => basic::Compression::SNAPPY,
            Compression::Zstd => basic::Compression::ZSTD(Default::default()),
            Compression::Gzip => basic::Compression::GZIP(Default::default()),
            Compression::Lz4 => basic::Compression::LZ4_RAW,
            Compression::None => basic::Compression::UNCOMPRESSED,
        };
        Ok(Self { arrow, parquet: Arc::new(parquet), compression })
    }

    fn properties(&self) -> WriterPropertiesBuilder {
        WriterProperties::builder().set_compression(self.compression).set_write_batch_size(8192)
    }
}
