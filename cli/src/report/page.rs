//! The page: how the run ended and what to change, and then each try of each step.

use indicatif::{HumanBytes, HumanCount};
use lakelift_crds::report::{Outcome, StepReport};
use lakelift_worker::history::{Attempt, Ending, Journal};
use maud::{DOCTYPE, Markup, PreEscaped, html};

use super::advice::{Advice, peaks};
use super::{Step, charts, graph};
use crate::display::{counted, duration};
use crate::history::outcome;

/// A longer table shows its largest rows.
const MOST_ROWS: usize = 100;

fn class(report: &StepReport) -> &'static str {
    match report.outcome {
        Outcome::Published | Outcome::UpToDate => "good",
        Outcome::Failed => "bad",
        Outcome::Unfinished => "open",
    }
}

fn last<'a>(step: &Step<'a>) -> Option<&'a StepReport> {
    step.tries.last().map(|attempt| &attempt.record.report)
}

/// A step's class in the style sheet, and a word for it.
pub(super) fn standing(step: &Step<'_>) -> (&'static str, String) {
    last(step).map_or(("idle", "left no record".into()), |report| (class(report), outcome(report)))
}

fn count(number: i64) -> HumanCount {
    HumanCount(number.max(0) as u64)
}

pub(super) fn page(name: &str, run: &str, steps: &[Step<'_>], advice: &[Advice<'_>]) -> Markup {
    html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'";
                title { (name) ", run " (run) }
                style { (PreEscaped(include_str!("style.css"))) }
            }
            body {
                h1 { (name) " " small { "run " (run) } }
                (ending(steps))
                h2 { "What to change next time" }
                @if advice.is_empty() { p { "The records point to no setting to change." } }
                ul { @for Advice { step, text } in advice { li { b { (step) } ": " (text) } } }
                h2 { "Steps" }
                (graph::graph(steps))
                (totals(steps))
                @for step in steps.iter().filter(|step| !step.tries.is_empty()) {
                    h2 id=(step.name) { (step.name) }
                    @for (index, attempt) in step.tries.iter().enumerate() {
                        (section(attempt, index + 1, step.tries.len()))
                    }
                }
            }
        }
    }
}

fn ending(steps: &[Step<'_>]) -> Markup {
    let records = || steps.iter().flat_map(|step| &step.tries).map(|attempt| &attempt.record);
    let start = records().map(|own| own.report.start_time).min().unwrap_or_default();
    let seconds = records()
        .map(|own| own.report.start_time.duration_since(start).as_secs_f64() + own.report.seconds);
    let troubled: Vec<_> =
        steps.iter().filter_map(last).filter(|own| class(own) != "good").collect();
    let silent: Vec<_> =
        steps.iter().filter(|step| step.tries.is_empty()).map(|step| step.name).collect();
    html! {
        p.quiet {
            "Began " (start.strftime("%Y-%m-%d %H:%M:%S UTC")) " and took " (duration(seconds.fold(0.0, f64::max)))
            @if let Some(slot) = records().find_map(|own| own.schedule_time) { ", for the slot of " (slot.strftime("%Y-%m-%d %H:%M:%S UTC")) }
            @if let Some(record) = records().next_back() { ", on Lakelift " (record.release) } "."
        }
        @if troubled.is_empty() && silent.is_empty() { div.notice.good { "Every step has published." } }
        @else if troubled.is_empty() {
            div.notice.idle {
                b { "No record: " (silent.join(", ")) ". " }
                "Such a step was up to date, never started, or could not use the store. The others have published."
            }
        }
        @for report in troubled {
            div.notice.(class(report)) {
                @match &report.error {
                    Some(failure) => { b { "Step " (report.step) " failed: " (failure.reason) } pre { (failure.message) } }
                    None => { b { "Step " (report.step) " has no ending." } " It was killed, or is still at work." }
                }
            }
        }
    }
}

fn totals(steps: &[Step<'_>]) -> Markup {
    let figures = [
        "Tries",
        "Time",
        "Rows read",
        "Written",
        "Set aside",
        "Dropped",
        "Files",
        "Size",
        "Memory",
        "Spill",
    ];
    html! {
        div.scroll { table {
            tr { th { "Step" } @for figure in figures { th.number { (figure) } } }
            @for (step, StepReport { progress, .. }) in steps.iter().filter_map(|step| Some((step, last(step)?))) {
                @let peaks = step.tries.iter().map(|own| peaks(own));
                tr {
                    td { (step.name) }
                    td.number { (step.tries.len()) }
                    td.number { (duration(step.tries.iter().map(|own| own.record.report.seconds).sum())) }
                    @for rows in [progress.rows_read, progress.rows_written, progress.rows_set_aside, progress.rows_dropped, progress.files] {
                        td.number { (count(rows)) }
                    }
                    @for bytes in [Some(progress.bytes as u64), peaks.clone().map(|own| own.0).max(), peaks.map(|own| own.1).max()] {
                        td.number { (HumanBytes(bytes.unwrap_or(0))) }
                    }
                }
            }
        } }
    }
}

fn section(attempt: &Attempt, number: usize, of: usize) -> Markup {
    let (report, settings, journal) =
        (&attempt.record.report, &attempt.record.settings, &attempt.journal);
    html! {
        details.attempt open[number == of] {
            summary {
                @if of > 1 { "Try " (number) " of " (of) ": " }
                span.badge.(class(report)) { (outcome(report)) }
                " at " (report.start_time.strftime("%H:%M:%S")) " for " (duration(report.seconds)) ", with "
                (counted(settings.cores as u64, "thread"))
                @if let Some(sessions) = settings.max_sessions { " and up to " (counted(sessions as u64, "session")) }
                @if report.progress.rows_reused > 0 { "; " (counted(report.progress.rows_reused as u64, "row")) " kept from before" }
            }
            @if let Some(failure) = report.error.as_ref().filter(|_| number < of) { div.notice.bad { pre { (failure.message) } } }
            @if journal.samples.is_empty() {
                p.quiet { "Its journal is not in the storage." }
            } @else {
                (charts::timeline(attempt))
                (charts::curves(attempt))
            }
            @if !journal.file_sizes.is_empty() { (charts::file_sizes(attempt)) }
            (setbacks(journal))
            (hot_keys(journal))
            (datasets(report))
            (log(journal))
        }
    }
}

fn setbacks(journal: &Journal) -> Markup {
    let spans: Vec<_> = journal.spans.iter().filter(|span| span.ending != Ending::Done).collect();
    html! {
        @if !spans.is_empty() {
            h3 { "Work that failed or was cut short" }
            table {
                tr { th.number { "At" } th.number { "For" } th { "By" } th { "Work" } th { "Cause" } }
                @for span in &spans[spans.len().saturating_sub(MOST_ROWS)..] {
                    tr {
                        td.number { (duration(span.start)) } td.number { (duration(span.end - span.start)) }
                        td.whole { (span.lane) } td { (charts::describe(span)) }
                        td { @if let Ending::Failed(cause) = &span.ending { (cause) } @else { "cut short" } }
                    }
                }
            }
        }
    }
}

fn hot_keys(journal: &Journal) -> Markup {
    html! {
        @if !journal.hot_keys.is_empty() {
            h3 { "Hot keys" }
            table {
                tr { th { "Key" } th { "Child" } th.number { "Rows" } }
                @for hot in &journal.hot_keys { tr { td { (hot.key) } td { (hot.child) } td.number { (HumanCount(hot.rows)) } } }
            }
        }
    }
}

fn datasets(report: &StepReport) -> Markup {
    let mut datasets: Vec<_> = report.datasets.iter().collect();
    datasets.sort_by_key(|dataset| std::cmp::Reverse(dataset.bytes));
    html! {
        @if !datasets.is_empty() {
            h3 { "Datasets" @if datasets.len() > MOST_ROWS { ": the largest " (MOST_ROWS) " of " (HumanCount(datasets.len() as u64)) } }
            table {
                tr { th { "Name" } th.number { "Rows" } th.number { "Files" } th.number { "Size" } th { "Place" } }
                @for dataset in datasets.iter().take(MOST_ROWS) {
                    tr {
                        td { (dataset.name) @if dataset.set_aside { " (set aside)" } }
                        td.number { (HumanCount(dataset.rows)) } td.number { (HumanCount(dataset.files)) }
                        td.number { (HumanBytes(dataset.bytes)) } td { (dataset.url) }
                    }
                }
            }
        }
    }
}

fn log(journal: &Journal) -> Markup {
    html! {
        @if !journal.log.is_empty() {
            details open[journal.log.len() <= 20] {
                summary { b { "Log" } @if journal.lines_left_out > 0 { ", less " (counted(journal.lines_left_out, "line")) " from its middle" } }
                table.log {
                    @for line in &journal.log { tr.warning[line.is_warning] { td.number { (duration(line.time)) } td { (line.text) } } }
                }
            }
        }
    }
}
