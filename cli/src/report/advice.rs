//! What to change next time, as far as a step's records show it.

use std::collections::BTreeMap;

use indicatif::{HumanBytes, HumanCount};
use lakelift_crds::quantity::{GIB, MIB, Quantity};
use lakelift_crds::report::{Outcome, Reason};
use lakelift_worker::history::{Attempt, Ending, Span};
use serde::Serialize;

use super::Step;
use crate::display::{counted, duration};

/// A shorter step is not worth tuning.
const LONG: f64 = 10.0;
const HOT: u64 = 100_000;

#[derive(Serialize)]
pub(super) struct Advice<'a> {
    pub(super) step: &'a str,
    pub(super) text: String,
}

pub(super) fn on<'a>(step: &Step<'a>) -> Vec<Advice<'a>> {
    let of_any = [killed, retried];
    let of_any =
        of_any.into_iter().filter_map(|rule| step.tries.iter().rev().find_map(|own| rule(own)));
    let of_last = [failed, throttled, unsplit, memory, hot_key, small_files, left_out, nulled];
    let of_last = of_last.into_iter().filter_map(|rule| rule(step.tries.last()?));
    of_any.chain(of_last).map(|text| Advice { step: step.name, text }).collect()
}

pub(super) fn peaks(attempt: &Attempt) -> (u64, u64) {
    let samples = attempt.journal.samples.iter();
    samples.fold((0, 0), |(memory, spill), own| (own.memory.max(memory), own.spill.max(spill)))
}

fn killed(attempt: &Attempt) -> Option<String> {
    let (report, allowed, (peak, _)) =
        (&attempt.record.report, attempt.record.settings.memory, peaks(attempt));
    (report.outcome == Outcome::Unfinished).then(|| {
        format!(
            "A try left no ending after {}: it was killed, lost its node or its store, or is still at work. It had used {} of {}. \
             If the kernel killed it for memory, raise executors.memory or set maxMemory.",
            duration(report.seconds), HumanBytes(peak), HumanBytes(allowed)
        )
    })
}

fn failed(attempt: &Attempt) -> Option<String> {
    let text = match attempt.record.report.error.as_ref()?.reason {
        Reason::Interrupted => {
            "It was stopped from outside, as by suspend, an edit or the deadline. If by the deadline, raise spec.deadline, \
         or let the next run go on from here."
        }
        reason if reason.is_transient() => {
            "Its fault may pass. If such faults outlast the tries, raise spec.retryLimit."
        }
        _ => {
            "Mend what its error names, and run it again. What it finished is kept where it still holds."
        }
    };
    Some(text.into())
}

fn retried(attempt: &Attempt) -> Option<String> {
    let retries = attempt.record.report.progress.retries as u64;
    let cause = |span: &'_ Span| match &span.ending {
        Ending::Failed(cause) => Some((span.table.clone(), cause.clone())),
        _ => None,
    };
    let mut failures = attempt.journal.spans.iter().filter_map(cause);
    let (table, cause) = failures.next().filter(|_| retries > 0)?;
    let mend = match table {
        Some(table) => format!(
            "If a timeout ends the queries on `{table}`, lower chunkRows, or set its splitBy or indexHint."
        ),
        None => {
            "If executors are lost often, give them steadier nodes, or set executors.maxMemory."
                .into()
        }
    };
    Some(format!(
        "Work was tried again {}, first because: {cause}. {mend}",
        counted(retries, "time")
    ))
}

fn throttled(Attempt { record, .. }: &Attempt) -> Option<String> {
    let (limit, report) = (record.settings.max_rows_per_second?, &record.report);
    let rate = (report.progress.rows_read - report.progress.rows_reused) as f64 / report.seconds;
    (report.seconds >= LONG && rate >= limit as f64 * 0.8).then(|| {
        format!("It read at its limit of {} rows a second. Raise maxRowsPerSecond if the database has room.", HumanCount(limit))
    })
}

fn unsplit(Attempt { record, journal, .. }: &Attempt) -> Option<String> {
    let (sessions, whole) = (record.settings.max_sessions?, record.report.seconds);
    let is_long = |span: &&Span| {
        span.pieces == 1 && span.ending == Ending::Done && span.end - span.start > whole / 2.0
    };
    let (table, span) =
        journal.spans.iter().filter(is_long).find_map(|span| Some((span.table.as_ref()?, span)))?;
    (sessions > 1 && whole >= LONG).then(|| {
        format!(
            "One query on `{table}` took {} of the {}. Set its splitBy to indexed columns, so that sessions can share it.",
            duration(span.end - span.start), duration(whole)
        )
    })
}

fn memory(attempt: &Attempt) -> Option<String> {
    let (report, allowed, (peak, spill)) =
        (&attempt.record.report, attempt.record.settings.memory, peaks(attempt));
    let used = format!("It used {} of its {} of memory", HumanBytes(peak), HumanBytes(allowed));
    if report.outcome != Outcome::Published || peak == 0 {
        None
    } else if peak > allowed / 10 * 9 {
        Some(format!("{used}. Raise executors.memory, or set maxMemory, to leave a margin."))
    } else if spill > GIB {
        let size = Quantity::from_bytes((spill + spill / 2).next_multiple_of(GIB));
        Some(format!(
            "It held {} on scratch disks. Set pod.scratchSize to {size}, so that a node with that much room is chosen.",
            HumanBytes(spill)
        ))
    } else {
        let enough = (peak * 3).next_multiple_of(256 * MIB);
        (report.seconds >= LONG && enough <= allowed / 2)
            .then(|| format!("{used}. Try executors.memory: {}.", Quantity::from_bytes(enough)))
    }
}

fn hot_key(attempt: &Attempt) -> Option<String> {
    let hot = attempt.journal.hot_keys.first().filter(|hot| hot.rows >= HOT)?;
    Some(format!(
        "The key {} has {} in `{}`. If readers cannot take so large a record, set that child's maxPerKey.",
        hot.key,
        counted(hot.rows, "row"),
        hot.child
    ))
}

fn small_files(Attempt { record, .. }: &Attempt) -> Option<String> {
    let is_scattered = |files: u64, bytes: u64| {
        files >= 20 && bytes / files < record.settings.target_file_size / 16
    };
    let dataset = record.report.datasets.iter().find(|own| is_scattered(own.files, own.bytes))?;
    Some(format!(
        "`{}` has {} of about {} each. Use fewer values in partitionBy, or fewer executors.",
        dataset.name,
        counted(dataset.files, "file"),
        HumanBytes(dataset.bytes / dataset.files)
    ))
}

fn left_out(Attempt { record, .. }: &Attempt) -> Option<String> {
    let progress = record.report.progress;
    let (aside, dropped) = (progress.rows_set_aside as u64, progress.rows_dropped as u64);
    (aside + dropped > 0).then(|| {
        format!(
            "Rows with no parent, or over maxPerKey, are not in the records: {} set aside and {} dropped. Those set aside are in {}_leftover, each with its _reason.",
            HumanCount(aside), HumanCount(dropped), record.report.step
        )
    })
}

fn nulled(attempt: &Attempt) -> Option<String> {
    let datasets = attempt.record.report.datasets.iter();
    let columns = datasets.flat_map(|own| {
        own.values_nulled.iter().map(move |(column, count)| (*count, (&own.name, column)))
    });
    let (count, (table, column)) = columns.collect::<BTreeMap<_, _>>().pop_last()?;
    Some(format!(
        "{} of `{table}.{column}` became NULL. Give the column a wider type in columnTypes to keep them.",
        counted(count, "value")
    ))
}
