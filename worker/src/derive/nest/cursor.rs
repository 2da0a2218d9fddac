//! A place in one sorted input.

use std::sync::Arc;

use arrow_array::{Array, RecordBatch};
use arrow_row::{Row, Rows};
use datafusion::execution::SendableRecordBatchStream;
use futures::stream::Fuse;
use futures::{StreamExt, TryStreamExt};

use super::keys::Keys;
use crate::engine::failure;
use crate::{Result, internal};

pub(super) struct Cursor {
    stream: Fuse<SendableRecordBatchStream>,
    keys: Arc<Keys>,
    key_names: Arc<[String]>,
    /// The batch in hand.
    pub(super) batch: RecordBatch,
    /// Its keys.
    rows: Rows,
    pub(super) at: usize,
    /// How many batches came before it.
    pub(super) number: u64,
    /// The memory that it takes.
    pub(super) bytes: u64,
}

impl Cursor {
    pub(super) fn new(
        stream: SendableRecordBatchStream,
        keys: Arc<Keys>,
        key_names: Arc<[String]>,
    ) -> Result<Self> {
        let batch = RecordBatch::new_empty(stream.schema());
        let rows = keys.of(&batch).map_err(internal)?;
        Ok(Self { stream: stream.fuse(), keys, key_names, batch, rows, at: 0, number: 0, bytes: 0 })
    }

    pub(super) fn is_at_end_of_batch(&self) -> bool {
        self.at == self.batch.num_rows()
    }

    /// Moves on to the next batch if this one is used up. `false` means that no row is left.
    pub(super) async fn has_row(&mut self) -> Result<bool> {
        while self.is_at_end_of_batch() {
            let Some(batch) = self.stream.try_next().await.map_err(failure)? else {
                return Ok(false);
            };
            (self.at, self.number, self.bytes) =
                (0, self.number + 1, batch.get_array_memory_size() as u64);
            self.rows = self.keys.of(&batch).map_err(internal)?;
            self.batch = batch;
            tokio::task::coop::consume_budget().await;
        }
        Ok(true)
    }

    pub(super) fn key(&self) -> Row<'_> {
        self.rows.row(self.at)
    }

    pub(super) fn key_has_null(&self) -> bool {
        self.keys.columns(&self.batch).any(|column| column.is_null(self.at))
    }

    /// How many rows of the batch, from here on, have a key that passes.
    pub(super) fn run(&self, passes: impl Fn(Row<'_>) -> bool) -> usize {
        (self.at..self.batch.num_rows()).take_while(|&row| passes(self.rows.row(row))).count()
    }

    /// As in `id=7`, with the parent's names.
    pub(super) fn show_key(&self) -> String {
        self.keys.show(&self.key_names, &self.batch, self.at)
    }
}
