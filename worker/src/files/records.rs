//! SequenceFiles of Thrift records, whoever wrote them.

use std::sync::Arc;

use arrow_array::RecordBatch;
use arrow_schema::{FieldRef, SchemaRef};
use lakelift_crds::report::Reason;
use object_store::ObjectMeta;

use super::read_each;
use crate::engine::ReadWhole;
use crate::engine::sizes::{ColumnSize, Columns};
use crate::sequence::{Decoder, Idl};
use crate::storage::Storage;
use crate::{Meter, Result};

/// A guess at the size of a text or a collection.
const VALUE_BYTES: u64 = 64;

pub(crate) struct Records {
    name: String,
    storage: Storage,
    pub(crate) decoder: Decoder,
    meter: Meter,
}

impl Records {
    /// For files like the one at `path`. With no `idl`, its header must have one.
    pub(crate) async fn open(
        name: &str,
        storage: &Storage,
        (path, size): (&str, u64),
        idl: Option<Arc<Idl>>,
        meter: &Meter,
    ) -> Result<Self> {
        let head = match size {
            0 => Default::default(),
            _ => storage.read_range(path, 0..size.min(Decoder::HEAD)).await?,
        };
        let decoder = Decoder::new(&head, idl).map_err(|fault| {
            Reason::InputUnreadable.because(format!("{}: {fault}", storage.url(path)))
        })?;
        Ok(Self { name: name.into(), storage: storage.clone(), decoder, meter: meter.clone() })
    }

    pub(crate) fn sizes(&self) -> Columns {
        let size = |field: &FieldRef| {
            let bytes =
                field.data_type().primitive_width().map_or(VALUE_BYTES, |width| width as u64);
            (field.name().clone(), ColumnSize { bytes, distinct: None })
        };
        self.decoder.fields.iter().map(size).collect()
    }
}

impl ReadWhole for Records {
    fn name(&self) -> &str {
        &self.name
    }

    fn takes(&self, _: &ObjectMeta) -> bool {
        true
    }

    fn read(
        &self,
        files: &[ObjectMeta],
        schema: &SchemaRef,
        batch_rows: usize,
        sink: &mut dyn FnMut(usize, RecordBatch) -> Result<bool>,
    ) -> Result<()> {
        read_each(&self.storage, files, schema, sink, |bytes, sink| {
            self.decoder.read(bytes, schema.fields(), batch_rows, &self.meter, sink)
        })
    }
}
