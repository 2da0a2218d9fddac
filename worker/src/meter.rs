//! A run's progress, warnings and journal, shared with whoever shows or stores them.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use futures::FutureExt;
use lakelift_crds::report::Progress;

use crate::history::{Ending, HotKey, Journal, Line, Sample, Span, Usage};
use crate::{Result, lock};

/// Keeps reports, logs and statuses bounded when a thousand tables have the same thing to say.
const MOST_WARNINGS: usize = 50;
/// An executor at work reports twice in this time.
const USAGE_LASTS: Duration = Duration::from_secs(1);
const DRIVER: &str = "driver";

/// A live view of a run. Clones share their figures.
#[derive(Clone, Debug, Default)]
pub struct Meter(Arc<Mutex<State>>);

#[derive(Debug, Default)]
struct State {
    progress: Progress,
    warnings: Vec<String>,
    began: Option<Instant>,
    journal: Journal,
    /// By a number that no other has had.
    open_spans: BTreeMap<u64, Span>,
    spans_begun: u64,
    /// By executor.
    usages: HashMap<String, (Usage, Instant)>,
}

impl State {
    fn seconds(&self) -> f64 {
        self.began.map_or(0.0, |began| began.elapsed().as_millis() as f64 / 1000.0)
    }

    fn log(&mut self, is_warning: bool, text: String) {
        self.journal.add_line(Line { time: self.seconds(), is_warning, text });
    }
}

impl Meter {
    pub fn progress(&self) -> Progress {
        lock(&self.0).progress
    }

    pub(crate) fn update(&self, change: impl FnOnce(&mut Progress)) {
        change(&mut lock(&self.0).progress);
    }

    /// Logs a warning and keeps it for the report, once. The journal has it each time.
    pub fn warn(&self, warning: String) {
        let mut state = lock(&self.0);
        if state.warnings.len() < MOST_WARNINGS && !state.warnings.contains(&warning) {
            tracing::warn!("{warning}");
            state.warnings.push(warning.clone());
        }
        state.log(true, warning);
    }

    pub fn warnings(&self) -> Vec<String> {
        lock(&self.0).warnings.clone()
    }

    /// Logs a turn in the work.
    pub(crate) fn note(&self, text: String) {
        tracing::info!("{text}");
        lock(&self.0).log(false, text);
    }

    /// Starts the journal's clock.
    pub(crate) fn begin(&self) {
        lock(&self.0).began = Some(Instant::now());
    }

    pub(crate) fn seconds(&self) -> f64 {
        lock(&self.0).seconds()
    }

    /// With the work that is going on.
    pub(crate) fn journal(&self) -> Journal {
        let state = lock(&self.0);
        let (mut journal, end) = (state.journal.clone(), state.seconds());
        state.open_spans.values().for_each(|span| journal.add_span(Span { end, ..span.clone() }));
        journal
    }

    pub(crate) fn span(&self, lane: &str, table: Option<&str>, what: impl Into<String>) -> Timer {
        let mut state = lock(&self.0);
        let (number, start) = (state.spans_begun, state.seconds());
        let span = Span {
            lane: lane.into(),
            table: table.map(Into::into),
            what: what.into(),
            start,
            pieces: 1,
            ..Span::default()
        };
        state.spans_begun += 1;
        state.open_spans.insert(number, span);
        Timer { meter: self.clone(), number }
    }

    /// Does a piece of the driver's own work as a span.
    pub(crate) fn timed<T>(
        &self,
        what: &str,
        work: impl Future<Output = Result<T>>,
    ) -> impl Future<Output = Result<T>> {
        let timer = self.span(DRIVER, None, what);
        work.inspect(|result| timer.end(0, result))
    }

    pub(crate) fn hot_key(&self, hot: HotKey) {
        lock(&self.0).journal.add_hot_key(hot);
    }

    pub(crate) fn file_sizes(&self, sizes: Vec<u64>) {
        lock(&self.0).journal.set_file_sizes(sizes);
    }

    pub(crate) fn executor_holds(&self, executor: &str, usage: Usage) {
        lock(&self.0).usages.insert(executor.into(), (usage, Instant::now()));
    }

    pub(crate) fn sample(&self) {
        let own = Usage::now();
        let mut state = lock(&self.0);
        state.usages.retain(|_, (_, told)| told.elapsed() < USAGE_LASTS);
        let all = state.usages.values().map(|(usage, _)| *usage).chain([own]);
        let sample = Sample {
            time: state.seconds(),
            rows_read: state.progress.rows_read.max(0) as u64,
            memory: all.clone().map(|usage| usage.memory).max().unwrap_or(0),
            spill: all.map(|usage| usage.spill).sum(),
        };
        state.journal.add_sample(sample);
    }
}

/// A span that is going on. If it is dropped, the work was cut short.
pub(crate) struct Timer {
    meter: Meter,
    number: u64,
}

impl Timer {
    fn change(&self, change: impl FnOnce(&mut Span)) {
        lock(&self.meter.0).open_spans.get_mut(&self.number).map(change);
    }

    pub(crate) fn describe(&self, what: String) {
        self.change(|span| span.what = what);
    }

    /// Takes in the journal of the executor that does the span's work.
    pub(crate) fn absorb(&self, journal: Journal) {
        let mut state = lock(&self.meter.0);
        let Some(Span { lane, start, .. }) = state.open_spans.get(&self.number).cloned() else {
            return;
        };
        for span in journal.spans {
            let lane = format!("{lane}, {}", span.lane);
            state.journal.add_span(Span {
                lane,
                start: start + span.start,
                end: start + span.end,
                ..span
            });
        }
        journal.hot_keys.into_iter().for_each(|hot| state.journal.add_hot_key(hot));
    }

    pub(crate) fn end<T>(self, rows: u64, result: &Result<T>) {
        let ending = result
            .as_ref()
            .map_or_else(|failure| Ending::Failed(failure.message.clone()), |_| Ending::Done);
        self.change(|span| (span.rows, span.ending) = (rows, ending));
    }
}

impl Drop for Timer {
    fn drop(&mut self) {
        let mut state = lock(&self.meter.0);
        if let Some(span) = state.open_spans.remove(&self.number) {
            let end = state.seconds();
            state.journal.add_span(Span { end, ..span });
        }
    }
}
