//! `lakelift query`.

use std::process::ExitCode;

use lakelift_crds::report::Reason;
use lakelift_crds::sql::Sql;
use lakelift_crds::task::View;
use lakelift_crds::{Moment, did_you_mean};
use lakelift_worker::QueryResult;

use crate::display::{Display, counted};
use crate::failure::Refusal;
use crate::manifest::{Files, Manifest};
use crate::runtime;

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// A Migration and any Secrets, and last one SELECT over its datasets
    #[arg(value_name = "FILE... SQL", required = true)]
    words: Vec<String>,

    /// Show at most this many rows
    #[arg(long, value_name = "ROWS", default_value_t = 1000)]
    limit: u32,

    /// Read Delta and Hudi tables as of this version or time
    #[arg(long, value_name = "VERSION|TIME")]
    as_of: Option<Moment>,

    /// Read only their changes since this version or time, marked in _change_type
    #[arg(long, value_name = "VERSION|TIME")]
    since: Option<Moment>,
}

pub(crate) fn query(arguments: Arguments, display: &Display) -> Result<ExitCode, Refusal> {
    let invalid = |fault: String| Reason::InvalidSpec.because(fault);
    let (files, sql) = Files::before_last(&arguments.words, "the SQL in quotes")?;
    let sql: Sql = sql.parse().map_err(invalid)?;
    let manifest = Manifest::load(&files)?;
    let task = &manifest.tasks[0];
    let steps = manifest.tasks.iter().map(|task| task.name.as_str());
    let steps = steps.chain(task.files.iter().map(|files| files.name.as_str()));
    if let Some(name) = sql.reads.iter().find(|name| !steps.clone().any(|step| step == name.step()))
    {
        return Err(invalid(format!(
            "there is no dataset `{}`; {}",
            name.step(),
            did_you_mean(name.step(), steps)
        ))
        .into());
    }
    let mut context =
        manifest.context(runtime::threads(task.resources.millicores), task.resources.memory);
    let read = task.files.iter().filter(|files| sql.reads.contains(&files.name.as_str().into()));
    let secrets = read.flat_map(|files| files.secrets()).chain(task.storage.secret.as_deref());
    context.secrets = manifest.secrets(secrets)?;
    crate::allocator::suit_the_engine(&context);
    let answer = lakelift_worker::query(
        &task.storage,
        &task.files,
        &sql,
        View { as_of: arguments.as_of, since: arguments.since },
        arguments.limit as usize,
        &context,
    );
    let result = runtime::block_on(context.cores, &context.stop, answer)??;
    show(&result, display);
    display.json(&result);
    Ok(ExitCode::SUCCESS)
}

fn show(result: &QueryResult, display: &Display) {
    let cell = |value: &Option<String>| value.as_deref().unwrap_or("NULL").replace('\n', "\\n");
    let rows = result.rows.iter().map(|row| row.iter().map(cell).collect());
    let header = result.columns.iter().map(|column| column.name.clone()).collect();
    let lines: Vec<Vec<_>> = std::iter::once(header).chain(rows).collect();
    display.table(&lines);
    let more = if result.truncated { ", and there are more; raise --limit" } else { "" };
    display.say(format!("({}{more})", counted(result.rows.len() as u64, "row")));
}
