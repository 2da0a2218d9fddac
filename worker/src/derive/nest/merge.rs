//! The one pass over a sorted parent and its sorted children.

use arrow_array::RecordBatch;
use arrow_schema::SchemaRef;
use futures::Stream;
use futures::channel::oneshot::Sender;
use lakelift_crds::report::Reason;

use super::child::Gatherer;
use super::cursor::Cursor;
use crate::ledger::Unit;
use crate::{Result, internal};

pub(super) struct Merge {
    parent: Cursor,
    children: Vec<Gatherer>,
    schema: SchemaRef,
    /// The memory that one record may take.
    record_bytes: u64,
    /// The key of the last parent, as bytes.
    last: Vec<u8>,
}

/// What became of the children's rows.
#[derive(Default)]
pub(super) struct Ending {
    pub(super) nested: u64,
    pub(super) dropped: u64,
    pub(super) leftovers: Vec<Unit>,
}

impl Merge {
    pub(super) fn new(
        parent: Cursor,
        children: Vec<Gatherer>,
        schema: SchemaRef,
        record_bytes: u64,
    ) -> Self {
        Self { parent, children, schema, record_bytes, last: Vec::new() }
    }

    /// The records in the order of their keys. The ending is sent before the stream ends.
    pub(super) fn records(
        mut self,
        ending: Sender<Ending>,
    ) -> impl Stream<Item = Result<RecordBatch>> + Send {
        async_stream::try_stream! {
            while self.parent.has_row().await? {
                yield self.batch().await?;
            }
            // Nobody is waiting only if the step has failed.
            let _ = ending.send(self.finish().await?);
        }
    }

    /// Records for the rest of the parent's batch, or until they hold a batch's worth of children.
    async fn batch(&mut self) -> Result<RecordBatch> {
        let start = self.parent.at;
        while !self.parent.is_at_end_of_batch()
            && self.children.iter().map(|child| child.held).sum::<u64>() < self.record_bytes / 16
        {
            let key = Some(self.parent.key()).filter(|_| !self.parent.key_has_null());
            if key.is_some_and(|key| key.as_ref() == self.last) {
                return Err(Reason::RowRefused.because(format!(
                    "the parent has two rows with the key {}, and a child can belong to only one. Add columns to nest.key, or de-duplicate in a sql step",
                    self.parent.show_key()
                )));
            }
            self.last.clear();
            self.last.extend_from_slice(self.parent.key().as_ref());
            let mut room = self.record_bytes;
            for child in &mut self.children {
                child.gather(key, &mut room).await?;
            }
            self.parent.at += 1;
        }
        let parents = self.parent.batch.slice(start, self.parent.at - start);
        let own = parents.columns()[..self.parent.own_columns()].iter().cloned().map(Ok);
        let columns =
            own.chain(self.children.iter_mut().map(Gatherer::column)).collect::<Result<_>>()?;
        RecordBatch::try_new(self.schema.clone(), columns).map_err(internal)
    }

    async fn finish(&mut self) -> Result<Ending> {
        let mut ending = Ending::default();
        for child in &mut self.children {
            ending.leftovers.extend(child.finish().await?);
            ending.nested += child.nested;
            ending.dropped += child.dropped;
        }
        Ok(ending)
    }
}
