//! Writes rows, each by a prepared statement that the driver sends to one of its replicas.

use std::sync::Arc;
use std::time::Duration;

use arrow_array::{ArrayRef, RecordBatch};
use futures::TryStreamExt;
use jiff::Timestamp;
use lakelift_crds::quantity::Quantity;
use lakelift_crds::report::{Failure, Reason};
use lakelift_crds::task::Load;
use scylla::client::session::Session;
use scylla::deserialize::row::ColumnIterator;
use scylla::errors::ExecutionError;
use scylla::serialize::SerializationError;
use scylla::serialize::row::{RowSerializationContext, SerializeRow};
use scylla::serialize::writers::RowWriter;
use scylla::statement::prepared::PreparedStatement;
use serde::{Deserialize, Serialize};
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until};

use super::cluster::{failure, largest_write, refusal};
use super::schema::quoted;
use super::table::{Row, Table};
use crate::backoff::backoff;
use crate::engine::usable;
use crate::lanes::Items;
use crate::throttle::Throttle;
use crate::values::cell;
use crate::{Context, Meter, Result, internal};

const LONGEST_PAUSE: Duration = Duration::from_secs(3);

/// What every try at one version of a load has in common. The ledger keeps it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Terms {
    /// The timestamp of every write, so that a second one changes nothing.
    pub(super) start: Timestamp,
    /// That of the input's files, of which each share is a part.
    pub(super) layout: String,
    pub(super) shares: usize,
    pub(super) rows: u64,
    pub(super) table_id: String,
    /// Whether no NULL can have an older value to remove.
    pub(super) was_empty: bool,
}

pub(crate) struct Writer {
    session: Session,
    table: Table,
    pub(super) terms: Terms,
    insert: PreparedStatement,
    /// Gives a row's columns by its key.
    select: PreparedStatement,
    expiry: Option<Timestamp>,
    largest: usize,
    patience: Duration,
}

enum Bound<'a> {
    Value(&'a [u8]),
    Null,
    /// Leaves what is there, and so makes no tombstone.
    Unset,
}

struct Values<'a>(Vec<Bound<'a>>);

impl SerializeRow for Values<'_> {
    fn serialize(
        &self,
        _: &RowSerializationContext<'_>,
        out: &mut RowWriter,
    ) -> Result<(), SerializationError> {
        for value in &self.0 {
            let cell = out.make_cell_writer();
            match value {
                Bound::Value(bytes) => cell.set_value(bytes).map_err(SerializationError::new)?,
                Bound::Null => cell.set_null(),
                Bound::Unset => cell.set_unset(),
            };
        }
        Ok(())
    }

    fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl Writer {
    pub(super) async fn new(
        session: Session,
        table: Table,
        terms: Terms,
        load: &Load,
    ) -> Result<Self> {
        let (all, count) = (table.listed(0..table.columns.len()), table.columns.len());
        let ttl = if load.ttl.is_some() { " AND TTL ?" } else { "" };
        let marks = vec!["?"; count].join(", ");
        let insert =
            format!("INSERT INTO {} ({all}) VALUES ({marks}) USING TIMESTAMP ?{ttl}", table.quoted);
        let key =
            table.key.iter().map(|&place| format!("{} = ?", quoted(&table.columns[place].name)));
        let select = format!(
            "SELECT {all} FROM {} WHERE {}",
            table.quoted,
            key.collect::<Vec<_>>().join(" AND ")
        );
        let unprepared = |error| failure(&format!("prepare writes to {}", table.name), &error);
        Ok(Self {
            insert: session.prepare(insert).await.map_err(unprepared)?,
            select: session.prepare(select).await.map_err(unprepared)?,
            expiry: load.ttl.map(|ttl| terms.start + ttl),
            largest: largest_write(&session).await,
            patience: load.stall_timeout,
            session,
            table,
            terms,
        })
    }

    /// Gives the number of rows once all are stored. So many `loaders` share the limits.
    pub(super) async fn write(
        self: &Arc<Self>,
        mut batches: Items<RecordBatch>,
        load: &Load,
        loaders: usize,
        context: &Context,
    ) -> Result<u64> {
        let most = (load.concurrency / loaders).max(1);
        // A large row takes the places of several. The driver has two more copies of each.
        let slot_bytes = (usable(context) as usize / 16 / most).max(1);
        let (slots, throttle) = (Arc::new(Semaphore::new(most)), Throttle::new(&load.connection));
        let (mut writes, mut rows, mut size) = (JoinSet::new(), 0, 0);
        while let Some(batch) = batches.try_next().await? {
            let columns: Arc<[ArrayRef]> = cell::held(batch.columns(), &self.table.fields)?.into();
            for place in 0..batch.num_rows() {
                let mut row = Row {
                    bytes: Vec::with_capacity(size),
                    cells: Vec::with_capacity(columns.len()),
                };
                self.table.encode(&columns, place, &mut row)?;
                size = row.bytes.len().min(slot_bytes);
                if row.bytes.len() > self.largest {
                    return Err(self.table.at(&columns, place, self.too_large(&row)));
                }
                let now = Instant::now();
                if let Some(due) = throttle
                    .charge(loaders, row.bytes.len() * loaders, now)
                    .filter(|due| *due > now)
                {
                    sleep_until(due).await;
                }
                let places = row.bytes.len().div_ceil(slot_bytes).clamp(1, most) as u32;
                let permit = slots.clone().acquire_many_owned(places).await.map_err(internal)?;
                while let Some(written) = writes.try_join_next() {
                    written.map_err(internal)??;
                }
                let (writer, columns, meter) =
                    (self.clone(), columns.clone(), context.meter.clone());
                writes.spawn(async move {
                    let written = writer.persist(&row, &meter).await;
                    drop(permit);
                    written.map_err(|failure| writer.table.at(&columns, place, failure))
                });
            }
            rows += batch.num_rows() as u64;
        }
        while let Some(written) = writes.join_next().await {
            written.map_err(internal)??;
        }
        Ok(rows)
    }

    fn too_large(&self, row: &Row) -> Failure {
        Reason::RowRefused.because(format!(
            "it has {} bytes, and the servers take {} in one write. Shorten it, as with a nest's maxPerKey",
            row.bytes.len(),
            Quantity::from_bytes(self.largest as u64)
        ))
    }

    async fn persist(&self, row: &Row, meter: &Meter) -> Result<()> {
        let (deadline, mut tries) = (Instant::now() + self.patience, 0);
        loop {
            let Err(error) = self.attempt(row, self.seconds_left()?).await else {
                meter.update(|progress| progress.rows_read += 1);
                return Ok(());
            };
            if let Some(refusal) = refusal(&error) {
                return Err(refusal);
            }
            if Instant::now() >= deadline {
                return Err(failure("write it within load.stallTimeout", &error));
            }
            tries += 1;
            meter.update(|progress| progress.retries += 1);
            let warning = format!("a write failed, and is tried again: {error}");
            if tries == 1 && !meter.warnings().contains(&warning) {
                meter.warn(warning);
            }
            sleep(backoff(tries).min(LONGEST_PAUSE)).await;
        }
    }

    /// All rows expire together, so a row that is written again lives no longer.
    fn seconds_left(&self) -> Result<Option<i32>> {
        let left =
            |expiry: Timestamp| match expiry.as_second() - Timestamp::now().as_second() {
                seconds @ 1.. => Ok(seconds as i32),
                _ => Err(Reason::InvalidSpec
                    .because("the load has taken longer than load.ttl. Raise that")),
            };
        self.expiry.map(left).transpose()
    }

    async fn attempt(&self, row: &Row, ttl: Option<i32>) -> Result<(), ExecutionError> {
        let stale = match self.terms.was_empty || !row.cells.contains(&None) {
            true => Vec::new(),
            false => Box::pin(self.present(row)).await?,
        };
        let time = match self.table.has_loose_list() {
            true => Timestamp::now().max(self.terms.start),
            false => self.terms.start,
        };
        let (time, ttl) = (time.as_microsecond().to_be_bytes(), ttl.map(i32::to_be_bytes));
        let bound = row.values().enumerate().map(|(place, value)| match value {
            Some(bytes) => Bound::Value(bytes),
            None if stale.get(place) == Some(&true) => Bound::Null,
            None => Bound::Unset,
        });
        let using = [Some(&time[..]), ttl.as_ref().map(|ttl| &ttl[..])].into_iter().flatten();
        let values = Values(bound.chain(using.map(Bound::Value)).collect());
        self.session.execute_unpaged(&self.insert, values).await.map(drop)
    }

    /// For each column, whether the table has a value in this row. When in doubt, it has.
    async fn present(&self, row: &Row) -> Result<Vec<bool>, ExecutionError> {
        let values: Vec<_> = row.values().collect();
        let key =
            self.table.key.iter().map(|&place| values[place].map_or(Bound::Null, Bound::Value));
        let found = self.session.execute_unpaged(&self.select, Values(key.collect())).await?;
        let present = || {
            let rows = found.into_rows_result().ok()?;
            let columns = rows.maybe_first_row::<ColumnIterator>().ok()?.into_iter().flatten();
            columns.map(|column| Some(column.ok()?.slice.is_some())).collect::<Option<Vec<_>>>()
        };
        Ok(present().unwrap_or_else(|| vec![true; values.len()]))
    }
}
