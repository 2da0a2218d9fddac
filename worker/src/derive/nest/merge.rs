//! The one pass over a sorted parent and its sorted children.

use arrow_array::RecordBatch;
use arrow_schema::SchemaRef;
use futures::Stream;
use lakelift_crds::report::Reason;

use super::child::Gatherer;
use super::cursor::Cursor;
use crate::lanes::Turn;
use crate::{Result, internal};

/// A key with so many rows of one child goes into the journal.
const HOT: usize = 1000;

/// The memory for records.
pub(super) struct Room {
    /// What any lane may hold. To hold more it waits for its turn, so that only one does.
    pub(super) shared: u64,
    /// What one record may take.
    pub(super) most: u64,
    pub(super) turn: Turn,
}

pub(super) struct Merge {
    parent: Cursor,
    children: Vec<Gatherer>,
    schema: SchemaRef,
    room: Room,
    /// The key of the last parent, as bytes.
    last: Vec<u8>,
}

impl Merge {
    pub(super) fn new(
        parent: Cursor,
        children: Vec<Gatherer>,
        schema: SchemaRef,
        room: Room,
    ) -> Self {
        Self { parent, children, schema, room, last: Vec::new() }
    }

    /// The records in the order of their keys.
    pub(super) fn records(mut self) -> impl Stream<Item = Result<RecordBatch>> + Send {
        async_stream::try_stream! {
            while self.parent.has_row().await? {
                yield self.batch().await?;
            }
            for child in self.children {
                child.finish().await?;
            }
        }
    }

    /// Records for the rest of the parent's batch, or until they hold a batch's worth of children.
    async fn batch(&mut self) -> Result<RecordBatch> {
        let start = self.parent.at;
        while !self.parent.is_at_end_of_batch()
            && self.children.iter().map(|child| child.held).sum::<u64>() < self.room.shared / 2
            || self.parent.at == start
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
            let mut taken = 0;
            for child in &mut self.children {
                let rows = child.gather(key, &mut taken, &mut self.room).await?;
                if rows >= HOT {
                    child.report_hot(self.parent.show_key(), rows);
                }
            }
            self.parent.at += 1;
        }
        let parents = self.parent.batch.slice(start, self.parent.at - start);
        let own = parents.columns().iter().cloned().map(Ok);
        let columns =
            own.chain(self.children.iter_mut().map(Gatherer::column)).collect::<Result<_>>()?;
        RecordBatch::try_new(self.schema.clone(), columns).map_err(internal)
    }
}
