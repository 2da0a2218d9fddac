//! `lakelift run`.

use std::process::ExitCode;

use lakelift_crds::did_you_mean;
use lakelift_crds::quantity::Quantity;
use lakelift_crds::report::{Failure, Reason, StepReport};
use lakelift_crds::task::{Resources, Task};
use lakelift_worker::Context;
use serde::Serialize;
use tokio_util::sync::CancellationToken;

use crate::display::Display;
use crate::failure::{Refusal, exit_code};
use crate::manifest::{Files, Manifest};
use crate::runtime;

#[derive(clap::Args, Default)]
pub(crate) struct Arguments {
    #[command(flatten)]
    pub(crate) scope: Scope,

    /// Run steps even if they are up to date
    #[arg(long)]
    again: bool,
}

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
        let names = manifest.tasks.iter().map(|task| task.name.as_str());
        if let Some(step) =
            self.step.as_deref().filter(|step| !names.clone().any(|name| name == *step))
        {
            let hint = did_you_mean(step, names);
            return Err(
                Reason::InvalidSpec.because(format!("--step: there is no step `{step}`; {hint}"))
            );
        }
        let stop = CancellationToken::new();
        let prepare = |task: &'a Task| {
            let cores = runtime::threads(self.cores.or(task.resources.millicores));
            let memory = self.memory.unwrap_or(task.resources.memory);
            let mut context = Context::new(manifest.folder.clone(), cores, memory);
            (context.secrets, context.stop) = (manifest.secrets(task)?, stop.clone());
            Ok((task, context))
        };
        let chosen = |task: &&Task| self.step.as_ref().is_none_or(|step| *step == task.name);
        manifest.tasks.iter().filter(chosen).map(prepare).collect()
    }
}

#[derive(Serialize)]
struct RunReport<'a> {
    name: &'a str,
    steps: &'a [StepReport],
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<&'a Failure>,
}

pub(crate) fn run(arguments: &Arguments, display: &Display) -> Result<ExitCode, Refusal> {
    let manifest = Manifest::load(&arguments.scope.files)?;
    let mut steps = Vec::new();
    for (task, mut context) in arguments.scope.steps(&manifest)? {
        context.again = arguments.again;
        let work = display.follow(&task.name, &context.meter, lakelift_worker::run(task, &context));
        let report = runtime::block_on(context.cores, &context.stop, work)?;
        display.step(&report);
        let failed = report.error.is_some();
        steps.push(report);
        if failed {
            break;
        }
    }
    let error = steps.last().and_then(|report| report.error.as_ref());
    display.json(&RunReport { name: &manifest.name, steps: &steps, error });
    Ok(error.map_or(ExitCode::SUCCESS, |failure| exit_code(failure.reason)))
}
