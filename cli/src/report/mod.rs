//! `lakelift report`: one run as one HTML page, which loads nothing and runs no script.
//!
//! The templates escape all text that they are given.

mod advice;
mod charts;
mod graph;
mod page;

use std::path::PathBuf;
use std::process::ExitCode;

use lakelift_crds::report::Reason;
use lakelift_worker::history::Attempt;
use serde_json::json;

use crate::display::Display;
use crate::failure::Refusal;
use crate::history;
use crate::manifest::{Files, Manifest};

#[derive(clap::Args)]
pub(crate) struct Arguments {
    #[command(flatten)]
    files: Files,

    /// A run that `lakelift history` lists. Default: the newest
    #[arg(long, value_name = "ID")]
    run: Option<String>,

    /// The page to write. Default: NAME-RUN.html
    #[arg(long, value_name = "PATH")]
    file: Option<PathBuf>,
}

/// A step of the manifest, and its tries in the run, oldest first.
struct Step<'a> {
    name: &'a str,
    needs: &'a [String],
    tries: Vec<&'a Attempt>,
}

pub(crate) fn report(arguments: &Arguments, display: &Display) -> Result<ExitCode, Refusal> {
    let manifest = Manifest::load(&arguments.files)?;
    let (run, attempts) = history::read(&manifest, None, async |history, _| {
        let run = history::find(&history, arguments.run.as_deref())?;
        Ok((run.to_owned(), history.attempts(run).await?))
    })?;
    if attempts.is_empty() {
        let message = format!("no record of run {run} can be read. Choose another with --run");
        return Err(Reason::LedgerUnreadable.because(message).into());
    }
    let steps = manifest.tasks.iter().map(|task| Step {
        name: &task.name,
        needs: &task.needs,
        tries: attempts.iter().filter(|own| own.record.report.step == task.name).collect(),
    });
    let steps: Vec<_> = steps.collect();
    let advice: Vec<_> = steps.iter().flat_map(advice::on).collect();
    let name = format!("{}-{run}", manifest.name).replace(|c: char| !c.is_alphanumeric(), "-");
    let name = &name[name.ceil_char_boundary(name.len().saturating_sub(200))..];
    let path = arguments.file.clone().unwrap_or_else(|| format!("{name}.html").into());
    let page = page::page(&manifest.name, &run, &steps, &advice);
    std::fs::write(&path, page.into_string()).map_err(|error| {
        Reason::InvalidSpec.because(format!(
            "cannot write {}: {error}. Choose another path with --file",
            path.display()
        ))
    })?;
    display.say(format!("wrote {}", path.display()));
    display.json(&json!({"name": manifest.name, "runId": run, "path": path.to_string_lossy(), "advice": advice}));
    Ok(ExitCode::SUCCESS)
}
