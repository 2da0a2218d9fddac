//! A place in one sorted input.

use arrow_array::{Array, RecordBatch};
use arrow_cast::display::array_value_to_string;
use arrow_row::{Row, RowConverter, Rows, SortField};
use arrow_schema::SortOptions;
use datafusion::execution::SendableRecordBatchStream;
use futures::stream::Fuse;
use futures::{StreamExt, TryStreamExt};

use crate::engine::failure;
use crate::{Meter, Result, internal};

pub(super) struct Cursor {
    stream: Fuse<SendableRecordBatchStream>,
    converter: RowConverter,
    key_names: Vec<String>,
    meter: Meter,
    /// The batch in hand. Its last columns are the key.
    pub(super) batch: RecordBatch,
    /// Its keys as bytes that compare as the keys do.
    keys: Rows,
    pub(super) at: usize,
    /// How many batches came before it.
    pub(super) number: u64,
    /// The memory that it takes.
    pub(super) bytes: u64,
}

impl Cursor {
    pub(super) fn new(
        stream: SendableRecordBatchStream,
        key_names: &[String],
        meter: Meter,
    ) -> Result<Self> {
        let schema = stream.schema();
        let key = &schema.fields()[schema.fields().len() - key_names.len()..];
        let order = SortOptions { descending: false, nulls_first: false };
        let converter = RowConverter::new(
            key.iter()
                .map(|field| SortField::new_with_options(field.data_type().clone(), order))
                .collect(),
        );
        let converter = converter.map_err(internal)?;
        let (batch, keys) = (RecordBatch::new_empty(schema), converter.empty_rows(0, 0));
        Ok(Self {
            stream: stream.fuse(),
            converter,
            key_names: key_names.into(),
            meter,
            batch,
            keys,
            at: 0,
            number: 0,
            bytes: 0,
        })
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
            self.meter.update(|progress| progress.rows_read += batch.num_rows() as i64);
            (self.at, self.number, self.bytes) =
                (0, self.number + 1, batch.get_array_memory_size() as u64);
            self.batch = batch;
            self.keys = self
                .converter
                .convert_columns(&self.batch.columns()[self.own_columns()..])
                .map_err(internal)?;
        }
        Ok(true)
    }

    pub(super) fn own_columns(&self) -> usize {
        self.batch.num_columns() - self.key_names.len()
    }

    pub(super) fn key(&self) -> Row<'_> {
        self.keys.row(self.at)
    }

    pub(super) fn key_has_null(&self) -> bool {
        self.batch.columns()[self.own_columns()..].iter().any(|column| column.is_null(self.at))
    }

    /// How many rows of the batch, from here on, have a key that passes.
    pub(super) fn run(&self, passes: impl Fn(Row<'_>) -> bool) -> usize {
        (self.at..self.batch.num_rows()).take_while(|&row| passes(self.keys.row(row))).count()
    }

    /// As in `id=7`, with the parent's names.
    pub(super) fn show_key(&self) -> String {
        let pair = |(name, column): (&String, &dyn Array)| match column.is_null(self.at) {
            true => format!("{name}=NULL"),
            false => {
                format!("{name}={}", array_value_to_string(column, self.at).unwrap_or_default())
            }
        };
        let columns = self.batch.columns()[self.own_columns()..].iter().map(AsRef::as_ref);
        self.key_names.iter().zip(columns).map(pair).collect::<Vec<_>>().join(", ")
    }
}
