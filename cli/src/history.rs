//! `lakelift history`.

use std::process::ExitCode;

use indicatif::HumanCount;
use lakelift_crds::did_you_mean;
use lakelift_crds::report::{Failure, Outcome, Reason, StepReport};
use lakelift_worker::history::{History, Record};
use lakelift_worker::{Context, TableHistory};
use serde::Serialize;

use crate::display::{Display, duration};
use crate::failure::Refusal;
use crate::manifest::{Files, Manifest};
use crate::runtime;

const LONGEST_NOTE: usize = 100;

#[derive(clap::Args)]
pub(crate) struct Arguments {
    #[command(flatten)]
    files: Files,

    /// Take only this step
    #[arg(long, value_name = "NAME")]
    step: Option<String>,

    /// Show at most this many runs, and versions of each table: the newest
    #[arg(long, value_name = "RUNS", default_value_t = 20)]
    limit: usize,
}

#[derive(Serialize)]
struct Listing<'a> {
    name: &'a str,
    /// The newest first.
    runs: Vec<Run<'a>>,
    /// Those that have versions.
    datasets: Vec<TableHistory>,
}

#[derive(Serialize)]
struct Run<'a> {
    #[serde(rename = "runId")]
    id: String,
    /// Each try of each step, oldest first.
    steps: Vec<&'a Record>,
}

/// Reads the history of a manifest's steps. It needs the storage's Secret, and no other.
pub(crate) fn read<T>(
    manifest: &Manifest,
    step: Option<&str>,
    work: impl AsyncFnOnce(History, &Context) -> Result<T, Failure>,
) -> Result<T, Failure> {
    let tasks = manifest.tasks_named(step)?;
    let mut context = manifest.context(1, tasks[0].resources.memory);
    context.secrets =
        manifest.secrets(tasks.iter().filter_map(|task| task.storage.secret.as_deref()))?;
    let read = async { work(History::open(&tasks, &context).await?, &context).await };
    let stopped = || Err(Reason::Interrupted.because("stopped by a signal"));
    runtime::block_on(1, &context.stop, context.stop.run_until_cancelled(read))?
        .unwrap_or_else(stopped)
}

pub(crate) fn find<'a>(history: &'a History, run: Option<&str>) -> Result<&'a str, Failure> {
    let ids = history.run_ids();
    let found = ids.iter().find(|id| run.is_none_or(|run| run == **id));
    found.copied().ok_or_else(|| match run {
        Some(run) if !ids.is_empty() => Reason::InvalidSpec.because(format!(
            "--run: there is no run `{run}`; {}",
            did_you_mean(run, ids.iter().copied())
        )),
        _ => Reason::NotPublished.because(
            "the storage holds no run of these steps. Check storage.url, or run the manifest first",
        ),
    })
}

pub(crate) fn history(arguments: &Arguments, display: &Display) -> Result<ExitCode, Refusal> {
    let manifest = Manifest::load(&arguments.files)?;
    let step = arguments.step.as_deref();
    let (ids, records, tables) = read(&manifest, step, async |history, context| {
        let mut tables = Vec::new();
        for task in manifest.tasks_named(step)? {
            if task.output.format.is_table() {
                tables.extend(lakelift_worker::versions(task, arguments.limit, context).await?);
            }
        }
        let ids: Vec<_> = history.run_ids().into_iter().take(arguments.limit).collect();
        Ok((
            ids.iter().map(|&id| id.to_owned()).collect::<Vec<_>>(),
            history.records(&ids).await?,
            tables,
        ))
    })?;
    let run =
        |id: String| Run { steps: records.iter().filter(|own| own.run_id == id).collect(), id };
    let runs: Vec<_> = ids.into_iter().map(run).filter(|run| !run.steps.is_empty()).collect();
    let header =
        ["RUN", "STARTED", "STEP", "OUTCOME", "ROWS", "TIME", "NOTE"].map(Into::into).into();
    let lines = runs.iter().rev().flat_map(|run| &run.steps).map(|record| line(record));
    match runs.is_empty() {
        true => display.say("there is no run yet"),
        false => display.table(&std::iter::once(header).chain(lines).collect::<Vec<_>>()),
    }
    if !tables.is_empty() {
        display.say("");
        display.table(&version_lines(&tables));
    }
    display.json(&Listing { name: &manifest.name, runs, datasets: tables });
    Ok(ExitCode::SUCCESS)
}

fn version_lines(tables: &[TableHistory]) -> Vec<Vec<String>> {
    let mut lines =
        vec![["DATASET", "VERSION", "TIME", "OPERATION", "CURSOR"].map(Into::into).into()];
    for table in tables {
        lines.extend(table.versions.iter().rev().map(|own| {
            let (time, cursor) =
                (format!("{:.3}", own.time), own.cursor.clone().unwrap_or_default());
            vec![table.name.clone(), own.version.clone(), time, own.operation.clone(), cursor]
        }));
    }
    lines
}

/// In one word.
pub(crate) fn outcome(report: &StepReport) -> String {
    match (&report.error, report.outcome) {
        (Some(failure), _) => failure.reason.to_string(),
        (None, outcome) => format!("{outcome:?}"),
    }
}

fn line(Record { run_id, report, .. }: &Record) -> Vec<String> {
    let note = match (&report.error, report.outcome) {
        (Some(failure), _) => failure.message.lines().next().unwrap_or(""),
        (None, Outcome::Unfinished) => "it was killed, or is still at work",
        _ => "",
    };
    let cut = if note.len() > LONGEST_NOTE { "…" } else { "" };
    vec![
        run_id.clone(),
        report.start_time.strftime("%Y-%m-%dT%H:%M:%SZ").to_string(),
        report.step.clone(),
        outcome(report),
        HumanCount(report.progress.rows_read as u64).to_string(),
        duration(report.seconds),
        format!("{}{cut}", &note[..note.floor_char_boundary(LONGEST_NOTE)]),
    ]
}
