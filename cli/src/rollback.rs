//! `lakelift rollback`.

use std::process::ExitCode;

use lakelift_crds::report::Reason;
use lakelift_crds::sql::DatasetName;
use lakelift_crds::{Moment, did_you_mean};
use lakelift_worker::Rollback;
use serde::Serialize;

use crate::display::{Display, counted};
use crate::failure::Refusal;
use crate::manifest::{Files, Manifest};
use crate::runtime;

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// A Migration and any Secrets, and last the dataset: STEP, or STEP.TABLE of a dump
    #[arg(value_name = "FILE... DATASET", required = true)]
    words: Vec<String>,

    /// The version to restore, as `history` lists it, or a time
    #[arg(long, value_name = "VERSION|TIME")]
    to: Moment,
}

#[derive(Serialize)]
struct Listing<'a> {
    name: &'a str,
    dataset: String,
    #[serde(flatten)]
    done: Rollback,
}

pub(crate) fn rollback(arguments: &Arguments, display: &Display) -> Result<ExitCode, Refusal> {
    let invalid = |fault: String| Reason::InvalidSpec.because(fault);
    let (files, dataset) = Files::before_last(&arguments.words, "the dataset")?;
    let dataset = DatasetName::from(dataset);
    let manifest = Manifest::load(&files)?;
    let task = manifest.tasks.iter().find(|task| task.name == dataset.step()).ok_or_else(|| {
        let hint = did_you_mean(dataset.step(), manifest.tasks.iter().map(|task| &*task.name));
        invalid(format!("there is no step `{}`; {hint}", dataset.step()))
    })?;
    let cores = runtime::threads(task.resources.millicores);
    let mut context = manifest.context(cores, task.resources.memory);
    context.secrets = manifest.secrets(task.storage.secret.as_deref())?;
    crate::allocator::suit_the_engine(&context);
    let work = lakelift_worker::rollback(task, &dataset, arguments.to, &context);
    let done = runtime::block_on(cores, &context.stop, work)??;
    display.say(format!(
        "{dataset}: version {} has the {} of version {}",
        done.version,
        counted(done.rows, "row"),
        done.restored_version
    ));
    done.cursor.iter().for_each(|cursor| display.say(format!("  its cursor is back at {cursor}")));
    display.say("  The step's next run reads on from there. To run it now: lakelift run --again");
    display.json(&Listing { name: &manifest.name, dataset: dataset.to_string(), done });
    Ok(ExitCode::SUCCESS)
}
