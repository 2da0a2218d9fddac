//! All that the command prints. Results go to standard output, and the rest to standard error.

use std::fmt;
use std::io::{self, IsTerminal, Write};
use std::time::{Duration, Instant};

use indicatif::{HumanBytes, HumanCount, MultiProgress, ProgressBar, ProgressStyle};
use lakelift_crds::report::{DatasetReport, Outcome, Progress, StepReport};
use lakelift_worker::Meter;
use serde::Serialize;
use tracing::field::Field;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::layer::{Context, SubscriberExt};
use tracing_subscriber::util::SubscriberInitExt;
use tracing_subscriber::{EnvFilter, Layer};

use crate::failure::Refusal;

const MOST_DATASETS: usize = 20;

#[derive(Clone, Copy, Default, PartialEq, clap::ValueEnum)]
pub(crate) enum Output {
    #[default]
    Text,
    /// One JSON object, whatever the outcome
    Json,
}

pub(crate) struct Display {
    output: Output,
    bars: MultiProgress,
}

impl Display {
    pub(crate) fn new(output: Output) -> Self {
        let bars = MultiProgress::new();
        let filter =
            EnvFilter::try_from_env("LAKELIFT_LOG").unwrap_or_else(|_| "lakelift=warn".into());
        tracing_subscriber::registry().with(filter).with(Log(bars.clone())).init();
        Self { output, bars }
    }

    /// Prints a line of the result for people.
    pub(crate) fn say(&self, line: impl fmt::Display) {
        if self.output == Output::Text {
            print(io::stdout(), line);
        }
    }

    /// Prints lines in columns.
    pub(crate) fn table(&self, lines: &[Vec<String>]) {
        let width = |column: usize| {
            lines.iter().map(|line| line[column].chars().count()).max().unwrap_or(0).min(80)
        };
        let widths: Vec<_> = (0..lines.first().map_or(0, Vec::len)).map(width).collect();
        for line in lines {
            let cells: Vec<_> =
                line.iter().zip(&widths).map(|(cell, width)| format!("{cell:width$}")).collect();
            self.say(cells.join("  ").trim_end());
        }
    }

    /// Prints the result for programs.
    pub(crate) fn json(&self, result: &impl Serialize) {
        if self.output == Output::Json {
            print(io::stdout(), serde_json::to_string_pretty(result).unwrap_or_default());
        }
    }

    pub(crate) fn refusal(&self, refusal: &Refusal) {
        print(io::stderr(), format!("error: {}", refusal.error));
        self.json(refusal);
    }

    /// Shows a step's progress while it runs: a bar on a terminal, and plain lines elsewhere.
    pub(crate) async fn follow<T>(
        &self,
        step: &str,
        meter: &Meter,
        work: impl Future<Output = T>,
    ) -> T {
        let on_terminal = io::stderr().is_terminal() && !self.bars.is_hidden();
        let every = Duration::from_millis(if on_terminal { 100 } else { 5_000 });
        let style = ProgressStyle::with_template("{spinner} {prefix:.bold} {bar:20} {wide_msg}");
        let bar = self.bars.add(ProgressBar::new(100).with_prefix(step.to_owned()));
        bar.set_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()));
        let (mut work, started) = (std::pin::pin!(work), Instant::now());
        loop {
            if let Ok(value) = tokio::time::timeout(every, &mut work).await {
                bar.finish_and_clear();
                return value;
            }
            let progress = meter.progress();
            let line = progress_line(&progress, started.elapsed());
            if on_terminal {
                bar.set_position(
                    (progress.rows_read * 100 / progress.rows_estimated.max(1)).clamp(0, 99) as u64,
                );
                bar.set_message(line);
                bar.tick();
            } else {
                print(io::stderr(), format!("{step}: {line}"));
            }
        }
    }

    pub(crate) fn step(&self, report: &StepReport) {
        let StepReport { step, progress, datasets, seconds, .. } = report;
        let rows =
            datasets.iter().filter(|dataset| !dataset.set_aside).map(|dataset| dataset.rows).sum();
        let total = |of: fn(&DatasetReport) -> u64| datasets.iter().map(of).sum();
        let size = size(rows, total(|own| own.files), total(|own| own.bytes));
        match (&report.error, report.outcome) {
            (Some(failure), _) => {
                return print(io::stderr(), format!("error: step `{step}`: {failure}"));
            }
            (_, Outcome::UpToDate) => self.say(format!("{step}: up to date, {size}")),
            _ => self.say(format!("{step}: published {size}, in {seconds:.1} s")),
        }
        if report.outcome == Outcome::Published && progress.rows_reused > 0 {
            self.say(format!(
                "  {} kept from an earlier run",
                counted(progress.rows_reused as u64, "row")
            ));
        }
        if progress.rows_set_aside + progress.rows_dropped > 0 {
            let count = |rows: i64| HumanCount(rows as u64);
            let (written, aside, dropped) = (
                count(progress.rows_written),
                count(progress.rows_set_aside),
                count(progress.rows_dropped),
            );
            self.say(format!(
                "  {} rows read: {written} written, {aside} set aside, {dropped} dropped",
                count(progress.rows_read)
            ));
        }
        if !report.executors.is_empty() {
            let units = report.executors.iter().map(|executor| executor.units).sum();
            let executors = counted(report.executors.len() as u64, "executor");
            self.say(format!("  {} of work on {executors}", counted(units, "unit")));
        }
        let shown = &datasets[..datasets.len().min(MOST_DATASETS)];
        let width = |of: fn(&DatasetReport) -> String| {
            shown.iter().map(|d| of(d).chars().count()).max().unwrap_or(0)
        };
        let (names, rows) = (width(|d| d.name.clone()), width(|d| counted(d.rows, "row")));
        for dataset in shown {
            self.say(format!(
                "  {:names$}  {:>rows$}  {}{}",
                dataset.name,
                counted(dataset.rows, "row"),
                dataset.url,
                what_changed(dataset)
            ));
        }
        if datasets.len() > shown.len() {
            self.say(format!(
                "  and {} more; --output json lists them all",
                datasets.len() - shown.len()
            ));
        }
        for dataset in datasets {
            for (column, count) in &dataset.values_nulled {
                self.say(format!(
                    "  {}.{column}: {} set to NULL",
                    dataset.name,
                    counted(*count, "value")
                ));
            }
        }
    }
}

/// In brackets, or nothing.
fn what_changed(dataset: &DatasetReport) -> String {
    let counts = dataset.changes.iter().flat_map(|own| {
        [
            (own.inserted, "inserted"),
            (own.updated, "updated"),
            (own.deleted, "deleted"),
            (own.skipped, "skipped"),
        ]
    });
    let counts =
        counts.filter(|own| own.0 > 0).map(|(rows, how)| format!("{} {how}", HumanCount(rows)));
    let version = dataset.version.iter().map(|version| format!("version {version}"));
    let words = version.chain(counts).collect::<Vec<_>>().join(", ");
    if words.is_empty() { words } else { format!("  ({words})") }
}

fn progress_line(progress: &Progress, elapsed: Duration) -> String {
    let Progress { rows_read, rows_estimated, rows_reused, .. } = *progress;
    let rate = (rows_read - rows_reused).max(0) as f64 / elapsed.as_secs_f64();
    let mut line =
        format!("{}, {} a second", counted(rows_read as u64, "row"), HumanCount(rate as u64));
    if rows_estimated > rows_read && rate >= 1.0 {
        let left = Duration::from_secs(((rows_estimated - rows_read) as f64 / rate) as u64);
        line += &format!(", about {} left", indicatif::HumanDuration(left));
    }
    line
}

fn size(rows: u64, files: u64, bytes: u64) -> String {
    format!("{} in {} ({})", counted(rows, "row"), counted(files, "file"), HumanBytes(bytes))
}

pub(crate) fn duration(seconds: f64) -> String {
    let whole = seconds.round() as u64;
    match whole {
        _ if seconds < 1.0 => format!("{:.0} ms", seconds.max(0.0) * 1000.0),
        ..60 => format!("{seconds:.1} s"),
        60..3600 => format!("{} min {} s", whole / 60, whole % 60),
        _ => format!("{} h {} min", whole / 3600, whole / 60 % 60),
    }
}

pub(crate) fn counted(count: u64, noun: &str) -> String {
    format!("{} {noun}{}", HumanCount(count), if count == 1 { "" } else { "s" })
}

/// A closed pipe must not stop the work. A name from a database must not steer the terminal.
fn print(mut stream: impl Write, text: impl fmt::Display) {
    let text =
        text.to_string().replace(|c: char| c.is_control() && !"\n\t".contains(c), "\u{fffd}");
    let _ = writeln!(stream, "{text}");
}

/// Prints log events above the progress bar.
struct Log(MultiProgress);

impl<S: Subscriber> Layer<S> for Log {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let mut line = match *event.metadata().level() {
            Level::WARN => "warning:".to_owned(),
            level => format!("{}:", level.as_str().to_lowercase()),
        };
        event.record(&mut |field: &Field, value: &dyn fmt::Debug| match field.name() {
            "message" => line += &format!(" {value:?}"),
            name => line += &format!(" {name}={value:?}"),
        });
        self.0.suspend(|| print(io::stderr(), line));
    }
}
