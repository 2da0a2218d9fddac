//! Shares the engine's memory so that no operator starves another.
//!
//! The engine's own pools let operators that can spill take everything. One that cannot, such as
//! the merge that ends a sort, then fails for want of a few kilobytes.

use std::collections::HashMap;
use std::fmt;
use std::sync::Mutex;

use datafusion::error::{DataFusionError, Result};
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryPool, MemoryReservation};
use lakelift_crds::quantity::Quantity;

use crate::lock;

#[derive(Debug)]
pub(super) struct Pool {
    size: usize,
    held: Mutex<Held>,
}

#[derive(Debug, Default)]
struct Held {
    by_consumer: HashMap<usize, usize>,
    total: usize,
    /// How many consumers share the part for those that spill.
    spillers: usize,
}

impl Pool {
    pub(super) fn new(size: usize) -> Self {
        Self { size, held: Mutex::default() }
    }
}

impl Held {
    fn add(&mut self, reservation: &MemoryReservation, bytes: usize) {
        *self.by_consumer.entry(reservation.consumer().id()).or_default() += bytes;
        self.total += bytes;
    }
}

impl MemoryPool for Pool {
    fn name(&self) -> &str {
        "lakelift"
    }

    fn register(&self, consumer: &MemoryConsumer) {
        lock(&self.held).spillers += usize::from(consumer.can_spill());
    }

    fn unregister(&self, consumer: &MemoryConsumer) {
        let mut held = lock(&self.held);
        held.spillers -= usize::from(consumer.can_spill());
        held.by_consumer.remove(&consumer.id());
    }

    fn grow(&self, reservation: &MemoryReservation, additional: usize) {
        lock(&self.held).add(reservation, additional);
    }

    fn shrink(&self, reservation: &MemoryReservation, shrink: usize) {
        let mut held = lock(&self.held);
        held.by_consumer.entry(reservation.consumer().id()).and_modify(|own| *own -= shrink);
        held.total -= shrink;
    }

    fn try_grow(&self, reservation: &MemoryReservation, additional: usize) -> Result<()> {
        let (mut held, consumer) = (lock(&self.held), reservation.consumer());
        let own = held.by_consumer.get(&consumer.id()).unwrap_or(&0) + additional;
        // A few batches are granted whatever the others hold, so that each can go on.
        let is_little = own <= self.size / 16;
        let is_fair = !consumer.can_spill() || own <= self.size * 2 / 3 / held.spillers.max(1);
        if is_little || is_fair && held.total + additional <= self.size {
            held.add(reservation, additional);
            return Ok(());
        }
        let wanted = Quantity::from_bytes((own as u64).next_multiple_of(1 << 20));
        Err(DataFusionError::ResourcesExhausted(format!("{} wants {wanted}", consumer.name())))
    }

    fn reserved(&self) -> usize {
        lock(&self.held).total
    }
}

impl fmt::Display for Pool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}
