//! `lakelift size`.

use std::process::ExitCode;

use lakelift_crds::quantity::Quantity;
use lakelift_crds::report::Reason;
use lakelift_crds::sizing::Nodes;

use crate::display::{Display, counted};
use crate::failure::Refusal;

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// How many nodes there are
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    nodes: u64,

    /// The cores of each
    #[arg(long, value_name = "N", value_parser = |text: &str| Quantity::Text(text.into()).millicores())]
    node_cores: u64,

    /// The memory of each
    #[arg(long, value_name = "SIZE", value_parser = bytes)]
    node_memory: u64,

    /// What Kubernetes and DaemonSets take of that [default: 1Gi and a hundredth]
    #[arg(long, value_name = "SIZE", value_parser = bytes)]
    reserved_memory: Option<u64>,
}

fn bytes(text: &str) -> Result<u64, String> {
    Quantity::Text(text.into()).bytes()
}

pub(crate) fn size(arguments: &Arguments, display: &Display) -> Result<ExitCode, Refusal> {
    let &Arguments { nodes: count, node_cores: millicores, node_memory: memory, reserved_memory } =
        arguments;
    let sizing = Nodes { count, millicores, memory, reserved_memory }.sizing();
    let own =
        sizing.map_err(|fault| Reason::InvalidSpec.because(format!("--node-memory: {fault}")))?;
    display.say(format!(
        "# {} on each node, beside {} that is reserved. One of them all is the driver.\n\
         # Each has {} for work and {} of overhead. There is room for {}.\n\
         executors:\n  instances: {}\n  cores: {}\n  memory: {}",
        counted(own.per_node, "pod"),
        own.reserved_memory,
        own.working_memory,
        own.overhead_memory,
        counted(own.partitions, "partition"),
        own.instances,
        own.cores,
        own.memory,
    ));
    display.json(&own);
    Ok(ExitCode::SUCCESS)
}
