//! What happened in one try of a step, in a size that does not grow with its length.
//!
//! Times are seconds since the try began. This is a stored format: it is only ever added to.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};

const MOST_LINES: usize = 500;
/// The start of a log says what was planned, so it is the middle that goes.
const FIRST_LINES: usize = 100;
const LONGEST_TEXT: usize = 2000;
const MOST_SPANS: usize = 2000;
const MOST_SAMPLES: usize = 600;
const MOST_HOT_KEYS: usize = 10;
const MOST_FILE_SIZES: usize = 500;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Journal {
    pub log: Vec<Line>,
    pub lines_left_out: u64,
    pub spans: Vec<Span>,
    pub samples: Vec<Sample>,
    /// The hottest first.
    pub hot_keys: Vec<HotKey>,
    /// The sizes of finished files, smallest first. Of many, an even sample.
    pub file_sizes: Vec<u64>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Line {
    pub time: f64,
    pub is_warning: bool,
    pub text: String,
}

/// A piece of work, or several that followed each other.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Span {
    /// Who did it: the driver, an executor or a session.
    pub lane: String,
    /// The table that was read, unless it is other work or several tables.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub table: Option<String>,
    pub what: String,
    pub start: f64,
    pub end: f64,
    pub rows: u64,
    /// How many pieces it stands for.
    pub pieces: u64,
    pub ending: Ending,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Ending {
    Done,
    Failed(String),
    /// It was stopped, or was still going on when this was written.
    #[default]
    CutShort,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Sample {
    pub time: f64,
    pub rows_read: u64,
    /// The resident memory of the largest process.
    pub memory: u64,
    /// What all the processes hold on scratch disks.
    pub spill: u64,
}

/// A parent for which a `nest` found many rows of one child.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct HotKey {
    pub child: String,
    pub key: String,
    pub rows: u64,
}

fn shorten(text: &mut String, most: usize) {
    if text.len() > most {
        text.truncate(text.floor_char_boundary(most));
        text.push('…');
    }
}

impl Journal {
    pub(crate) fn add_line(&mut self, mut line: Line) {
        if self.log.len() == MOST_LINES {
            self.log.remove(FIRST_LINES);
            self.lines_left_out += 1;
        }
        shorten(&mut line.text, LONGEST_TEXT);
        self.log.push(line);
    }

    /// A lane's spans must come in their order.
    pub(crate) fn add_span(&mut self, mut span: Span) {
        shorten(&mut span.what, LONGEST_TEXT / 10);
        if let Ending::Failed(cause) = &mut span.ending {
            shorten(cause, LONGEST_TEXT / 4);
        }
        self.spans.push(span);
        let mut least =
            self.spans.last().map_or(0.0, |last| last.end).max(0.001) / MOST_SPANS as f64;
        if self.spans.len() > MOST_SPANS {
            for _ in 0..12 {
                least *= 2.0;
                if self.spans.len() > MOST_SPANS / 2 {
                    self.merge_spans(least);
                }
            }
            // Failures are never merged.
            self.spans.drain(..self.spans.len().saturating_sub(MOST_SPANS * 3 / 4));
        }
    }

    /// Joins neighbours in a lane that are done, where together they are no longer than `most`.
    fn merge_spans(&mut self, most: f64) {
        let mut last_of_lane = HashMap::new();
        for span in std::mem::take(&mut self.spans) {
            let before = last_of_lane.get(&span.lane).map(|&place: &usize| &mut self.spans[place]);
            let joins = |before: &&mut Span| {
                (&before.ending, &span.ending) == (&Ending::Done, &Ending::Done)
                    && span.end - before.start <= most
            };
            match before.filter(joins) {
                Some(before) => {
                    (before.end, before.rows) = (span.end, before.rows + span.rows);
                    before.pieces += span.pieces;
                    before.what = format!("{} pieces of work", before.pieces);
                    before.table.take_if(|table| Some(&*table) != span.table.as_ref());
                }
                None => {
                    last_of_lane.insert(span.lane.clone(), self.spans.len());
                    self.spans.push(span);
                }
            }
        }
    }

    /// Samples come ever further apart, and each keeps the peaks of those that it stands for.
    pub(crate) fn add_sample(&mut self, sample: Sample) {
        let peak = |a: Sample, b: Sample| Sample {
            memory: a.memory.max(b.memory),
            spill: a.spill.max(b.spill),
            ..b
        };
        let gap = sample.time / MOST_SAMPLES as f64;
        match &mut self.samples[..] {
            [.., before, last] if last.time - before.time < gap => *last = peak(*last, sample),
            _ => self.samples.push(sample),
        }
        if self.samples.len() > MOST_SAMPLES {
            let pairs = self.samples.chunks(2).filter_map(|pair| pair.iter().copied().reduce(peak));
            self.samples = pairs.collect();
        }
    }

    /// A key that is met again, in work that is repeated, counts once.
    pub(crate) fn add_hot_key(&mut self, mut hot: HotKey) {
        shorten(&mut hot.key, LONGEST_TEXT / 10);
        if !self.hot_keys.contains(&hot) {
            self.hot_keys
                .insert(self.hot_keys.partition_point(|other| other.rows >= hot.rows), hot);
            self.hot_keys.truncate(MOST_HOT_KEYS);
        }
    }

    pub(crate) fn set_file_sizes(&mut self, mut sizes: Vec<u64>) {
        sizes.sort_unstable();
        let kept = sizes.len().min(MOST_FILE_SIZES);
        self.file_sizes =
            (0..kept).map(|index| sizes[index * (sizes.len() - 1) / (kept - 1).max(1)]).collect();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_run_keeps_its_rows_failures_and_peaks_in_bounded_room() {
        for seed in 0..5 {
            let (mut random, mut journal) = (fastrand::Rng::with_seed(seed), Journal::default());
            let (mut rows, mut failures, mut peak) = (0, 0, 0);
            for index in 0..20_000 {
                let (time, is_failure) = (f64::from(index), random.u32(..200) == 0);
                let ending = if is_failure { Ending::Failed("no".into()) } else { Ending::Done };
                let (lane, own) = (random.u8(..4).to_string(), random.u64(..1000));
                journal.add_span(Span {
                    lane,
                    start: time,
                    end: time + 1.0,
                    rows: own,
                    pieces: 1,
                    ending,
                    ..Span::default()
                });
                let memory = random.u64(..);
                journal.add_sample(Sample { time, memory, ..Sample::default() });
                journal.add_line(Line { time, ..Line::default() });
                (rows, failures, peak) =
                    (rows + own, failures + usize::from(is_failure), peak.max(memory));
            }
            let Journal { spans, samples, log, lines_left_out, .. } = &journal;
            assert!(spans.len() <= MOST_SPANS && (200..=MOST_SAMPLES).contains(&samples.len()));
            assert_eq!(spans.iter().map(|span| span.rows).sum::<u64>(), rows, "seed {seed}");
            assert_eq!(spans.iter().filter(|span| span.ending != Ending::Done).count(), failures);
            assert_eq!(samples.iter().map(|sample| sample.memory).max(), Some(peak));
            assert_eq!((log[0].time, log[499].time, *lines_left_out), (0.0, 19_999.0, 19_500));
        }
    }

    #[test]
    fn a_sample_of_file_sizes_keeps_both_ends() {
        let mut journal = Journal::default();
        for (count, ends) in [(0, None), (1, Some((&1, &1))), (9999, Some((&1, &9999)))] {
            journal.set_file_sizes((1..=count).rev().collect());
            assert_eq!(journal.file_sizes.first().zip(journal.file_sizes.last()), ends);
        }
        assert_eq!(journal.file_sizes.len(), MOST_FILE_SIZES);
    }
}
