//! The arguments that `plan`, `run` and `verify` share.

use lakelift_crds::quantity::Quantity;
use lakelift_crds::report::Failure;
use lakelift_crds::task::{Resources, Task};
use lakelift_worker::Context;
use serde::Serialize;
use tokio_util::sync::CancellationToken;

use crate::display::Display;
use crate::manifest::{Files, Manifest};
use crate::runtime;

/// A manifest's steps, or one of them, and the resources to use on them.
#[derive(clap::Args, Default)]
pub(crate) struct Scope {
    #[command(flatten)]
    pub(crate) files: Files,

    /// Take only this step
    #[arg(long, value_name = "NAME")]
    step: Option<String>,

    /// Stay within this much memory, in place of executors.memory
    #[arg(long, value_name = "SIZE", value_parser = |text: &str| Resources::parse_memory(&Quantity::Text(text.into())))]
    memory: Option<u64>,

    /// Use this many cores, in place of executors.cores
    #[arg(long, value_name = "N", value_parser = |text: &str| Quantity::Text(text.into()).millicores())]
    cores: Option<u64>,
}

impl Scope {
    /// The chosen steps, each with its surroundings. Every Secret is found before any work starts.
    pub(crate) fn steps<'a>(
        &self,
        manifest: &'a Manifest,
    ) -> Result<Vec<(&'a Task, Context)>, Failure> {
        let (stop, run_id) = (CancellationToken::new(), Context::new_run_id());
        let prepare = |task: &'a Task| {
            let cores = runtime::threads(self.cores.or(task.resources.millicores));
            let memory = self.memory.unwrap_or(task.resources.memory);
            let mut context = manifest.context(cores, memory);
            (context.secrets, context.stop) = (manifest.secrets(task.secrets())?, stop.clone());
            context.run_id = run_id.clone();
            Ok((task, context))
        };
        manifest.tasks_named(self.step.as_deref())?.into_iter().map(prepare).collect()
    }
}

/// What a command that only looks has found of one step.
#[derive(Serialize)]
pub(crate) struct Found<T> {
    pub(crate) step: String,
    #[serde(flatten)]
    pub(crate) found: T,
    pub(crate) warnings: Vec<String>,
}

/// Runs a look at a step to its end. A failure names the step.
pub(crate) fn look<T>(
    task: &Task,
    context: &Context,
    display: &Display,
    work: impl Future<Output = Result<T, Failure>>,
) -> Result<Found<T>, Failure> {
    let found = runtime::block_on(
        context.cores,
        &context.stop,
        display.follow(&task.name, &context.meter, work),
    )?;
    let found = found
        .map_err(|failure| failure.reason.because(format!("step `{}`: {failure}", task.name)))?;
    Ok(Found { step: task.name.clone(), found, warnings: context.meter.warnings() })
}
