//! One child's rows: gathered under their parents, or else set aside, dropped or refused.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use arrow_array::{ArrayRef, ListArray, RecordBatch, StringArray, StructArray, UInt32Array};
use arrow_buffer::OffsetBuffer;
use arrow_row::Row;
use arrow_schema::{DataType, Field, FieldRef, Fields, Schema, SchemaRef};
use arrow_select::concat::concat_batches;
use arrow_select::take::{take, take_record_batch};
use lakelift_crds::report::Reason;
use lakelift_crds::spec::Leftover;
use lakelift_crds::task::Child;
use tokio::sync::Mutex;

use super::cursor::Cursor;
use super::merge::Room;
use crate::history::HotKey;
use crate::output::DatasetWriter;
use crate::{Meter, Result, internal};

const REASON: &str = "_reason";

/// The columns of a child's nested records, and of its leftovers.
pub(super) struct Shape {
    /// Their places among the child's columns.
    nested: Vec<usize>,
    record: Fields,
    one: bool,
    pub(super) leftover: SchemaRef,
}

impl Shape {
    pub(super) fn new(child: &Child, schema: &Schema) -> Result<Self, &'static str> {
        let nested: Vec<_> = (0..schema.fields().len())
            .filter(|&index| !child.key.contains(schema.field(index).name()))
            .collect();
        if nested.is_empty() {
            return Err("the dataset has no column besides its key, and a record needs one");
        }
        if child.keeps_leftovers() && schema.index_of(REASON).is_ok() {
            return Err(
                "the dataset has a column `_reason`, which its leftovers need. Rename it in a sql step",
            );
        }
        let leftover = schema.fields().iter().cloned().chain([Arc::new(Field::new(
            REASON,
            DataType::Utf8,
            true,
        ))]);
        let record = nested.iter().map(|&index| schema.fields()[index].clone()).collect();
        Ok(Self {
            nested,
            record,
            one: child.one,
            leftover: Arc::new(Schema::new(leftover.collect::<Fields>())),
        })
    }

    fn item(&self) -> FieldRef {
        Arc::new(Field::new("element", DataType::Struct(self.record.clone()), true))
    }

    pub(super) fn column_type(&self) -> DataType {
        if self.one { DataType::Struct(self.record.clone()) } else { DataType::List(self.item()) }
    }
}

/// What becomes of one child's rows, in all ranges.
pub(super) struct Fate {
    pub(super) spec: Child,
    pub(super) leftovers: Mutex<Option<DatasetWriter>>,
    pub(super) nested: AtomicU64,
    pub(super) dropped: AtomicU64,
    pub(super) meter: Meter,
}

pub(super) struct Gatherer {
    cursor: Cursor,
    shape: Arc<Shape>,
    fate: Arc<Fate>,
    /// The rows of the records in hand: each run with its batch, and that batch's number.
    runs: Vec<(RecordBatch, u64, Range<usize>)>,
    /// How many of them belong to each record.
    lengths: Vec<usize>,
    /// The memory of the batches that the runs keep.
    pub(super) held: u64,
    /// Rows of the cursor's batch that are to be set aside, and why.
    aside: Vec<(u32, &'static str)>,
    nested: u64,
    dropped: u64,
}

impl Gatherer {
    pub(super) fn new(cursor: Cursor, shape: Arc<Shape>, fate: Arc<Fate>) -> Self {
        let (runs, lengths, aside) = Default::default();
        Self { cursor, shape, fate, runs, lengths, held: 0, aside, nested: 0, dropped: 0 }
    }

    /// Takes the rows of the next record, which has none if its key is `None`. `bytes` is the
    /// memory that the record has taken so far. Gives how many rows have the key.
    pub(super) async fn gather(
        &mut self,
        key: Option<Row<'_>>,
        bytes: &mut u64,
        room: &mut Room,
    ) -> Result<usize> {
        let (mut length, mut found) = (0, 0);
        while let Some(key) = key
            && (!self.cursor.is_at_end_of_batch() || self.next_batch().await?)
        {
            self.leave(self.cursor.run(|own| own < key), true)?;
            let matching = self.cursor.run(|own| own == key);
            let taken = self
                .fate
                .spec
                .max_per_key
                .map_or(matching, |most| matching.min(most as usize - length));
            *bytes += self.cursor.bytes * taken as u64 / self.cursor.batch.num_rows() as u64;
            if *bytes > room.most {
                return Err(Reason::OutOfMemory.because(format!(
                    "the record for {} does not fit in memory, with so many rows in `{}`. Set its maxPerKey, or raise executors.memory",
                    self.cursor.show_key(),
                    self.fate.spec.name
                )));
            }
            if *bytes > room.shared {
                room.turn.come().await;
            }
            self.hold(taken);
            self.leave(matching - taken, false)?;
            (length, found) = (length + taken, found + matching);
            if !self.cursor.is_at_end_of_batch() {
                break;
            }
        }
        self.lengths.push(length);
        Ok(found)
    }

    pub(super) fn report_hot(&self, key: String, rows: usize) {
        self.fate.meter.hot_key(HotKey {
            child: self.fate.spec.name.clone(),
            key,
            rows: rows as u64,
        });
    }

    fn hold(&mut self, rows: usize) {
        let cursor = &mut self.cursor;
        if rows == 0 {
            return;
        }
        match self.runs.last_mut().filter(|(_, number, _)| *number == cursor.number) {
            Some((_, _, run)) if run.end == cursor.at => run.end += rows,
            same_batch => {
                self.held += if same_batch.is_some() { 0 } else { cursor.bytes };
                self.runs.push((cursor.batch.clone(), cursor.number, cursor.at..cursor.at + rows));
            }
        }
        cursor.at += rows;
        self.nested += rows as u64;
    }

    /// Passes over rows that go into no record.
    fn leave(&mut self, rows: usize, are_orphans: bool) -> Result<()> {
        let (policy, reason, field) = match are_orphans {
            true => (self.fate.spec.orphans, "orphan", "orphans"),
            false => (self.fate.spec.overflow, "overflow", "overflow"),
        };
        match policy {
            Leftover::Keep => self
                .aside
                .extend((self.cursor.at..self.cursor.at + rows).map(|row| (row as u32, reason))),
            Leftover::Drop => self.dropped += rows as u64,
            Leftover::Fail if rows == 0 => {}
            Leftover::Fail => {
                let fault = if are_orphans { "has no parent" } else { "is one too many" };
                return Err(Reason::RowRefused.because(format!(
                    "child `{}`: a row of {} with the key {} {fault}. Mend the data, or set {field} to keep or drop",
                    self.fate.spec.name,
                    self.fate.spec.from,
                    self.cursor.show_key()
                )));
            }
        }
        self.cursor.at += rows;
        Ok(())
    }

    async fn next_batch(&mut self) -> Result<bool> {
        if !self.aside.is_empty()
            && let Some(writer) = &mut *self.fate.leftovers.lock().await
        {
            let (rows, reasons): (Vec<_>, Vec<_>) = self.aside.drain(..).unzip();
            let rows = take_record_batch(&self.cursor.batch, &UInt32Array::from(rows));
            let mut columns = rows.map_err(internal)?.columns().to_vec();
            columns.push(Arc::new(StringArray::from(reasons)));
            let rows = RecordBatch::try_new(self.shape.leftover.clone(), columns);
            writer.write(rows.map_err(internal)?).await?;
        }
        self.cursor.has_row().await
    }

    /// The column of the records gathered since the last call.
    pub(super) fn column(&mut self) -> Result<ArrayRef> {
        let (lengths, schema) =
            (std::mem::take(&mut self.lengths), Arc::new(Schema::new(self.shape.record.clone())));
        let runs = self.runs.drain(..).map(|(batch, _, run)| {
            batch.project(&self.shape.nested).map(|batch| batch.slice(run.start, run.len()))
        });
        let runs = runs.collect::<Result<Vec<_>, _>>().map_err(internal)?;
        let records = StructArray::from(concat_batches(&schema, &runs).map_err(internal)?);
        self.held = 0;
        if !self.shape.one {
            let list = ListArray::try_new(
                self.shape.item(),
                OffsetBuffer::from_lengths(lengths),
                Arc::new(records),
                None,
            );
            return Ok(Arc::new(list.map_err(internal)?));
        }
        let mut places = 0..;
        let places: UInt32Array = lengths
            .into_iter()
            .map(|length| if length == 0 { None } else { places.next() })
            .collect();
        take(&records, &places, None).map_err(internal)
    }

    /// After the last parent: every row that is left is an orphan.
    pub(super) async fn finish(mut self) -> Result<()> {
        self.leave(self.cursor.run(|_| true), true)?;
        while self.next_batch().await? {
            self.leave(self.cursor.run(|_| true), true)?;
        }
        self.fate.nested.fetch_add(self.nested, Ordering::Relaxed);
        self.fate.dropped.fetch_add(self.dropped, Ordering::Relaxed);
        Ok(())
    }
}
