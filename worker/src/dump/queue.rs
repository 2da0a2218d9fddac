//! The ranges that are left, handed out as sessions come free.

use std::collections::VecDeque;
use std::sync::Mutex;

use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

use super::seat::Tries;
use crate::lock;
use crate::source::Range;

/// A range of any size. Whoever takes it cuts off as much as it wants and puts the rest back.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Job {
    pub(super) table: usize,
    pub(super) range: Range,
    pub(super) tries: Tries,
    /// After a failure: the most rows to ask for at once.
    pub(super) most_rows: Option<u64>,
}

impl Job {
    pub(super) fn new(table: usize, range: Range) -> Self {
        Self { table, range, tries: Tries::default(), most_rows: None }
    }

    /// What is left after a cut. It may be innocent of this job's failures, so it starts to recover.
    pub(super) fn remainder(&self, range: Range) -> Self {
        let most_rows = self.most_rows.and_then(|rows| rows.checked_mul(2));
        Self { table: self.table, range, tries: self.tries.only_stalls(), most_rows }
    }
}

pub(super) struct Queue {
    state: Mutex<State>,
    changed: Notify,
    /// Cancelled when every range is in a file.
    pub(super) done: CancellationToken,
}

struct State {
    waiting: VecDeque<Job>,
    /// For each table, the ranges that are not in a file yet, waiting or not.
    open: Vec<usize>,
    /// For each table, the jobs that were taken and not yet cut.
    cutting: Vec<usize>,
    tables_left: usize,
}

impl Queue {
    /// Takes each table's ranges.
    pub(super) fn new(tables: Vec<Vec<Range>>) -> Self {
        let open: Vec<_> = tables.iter().map(Vec::len).collect();
        let jobs = |(table, ranges): (_, Vec<_>)| {
            ranges.into_iter().map(move |range| Job::new(table, range))
        };
        let state = State {
            waiting: tables.into_iter().enumerate().flat_map(jobs).collect(),
            cutting: vec![0; open.len()],
            tables_left: open.iter().filter(|&&ranges| ranges > 0).count(),
            open,
        };
        let done = CancellationToken::new();
        if state.tables_left == 0 {
            done.cancel();
        }
        Self { state: Mutex::new(state), changed: Notify::new(), done }
    }

    pub(super) fn has_work(&self, table: usize) -> bool {
        lock(&self.state).open[table] > 0
    }

    /// The next job of one table, or of any. `None` means that none is waiting or about to be.
    pub(super) async fn take(&self, of: Option<usize>) -> Option<Job> {
        self.when(|state| {
            let place =
                state.waiting.iter().position(|job| of.is_none_or(|table| table == job.table));
            match place.and_then(|place| state.waiting.remove(place)) {
                Some(job) => {
                    state.cutting[job.table] += 1;
                    Some(Some(job))
                }
                None => of.is_none_or(|table| state.cutting[table] == 0).then_some(None),
            }
        })
        .await
    }

    /// Returns when a job is waiting.
    pub(super) async fn filled(&self) {
        self.when(|state| state.waiting.front().map(drop)).await;
    }

    async fn when<T>(&self, mut ready: impl FnMut(&mut State) -> Option<T>) -> T {
        loop {
            let changed = self.changed.notified();
            if let Some(value) = ready(&mut lock(&self.state)) {
                return value;
            }
            changed.await;
        }
    }

    /// Must follow every `take`, with what was cut off the job.
    pub(super) fn cut(&self, table: usize, rest: Option<Job>) {
        self.change(|state| {
            state.cutting[table] -= 1;
            if let Some(rest) = rest {
                state.open[table] += 1;
                state.waiting.push_front(rest);
            }
        });
    }

    /// Puts back a job that was taken.
    pub(super) fn put_back(&self, job: Job) {
        self.change(|state| state.waiting.push_front(job));
    }

    /// Adds a range that was in a file which is now lost. The table must have other work open.
    pub(super) fn reopen(&self, job: Job) {
        self.change(|state| {
            state.open[job.table] += 1;
            state.waiting.push_front(job);
        });
    }

    /// Notes that ranges are in a file, and says whether they were the table's last.
    pub(super) fn complete(&self, table: usize, ranges: usize) -> bool {
        let mut state = lock(&self.state);
        state.open[table] -= ranges;
        ranges > 0 && state.open[table] == 0
    }

    /// Notes that a table's last file is closed.
    pub(super) fn table_closed(&self) {
        let mut state = lock(&self.state);
        state.tables_left -= 1;
        if state.tables_left == 0 {
            self.done.cancel();
        }
    }

    fn change(&self, change: impl FnOnce(&mut State)) {
        change(&mut lock(&self.state));
        self.changed.notify_waiters();
    }
}
