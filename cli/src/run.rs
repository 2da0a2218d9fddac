//! `lakelift run`.

use std::process::ExitCode;

use lakelift_crds::report::{Failure, StepReport};
use serde::Serialize;

use crate::display::Display;
use crate::executors::Launcher;
use crate::failure::{Refusal, exit_code};
use crate::manifest::Manifest;
use crate::runtime;
use crate::scope::Scope;

#[derive(clap::Args, Default)]
pub(crate) struct Arguments {
    #[command(flatten)]
    pub(crate) scope: Scope,

    /// Run steps even if they are up to date
    #[arg(long)]
    again: bool,

    /// Share each step among this many processes, as a cluster would among executor pods
    #[arg(long, value_name = "N", default_value_t = 0, value_parser = clap::value_parser!(u8).range(0..=64))]
    executors: u8,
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
        crate::allocator::suit(task, &context);
        let spec = manifest.job(&task.name).filter(|_| arguments.executors > 0);
        let mut launcher = spec
            .map(|spec| Launcher::new(spec, &context, arguments.executors.into()))
            .transpose()?;
        context.fleet = launcher.as_ref().map(|launcher| launcher.fleet.clone());
        let work = async {
            let work =
                display.follow(&task.name, &context.meter, lakelift_worker::run(task, &context));
            let Some(launcher) = &mut launcher else { return Ok(work.await) };
            tokio::select! {
                report = work => Ok(report),
                failure = launcher.tend() => Err(failure),
            }
        };
        let report = runtime::block_on(context.cores, &context.stop, work)??;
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
