//! Parquet for readers that go through Avro, as Hudi's own writers do.

use std::sync::Arc;

use arrow_array::{ArrayRef, RecordBatch};
use parquet::arrow::arrow_writer::{ArrowWriter, ArrowWriterOptions};
use parquet::basic;
use parquet::schema::types::{SchemaDescriptor, Type, TypePtr};

use super::Format;
use crate::{Result, internal};

impl Format {
    /// With each decimal as so many bytes. They misread one that is an integer.
    pub(crate) fn with_fixed_decimals(self, bytes: fn(u8) -> i32) -> Self {
        fn fixed(own: &TypePtr, bytes: fn(u8) -> i32) -> TypePtr {
            let info = own.get_basic_info().clone();
            Arc::new(match **own {
                Type::GroupType { ref fields, .. } => {
                    let fields = fields.iter().map(|own| fixed(own, bytes));
                    Type::GroupType { basic_info: info, fields: fields.collect() }
                }
                Type::PrimitiveType { scale, precision, .. }
                    if info.converted_type() == basic::ConvertedType::DECIMAL =>
                {
                    let (physical_type, type_length) =
                        (basic::Type::FIXED_LEN_BYTE_ARRAY, bytes(precision as u8));
                    Type::PrimitiveType {
                        basic_info: info,
                        physical_type,
                        type_length,
                        scale,
                        precision,
                    }
                }
                _ => return own.clone(),
            })
        }
        let root = fixed(&self.parquet.root_schema_ptr(), bytes);
        Self { parquet: Arc::new(SchemaDescriptor::new(root)), ..self }
    }

    /// A whole small file.
    pub(crate) fn encode(&self, columns: Vec<ArrayRef>) -> Result<Vec<u8>> {
        let options = ArrowWriterOptions::new()
            .with_properties(self.properties().build())
            .with_parquet_schema((*self.parquet).clone())
            .with_skip_arrow_metadata(true);
        let encode = || {
            let mut file =
                ArrowWriter::try_new_with_options(Vec::new(), self.arrow.clone(), options)?;
            file.write(&RecordBatch::try_new(self.arrow.clone(), columns)?)?;
            file.into_inner()
        };
        encode().map_err(internal)
    }
}
