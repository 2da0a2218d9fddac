//! The `lakelift` command: what users run, and what pods run.

mod allocator;
mod check;
mod demo;
mod display;
mod editors;
mod executors;
mod failure;
mod history;
mod init;
mod manifest;
mod mounts;
mod pace;
mod plan;
mod pod;
mod query;
mod report;
mod rollback;
mod run;
mod runtime;
mod scope;
mod size;
mod verify;

use std::cell::LazyCell;
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};
use lakelift_crds::report::Reason;

use display::{Display, Output};
use failure::Refusal;

/// Copies a relational database into a data lake, from one manifest.
#[derive(Parser)]
#[command(
    version,
    after_help = "Exit status: 0 on success, 1 if the work failed or verify found a difference, 2 for a bad manifest or call."
)]
struct Arguments {
    #[command(subcommand)]
    command: Command,

    /// The form of the result on standard output
    #[arg(short, long, global = true, value_enum, default_value_t)]
    output: Output,
}

#[derive(Subcommand)]
enum Command {
    /// Make a sample SQLite database and a manifest, and run it
    Demo(demo::Arguments),
    /// Print a manifest for a database, from its tables
    Init(init::Arguments),
    /// Validate a manifest, with no network
    Check(manifest::Files),
    /// Connect, and show the tables, types, ranges and query plans that a run would use
    Plan(scope::Scope),
    /// Run a manifest's steps, resuming what was cut short and skipping what is up to date
    Run(run::Arguments),
    /// Compare each dump and load with its database, and name the keys that differ
    Verify(scope::Scope),
    /// Run SQL over a manifest's files and published datasets
    Query(query::Arguments),
    /// List the runs that a manifest's storage remembers, and its tables' versions
    History(history::Arguments),
    /// Write one HTML page that explains a run
    Report(report::Arguments),
    /// Restore a version of a Delta or Hudi table, and its cursor
    Rollback(rollback::Arguments),
    /// Print the executors that fill a group of nodes
    Size(size::Arguments),
    /// Print a JSON Schema of manifests, for an editor
    Schema,
    /// Print a shell's script that completes this command
    Completions { shell: clap_complete::Shell },
    /// Run one step in a pod. The operator starts this
    #[command(hide = true)]
    Driver,
    /// Work for a driver. The operator starts this, and so does `run --executors`
    #[command(hide = true)]
    Executor {
        #[arg(long)]
        local: bool,
    },
}

/// Ends as clap does, with a JSON object too if one was asked for.
fn refuse(error: &clap::Error) -> ! {
    let words: Vec<_> = std::env::args_os().collect();
    let is_asked = words
        .iter()
        .any(|word| ["--output=json", "-o=json", "-ojson"].iter().any(|own| word == own))
        || words
            .windows(2)
            .any(|pair| (pair[0] == "--output" || pair[0] == "-o") && pair[1] == "json");
    if is_asked && error.use_stderr() {
        let text = error.to_string();
        let fault = text.trim_start_matches("error: ").split("\n\n").next().unwrap_or_default();
        Display::new(Output::Json).json(&Refusal::from(Reason::InvalidSpec.because(fault)));
    }
    error.exit()
}

fn main() -> ExitCode {
    let Arguments { command, output } =
        Arguments::try_parse().unwrap_or_else(|error| refuse(&error));
    // A pod has a log of another kind.
    let display = LazyCell::new(|| Display::new(output));
    let ending = match command {
        Command::Demo(arguments) => demo::demo(&arguments, &display),
        Command::Check(files) => check::check(&files, &display),
        Command::Run(arguments) => run::run(&arguments, &display),
        Command::Init(arguments) => init::init(&arguments, &display),
        Command::Plan(scope) => plan::plan(&scope, &display),
        Command::Verify(scope) => verify::verify(&scope, &display),
        Command::Query(arguments) => query::query(arguments, &display),
        Command::History(arguments) => history::history(&arguments, &display),
        Command::Report(arguments) => report::report(&arguments, &display),
        Command::Rollback(arguments) => rollback::rollback(&arguments, &display),
        Command::Size(arguments) => size::size(&arguments, &display),
        Command::Schema => Ok(editors::schema(&display)),
        Command::Completions { shell } => {
            Ok(editors::completions(shell, Arguments::command(), &display))
        }
        Command::Driver => return pod::drive(),
        Command::Executor { local: true } => {
            LazyCell::force(&display);
            executors::serve().map_err(Into::into)
        }
        Command::Executor { local: false } => return pod::execute(),
    };
    ending.unwrap_or_else(|refusal| {
        display.refusal(&refusal);
        failure::exit_code(refusal.error.reason)
    })
}
