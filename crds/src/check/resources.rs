//! Checks `executors`.

use std::ops::RangeInclusive;

use super::size_within;
use crate::quantity::{GIB, MIB, Quantity};
use crate::task::Resources;
use crate::{Problems, spec};

const DEFAULT_MEMORY: u64 = GIB;
const MEMORY: RangeInclusive<u64> = 128 * MIB..=65_536 * GIB;
const MOST_INSTANCES: i64 = 1000;

impl Resources {
    /// Reads a `memory` figure, and refuses one that no step could run in.
    pub fn parse_memory(memory: &Quantity) -> Result<u64, String> {
        size_within(memory, MEMORY)
    }
}

/// The fields that have been set so far.
#[derive(Clone, Copy, Default)]
pub(super) struct Given {
    millicores: Option<u64>,
    memory: Option<u64>,
    max_memory: Option<u64>,
    instances: Option<u64>,
    max_instances: Option<u64>,
}

impl Given {
    pub(super) fn overridden(
        self,
        by: &Option<spec::Executors>,
        path: &str,
        problems: &mut Problems,
    ) -> Self {
        let Some(by) = by else { return self };
        let count = |count: i64| match count {
            0..=MOST_INSTANCES => Ok(count as u64),
            _ => Err(format!("`{count}` is out of range; give from 0 to {MOST_INSTANCES}")),
        };
        let mut field = |name: &str, value: Option<Result<u64, String>>| {
            problems.note(&format!("{path}.{name}"), value?)
        };
        let own = Self {
            millicores: field("cores", by.cores.as_ref().map(Quantity::millicores)),
            memory: field("memory", by.memory.as_ref().map(Resources::parse_memory)),
            max_memory: field("maxMemory", by.max_memory.as_ref().map(Resources::parse_memory)),
            instances: field("instances", by.instances.map(count)),
            max_instances: field("maxInstances", by.max_instances.map(count)),
        };
        let all = Self {
            millicores: own.millicores.or(self.millicores),
            memory: own.memory.or(self.memory),
            max_memory: own.max_memory.or(self.max_memory),
            instances: own.instances.or(self.instances),
            max_instances: own.max_instances.or(self.max_instances),
        };
        // A step may ask for more than the limit that it inherits.
        for (name, most, other, least) in [
            ("maxMemory", own.max_memory, "memory", all.memory.unwrap_or(DEFAULT_MEMORY)),
            ("maxInstances", own.max_instances, "instances", all.instances.unwrap_or(0)),
        ] {
            if most.is_some_and(|most| most < least) {
                problems.add(
                    format!("{path}.{name}"),
                    format!("this is less than `{other}`; raise it, or lower that"),
                );
            }
        }
        all
    }

    pub(super) fn settled(self) -> Resources {
        let (memory, instances) =
            (self.memory.unwrap_or(DEFAULT_MEMORY), self.instances.unwrap_or(0));
        Resources {
            millicores: self.millicores,
            memory,
            max_memory: self.max_memory.unwrap_or(0).max(memory),
            instances: instances as usize,
            max_instances: self.max_instances.unwrap_or(0).max(instances) as usize,
        }
    }
}
