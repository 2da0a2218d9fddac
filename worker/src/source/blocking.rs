//! Sessions of drivers that block, and that give a row at a time.

use std::sync::{Arc, Mutex};

use futures::StreamExt;
use futures::stream::BoxStream;
use tokio::runtime::Handle;
use tokio::sync::mpsc::{Sender, channel};
use tokio::task::spawn_blocking;

use super::{BatchLimits, Pulse, Scan};
use crate::values::{Batch, Builder, Builders};
use crate::{Result, internal, lock};

/// A connection that is used from blocking threads, one call after another.
pub(super) struct Blocking<C> {
    connection: Arc<Mutex<C>>,
    pulse: Pulse,
}

impl<C: Send + 'static> Blocking<C> {
    pub(super) fn new(connection: C, pulse: Pulse) -> Self {
        Self { connection: Arc::new(Mutex::new(connection)), pulse }
    }

    pub(super) async fn call<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut C) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let connection = self.connection.clone();
        let result = spawn_blocking(move || work(&mut lock(&connection))).await;
        self.pulse.beat();
        result.map_err(internal)?
    }

    /// Runs `read`, which puts the rows of the given SQL into the sink.
    pub(super) fn scan<'a>(
        &self,
        scan: Scan<'a>,
        read: fn(&C, &str, &mut Sink) -> Result<()>,
    ) -> BoxStream<'a, Result<Batch>> {
        let (connection, pulse) = (self.connection.clone(), self.pulse.clone());
        async_stream::try_stream! {
            let (sql, builders) = (scan.table.scan_sql(scan.range)?, scan.table.builders());
            let (sender, mut batches) = channel(1);
            let mut sink = Sink { builders, limits: scan.limits, pulse, sender };
            let reading = spawn_blocking(move || read(&lock(&connection), &sql, &mut sink).and_then(|()| sink.send()));
            while let Some(batch) = batches.recv().await {
                yield batch;
            }
            reading.await.map_err(internal)??;
        }
        .boxed()
    }
}

/// Gathers rows into batches.
pub(super) struct Sink {
    builders: Builders,
    limits: BatchLimits,
    pulse: Pulse,
    sender: Sender<Batch>,
}

impl Sink {
    /// Adds a row of about `bytes` bytes, with `push` for the value of each column.
    pub(super) fn row(
        &mut self,
        bytes: usize,
        mut push: impl FnMut(usize, &mut Builder) -> Result<()>,
    ) -> Result<()> {
        self.pulse.beat();
        if self.limits.gate.is_large(bytes) {
            self.send()?;
            let turn = self.limits.gate.admit(Some(bytes), &self.pulse);
            self.builders.reservation = Some(Handle::current().block_on(turn)?);
        }
        self.builders
            .columns
            .iter_mut()
            .enumerate()
            .try_for_each(|(index, builder)| push(index, builder))?;
        self.builders.rows += 1;
        self.builders.bytes += bytes;
        if self.limits.reached_by(&self.builders) { self.send() } else { Ok(()) }
    }

    fn send(&mut self) -> Result<()> {
        if self.builders.rows == 0 {
            return Ok(());
        }
        // This fails only when the scan was dropped, and then nobody sees the error.
        self.sender.blocking_send(self.builders.finish()?).map_err(internal)
    }
}
