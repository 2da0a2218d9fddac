//! The charts of one try, as SVG. Those over time share their axis.

use indicatif::{HumanBytes, HumanCount};
use lakelift_worker::history::{Attempt, Ending, Sample, Span};
use maud::{Markup, html};

use super::advice::peaks;
use crate::display::{counted, duration};

const WIDTH: f64 = 960.0;
/// Room for labels.
const LEFT: f64 = 170.0;
const PLOT: f64 = WIDTH - LEFT - 30.0;
const LANE: f64 = 20.0;
const AXIS: f64 = 20.0;
/// The style sheet has this many colours for tables.
const COLOURS: usize = 6;

/// Keeps the end, where the names of pods differ.
pub(super) fn clipped(text: &str, most: usize) -> String {
    match text.chars().count().saturating_sub(most) {
        0 => text.into(),
        over => std::iter::once('…').chain(text.chars().skip(over + 1)).collect(),
    }
}

fn number(value: f64) -> String {
    format!("{value:.1}")
}

struct Clock(f64);

impl Clock {
    fn of(attempt: &Attempt) -> Self {
        Self(attempt.record.report.seconds.max(0.01))
    }

    fn x(&self, time: f64) -> f64 {
        LEFT + PLOT * (time / self.0).clamp(0.0, 1.0)
    }

    fn chart(&self, label: &str, height: f64, content: Markup) -> Markup {
        html! {
            svg viewBox=(format!("0 0 {WIDTH} {}", height + AXIS)) role="img" aria-label=(label) {
                @for time in (0..=4).map(|tick| self.0 * f64::from(tick) / 4.0) {
                    @let x = number(self.x(time));
                    line.grid x1=(x) x2=(x) y1="0" y2=(height) {}
                    text.middle x=(x) y=(height + 14.0) { (duration(time)) }
                }
                (content)
            }
        }
    }
}

fn label(y: f64, words: impl ToString) -> Markup {
    html! { text.end x=(LEFT - 8.0) y=(number(y)) { (words.to_string()) } }
}

pub(super) fn describe(span: &Span) -> String {
    match &span.table {
        Some(table) => format!("{table}: {}", span.what),
        None => span.what.clone(),
    }
}

pub(super) fn timeline(attempt: &Attempt) -> Markup {
    let (spans, clock) = (&attempt.journal.spans, Clock::of(attempt));
    let mut lanes: Vec<_> = spans.iter().map(|span| &span.lane).collect();
    lanes.sort_by_key(|lane| {
        (*lane != "driver", lane.trim_end_matches(char::is_numeric), lane.len(), *lane)
    });
    lanes.dedup();
    let mut tables: Vec<_> = spans.iter().filter_map(|span| span.table.as_ref()).collect();
    tables.sort_unstable();
    tables.dedup();
    let colour = |table: &String| {
        format!("table{}", tables.partition_point(|other| *other < table) % COLOURS)
    };
    let bar = |span: &Span| {
        let (class, ending) = match &span.ending {
            Ending::Done => (span.table.as_ref().map_or("work".into(), colour), String::new()),
            Ending::Failed(cause) => ("fault".into(), format!("\nFailed: {cause}")),
            Ending::CutShort => ("cut".into(), "\nCut short".into()),
        };
        let lane = lanes.iter().position(|lane| **lane == span.lane).unwrap_or(0) as f64;
        let (x, time) = (clock.x(span.start), duration(span.end - span.start));
        let rows =
            if span.rows > 0 { format!(", {}", counted(span.rows, "row")) } else { String::new() };
        html! {
            rect.bar.(class) x=(number(x)) y=(lane * LANE + 2.0) width=(number((clock.x(span.end) - x).max(2.0))) height=(LANE - 4.0) {
                title { (describe(span)) "\n" (time) (rows) (ending) }
            }
        }
    };
    let bars = html! {
        @for (row, lane) in lanes.iter().enumerate() { (label(row as f64 * LANE + 14.0, clipped(lane, 24))) }
        // A failure may be brief, and must not be covered.
        @for span in spans.iter().filter(|span| span.ending == Ending::Done) { (bar(span)) }
        @for span in spans.iter().filter(|span| span.ending != Ending::Done) { (bar(span)) }
    };
    html! {
        (clock.chart("The work of each session and executor", lanes.len() as f64 * LANE, bars))
        p.legend {
            @if tables.len() <= COLOURS { @for table in &tables { span { i class=(colour(table)) {} (table) } } }
            span { i.work {} "other work" } span { i.fault {} "failed" } span { i.cut {} "cut short" }
        }
    }
}

/// `limit` is drawn as a line of its own.
fn curve(
    attempt: &Attempt,
    name: &str,
    of: fn(&Sample) -> u64,
    show: fn(u64) -> String,
    limit: Option<u64>,
) -> Markup {
    const HEIGHT: f64 = 70.0;
    let (samples, clock) = (&attempt.journal.samples, Clock::of(attempt));
    let peak = samples.iter().map(of).max().unwrap_or(0);
    let top = peak.max(limit.unwrap_or(1)).max(1);
    let y = |value: u64| number(HEIGHT - (HEIGHT - 4.0) * value as f64 / top as f64);
    let point = |sample: &Sample| format!("L{} {}", number(clock.x(sample.time)), y(of(sample)));
    let path =
        format!("M{LEFT} {HEIGHT}{}V{HEIGHT}", samples.iter().map(point).collect::<String>());
    let content = html! {
        text.end.name x=(LEFT - 8.0) y="16" { (name) }
        (label(34.0, format!("up to {}", show(peak))))
        path.area d=(path) {}
        @if let Some(limit) = limit {
            (label(52.0, format!("of {} allowed", show(limit))))
            line.limit x1=(LEFT) x2=(LEFT + PLOT) y1=(y(limit)) y2=(y(limit)) {}
        }
    };
    clock.chart(name, HEIGHT, content)
}

pub(super) fn curves(attempt: &Attempt) -> Markup {
    let bytes = |bytes| HumanBytes(bytes).to_string();
    html! {
        (curve(attempt, "Rows read", |own| own.rows_read, |rows| HumanCount(rows).to_string(), None))
        (curve(attempt, "Memory", |own| own.memory, bytes, Some(attempt.record.settings.memory)))
        @if peaks(attempt).1 > 0 { (curve(attempt, "Spill", |own| own.spill, bytes, None)) }
    }
}

/// From the smallest file to the largest.
pub(super) fn file_sizes(attempt: &Attempt) -> Markup {
    const HEIGHT: f64 = 80.0;
    let (sizes, target) = (&attempt.journal.file_sizes, attempt.record.settings.target_file_size);
    let top = sizes.iter().copied().fold(target.max(1), u64::max) as f64;
    let (step, height) = ((PLOT / sizes.len() as f64).min(40.0), |size: u64| {
        ((HEIGHT - 4.0) * size as f64 / top).max(1.0)
    });
    let (median, level) =
        (sizes.get(sizes.len() / 2).copied().unwrap_or(0), number(HEIGHT - height(target)));
    html! {
        svg viewBox=(format!("0 0 {WIDTH} {HEIGHT}")) role="img" aria-label="File sizes" {
            text.end.name x=(LEFT - 8.0) y="16" { "File sizes" }
            (label(34.0, format!("median {}", HumanBytes(median))))
            (label(52.0, format!("target {}", HumanBytes(target))))
            @for (index, &size) in sizes.iter().enumerate() {
                rect.table0 x=(number(LEFT + step * index as f64)) y=(number(HEIGHT - height(size))) width=(number(step * 0.85)) height=(number(height(size))) {
                    title { (HumanBytes(size)) }
                }
            }
            line.limit x1=(LEFT) x2=(LEFT + PLOT) y1=(level) y2=(level) {}
        }
    }
}
