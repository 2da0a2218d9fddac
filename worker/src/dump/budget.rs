//! How a dump shares out its one `memory` figure.

use lakelift_crds::quantity::MIB;
use lakelift_crds::task::Connection;

use crate::source::{BatchLimits, Gate};

/// The program itself, its threads and the allocator's slack.
const PROCESS: u64 = 48 * MIB;
/// A session's socket buffer, two batches and an upload's unfilled part.
const SESSION: u64 = 12 * MIB;
const SMALLEST_ENCODER: u64 = 4 * MIB;
/// Readers scan a row group of this size well, and larger ones gain little.
const LARGEST_GROUP: u64 = 24 * MIB;
const BATCH_ROWS: u64 = 8192;

#[derive(Clone)]
pub(super) struct Budget {
    pub(super) sessions: usize,
    /// The encoded size at which a row group is ended.
    pub(super) group_bytes: u64,
    /// The memory that one session's unfinished row group may take.
    pub(super) encoder: u64,
    /// For parts on their way to the store.
    pub(super) uploads: u64,
    gate: Gate,
}

impl Budget {
    pub(super) fn new(memory: u64, sessions: usize, file_size: u64) -> Self {
        let usable = memory.saturating_sub(PROCESS);
        let for_sessions = usable * 45 / 100;
        let sessions = (for_sessions / (SESSION + SMALLEST_ENCODER)).clamp(1, sessions as u64);
        let encoder = (for_sessions / sessions).saturating_sub(SESSION).max(SMALLEST_ENCODER);
        Self {
            sessions: sessions as usize,
            // Eight groups or more to a file let it end close to its target.
            group_bytes: (encoder * 2 / 5).min(LARGEST_GROUP).min(file_size / 8),
            encoder,
            uploads: (usable / 8).min(32 * MIB).max(usable / 32).min(256 * MIB),
            gate: Gate::new((encoder / 8).min(8 * MIB), usable * 40 / 100, usable * 3 / 4),
        }
    }

    /// Batches are small enough to end a row group in time, and to keep a limited rate even.
    pub(super) fn batch_limits(&self, connection: &Connection) -> BatchLimits {
        const BATCHES_PER_SECOND: u64 = 20;
        let share = |rate: Option<u64>| rate.map_or(u64::MAX, |rate| rate / BATCHES_PER_SECOND);
        let bytes = (self.encoder / 8).min(4 * MIB).min(self.group_bytes);
        BatchLimits {
            rows: share(connection.max_rows_per_second).clamp(1, BATCH_ROWS) as usize,
            bytes: share(connection.max_bytes_per_second).clamp(1, bytes) as usize,
            gate: self.gate.clone(),
        }
    }
}
