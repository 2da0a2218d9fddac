//! How many executors of what size fill a group of nodes.

use serde::Serialize;

use crate::quantity::{GIB, MIB, Quantity};
use crate::task::Resources;

const CORES_PER_EXECUTOR: u64 = 5;
const PARTITIONS_PER_CORE: u64 = 2;
/// With less, a pod's cores cannot all be kept busy.
const LEAST_MEMORY: u64 = 256 * MIB;

/// Nodes that are all alike.
#[derive(Clone, Copy, Debug)]
pub struct Nodes {
    pub count: u64,
    pub millicores: u64,
    pub memory: u64,
    /// What pods cannot have. When absent, 1 GiB and a hundredth.
    pub reserved_memory: Option<u64>,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Sizing {
    /// All the pods that fit, less one for the driver.
    pub instances: u64,
    pub cores: Quantity,
    pub memory: Quantity,
    pub per_node: u64,
    /// The two parts of `memory`, as Spark would be given them.
    pub working_memory: Quantity,
    pub overhead_memory: Quantity,
    pub partitions: u64,
    pub reserved_memory: Quantity,
}

impl Nodes {
    pub fn sizing(self) -> Result<Sizing, String> {
        let usual = (GIB + self.memory / 100).min(self.memory / 2).next_multiple_of(MIB);
        let reserved = self.reserved_memory.unwrap_or(usual);
        let room = self.memory.saturating_sub(reserved);
        // One core is the system's, or half of a node that has fewer than two.
        let spare = self.millicores.saturating_sub(1000).max(self.millicores.div_ceil(2));
        let millicores =
            if spare < 1000 { spare } else { (spare / 1000).min(CORES_PER_EXECUTOR) * 1000 };
        let per_node = (spare / millicores.max(1)).min(room / LEAST_MEMORY).max(1);
        let step = if room / per_node >= 4 * GIB { GIB } else { 64 * MIB };
        let memory = room / per_node / step * step;
        Resources::parse_memory(&Quantity::from_bytes(memory)).map_err(|_| {
            let (room, reserved) = (room / MIB, reserved / MIB);
            format!(
                "a node has {room}Mi for pods once {reserved}Mi is reserved, and one needs 128Mi"
            )
        })?;
        let overhead = memory.div_ceil(10).next_multiple_of(step);
        let instances = (self.count.saturating_mul(per_node)).saturating_sub(1);
        Ok(Sizing {
            instances,
            cores: match millicores % 1000 {
                0 => Quantity::Number(millicores as i64 / 1000),
                _ => Quantity::Text(format!("{millicores}m")),
            },
            memory: Quantity::from_bytes(memory),
            per_node,
            working_memory: Quantity::from_bytes(memory - overhead),
            overhead_memory: Quantity::from_bytes(overhead),
            partitions: instances
                .max(1)
                .saturating_mul(millicores.div_ceil(1000) * PARTITIONS_PER_CORE),
            reserved_memory: Quantity::from_bytes(reserved),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn nodes(count: u64, millicores: u64, memory: u64) -> Nodes {
        Nodes { count, millicores, memory, reserved_memory: None }
    }

    #[test]
    fn small_nodes_get_one_pod_each_and_a_tiny_one_is_refused() {
        let shown = |nodes: Nodes| {
            nodes.sizing().map(|own| format!("{} {} {}", own.instances, own.cores, own.memory))
        };
        assert_eq!(shown(nodes(3, 4000, 16 * GIB)).unwrap(), "2 3 14Gi");
        assert_eq!(shown(nodes(1, 1000, 2 * GIB)).unwrap(), "0 500m 1Gi");
        assert!(shown(nodes(1, 1000, 200 * MIB)).unwrap_err().contains("needs 128Mi"));
    }

    #[test]
    fn the_pods_always_fit_beside_what_is_reserved() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let nodes =
                nodes(random.u64(1..50), random.u64(1..200_000), random.u64(300..1 << 20) * MIB);
            let own = nodes.sizing().unwrap();
            let bytes = |size: &Quantity| size.bytes().unwrap();
            assert!(
                own.per_node * bytes(&own.memory) + bytes(&own.reserved_memory) <= nodes.memory
            );
            assert!(
                own.per_node * own.cores.millicores().unwrap() <= nodes.millicores,
                "{nodes:?}"
            );
        }
    }
}
