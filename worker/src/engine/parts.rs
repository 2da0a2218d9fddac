//! The parts of a Delta or Hudi table that the engine cannot read as plain Parquet.

use std::collections::HashMap;
use std::sync::Arc;

use arrow_array::RecordBatch;
use arrow_schema::SchemaRef;
use futures::TryStreamExt;
use object_store::ObjectMeta;

use super::scan::ReadWhole;
use crate::Result;
use crate::table::Snapshot;

pub(super) struct Parts {
    snapshot: Arc<Snapshot>,
    /// Their places in the snapshot, by path.
    own: HashMap<String, usize>,
}

impl Parts {
    pub(super) fn new(snapshot: Arc<Snapshot>) -> Self {
        let is_renamed = snapshot.stored != snapshot.fields;
        let own =
            snapshot.parts.iter().zip(0..).filter(|(own, _)| is_renamed || own.overlay.is_some());
        Self { own: own.map(|(part, place)| (part.path.clone(), place)).collect(), snapshot }
    }
}

impl ReadWhole for Parts {
    fn name(&self) -> &str {
        &self.snapshot.place.folder
    }

    fn takes(&self, file: &ObjectMeta) -> bool {
        self.own.contains_key(file.location.as_ref())
    }

    fn read(
        &self,
        files: &[ObjectMeta],
        schema: &SchemaRef,
        _: usize,
        sink: &mut dyn FnMut(usize, RecordBatch) -> Result<bool>,
    ) -> Result<()> {
        let runtime = tokio::runtime::Handle::current();
        for (place, file) in files.iter().enumerate() {
            let part = &self.snapshot.parts[self.own[file.location.as_ref()]];
            let mut batches = self.snapshot.rows(part, schema.fields());
            while let Some(batch) = runtime.block_on(batches.try_next())? {
                if !sink(place, batch)? {
                    return Ok(());
                }
            }
        }
        Ok(())
    }
}
