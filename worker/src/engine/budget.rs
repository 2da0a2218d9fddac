//! How the engine's memory and cores are shared out.

use lakelift_crds::quantity::MIB;

use super::Form;
use super::buckets::LEAST_CHUNK;
use crate::Context;

/// The program itself, its threads and the allocator's slack.
const PROCESS: u64 = 64 * MIB;
const LEAST_PER_LANE: usize = 64 * MIB as usize;
/// A bucket and its hash table then stay in the processor's cache.
const GOOD_BUCKET: usize = 4 * MIB as usize;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Budget {
    /// What the engine may count. The process holds more, in batches on their way.
    pub(crate) memory: usize,
    /// How many streams of rows are worked on at once.
    pub(crate) lanes: usize,
    pub(crate) form: Form,
}

/// The memory that is left for data.
pub(crate) fn usable(context: &Context) -> u64 {
    context.memory.saturating_sub(PROCESS)
}

impl Budget {
    /// The engine counts two fifths, and its real use runs about half as high again.
    pub(crate) fn of(context: &Context, form: Form) -> Self {
        Self::new(usable(context) * 2 / 5, context.cores, form)
    }

    pub(crate) fn new(memory: u64, cores: usize, form: Form) -> Self {
        let memory = memory as usize;
        let cores = if form == Form::Frugal { 1 } else { cores };
        // The engine plans no shuffle for a single lane.
        Self { memory, lanes: (memory / LEAST_PER_LANE).min(cores).max(2), form }
    }

    pub(super) fn lane_bytes(self) -> usize {
        self.memory / self.lanes
    }

    pub(super) fn batch_bytes(self) -> usize {
        let bytes = (self.lane_bytes() / 64).min(4 * MIB as usize);
        if self.form == Form::Frugal { bytes / 4 } else { bytes }
    }

    /// The largest side of a join that every lane gets whole.
    pub(super) fn broadcast_bytes(self) -> usize {
        if self.form == Form::Fast { self.memory / 16 } else { 0 }
    }

    /// The rows that one lane hashes at once. They are copied once more on the way.
    pub(super) fn build_bytes(self) -> usize {
        self.lane_bytes() / if self.form == Form::Frugal { 16 } else { 4 }
    }

    /// The rows that one lane holds back, to write them in chunks.
    pub(super) fn scatter_bytes(self) -> usize {
        self.lane_bytes() / 4
    }

    /// How many buckets to deal so many bytes into.
    pub(crate) fn buckets(self, bytes: u64) -> usize {
        let size = GOOD_BUCKET.min(self.lane_bytes() / 16);
        let size = if self.form == Form::Fast { size } else { size / 4 };
        (bytes as usize).div_ceil(size).min(self.most_buckets()).max(1)
    }

    pub(crate) fn most_buckets(self) -> usize {
        self.scatter_bytes() / LEAST_CHUNK
    }
}
