//! What a session shares with its caller while a call runs.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use lakelift_crds::quantity::{KIB, MIB};
use lakelift_crds::report::Reason;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::{Result, internal};

/// Beats whenever the server delivers something. The stall watchdog listens to it.
#[derive(Clone, Default)]
pub(crate) struct Pulse(Arc<AtomicU64>);

impl Pulse {
    pub(crate) fn beat(&self) {
        self.0.fetch_add(1, Ordering::Relaxed);
    }

    pub(crate) fn count(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }
}

/// Makes sessions take turns with rows that are too large for their own share of memory.
#[derive(Clone)]
pub(crate) struct Gate {
    /// In KiB.
    shared: Arc<Semaphore>,
    capacity: u32,
    ordinary: usize,
    largest: u64,
}

/// How many copies of a large value can be resident at once between the socket and the store,
/// with those that the allocator has not given back yet.
const COPIES: u64 = 7;

impl Gate {
    /// Rows above `ordinary` bytes share `shared` bytes, and one alone may use `most`.
    pub(crate) fn new(ordinary: u64, shared: u64, most: u64) -> Self {
        let capacity = (shared / KIB).clamp(1, 1 << 28) as u32;
        Self {
            shared: Arc::new(Semaphore::new(capacity as usize)),
            capacity,
            ordinary: ordinary as usize,
            // Arrow's offsets and Parquet's pages end at 2 GiB.
            largest: (most / COPIES).min(1800 * MIB),
        }
    }

    pub(crate) fn is_large(&self, row_bytes: usize) -> bool {
        row_bytes > self.ordinary
    }

    /// Fails if no wait would bring enough memory for a row.
    pub(crate) fn check(&self, row_bytes: usize) -> Result<()> {
        let row_bytes = row_bytes as u64;
        if row_bytes <= self.largest {
            return Ok(());
        }
        Err(Reason::OutOfMemory.because(format!(
            "a row of at least {} MiB does not fit in memory. Set executors.memory to {}Mi or \
             more, or leave its largest column out with excludeColumns",
            row_bytes / MIB,
            row_bytes * COPIES * 3 / 2 / MIB + 64
        )))
    }

    /// Waits until there is memory for a large row, or for the largest if its size is not known
    /// yet. The wait is no stall of the server's.
    pub(crate) async fn admit(
        &self,
        row_bytes: Option<usize>,
        pulse: &Pulse,
    ) -> Result<OwnedSemaphorePermit> {
        self.check(row_bytes.unwrap_or(0))?;
        let needed = row_bytes.map_or(u64::MAX, |bytes| bytes as u64 * COPIES / KIB);
        let permits = needed.min(self.capacity.into()) as u32;
        let mut turn = std::pin::pin!(self.shared.clone().acquire_many_owned(permits));
        loop {
            pulse.beat();
            if let Ok(permit) = tokio::time::timeout(Duration::from_millis(50), &mut turn).await {
                return permit.map_err(internal);
            }
        }
    }
}
