//! One session's work: take a range, read it, encode it, and hand it to the table's file.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use arrow_array::cast::AsArray;
use arrow_array::types::Int32Type;
use futures::{FutureExt, StreamExt};
use lakelift_crds::report::{Failure, Reason};
use lakelift_crds::spec::OnUnrepresentable;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until};
use tokio_util::sync::CancellationToken;

use super::budget::Budget;
use super::draft::{Destination, Draft, Drafts, Haul};
use super::policy;
use super::queue::{Job, Queue};
use super::resume::Scanned;
use super::seat::Seat;
use crate::meter::Timer;
use crate::output::{Encoder, GROUP_ROWS, RowGroup};
use crate::source::{BatchLimits, Scan, Table, Tally};
use crate::throttle::Throttle;
use crate::values::Batch;
use crate::{Meter, Result, internal};

/// How often ranges are halved for snapshots that are lost before one can be read.
const MOST_HALVINGS: u32 = 6;

/// What all the readers of a pass share.
pub(super) struct Shared {
    pub(super) work: Vec<Work>,
    pub(super) queue: Queue,
    pub(super) destination: Arc<Destination>,
    pub(super) budget: Budget,
    pub(super) limits: BatchLimits,
    /// The most rows to ask for at once.
    pub(super) chunk_rows: Option<u64>,
    /// How many snapshots were lost before any range could be kept.
    pub(super) setbacks: u32,
    pub(super) on_unrepresentable: OnUnrepresentable,
    pub(super) cores: usize,
    /// How many readers are at work, and so share the cores.
    pub(super) reading: AtomicUsize,
    pub(super) throttle: Arc<Throttle>,
    pub(super) meter: Meter,
}

impl Shared {
    /// Reads until the queue is empty or `halt` is cancelled, which a failure does too.
    pub(super) async fn read(
        self: Arc<Self>,
        seats: Vec<Seat>,
        halt: &CancellationToken,
    ) -> Result<()> {
        let mut ending = self.close_idle_tables().await;
        let mut readers = JoinSet::new();
        for (number, seat) in (1..).zip(seats) {
            readers.spawn(Reader::new(self.clone(), number).run(seat, halt.clone()));
        }
        loop {
            if ending.is_err() {
                halt.cancel();
            }
            let Some(joined) = readers.join_next().await else { break };
            ending = ending.and(joined.map_err(internal).flatten());
        }
        self.destination.finished.close_channel();
        ending
    }

    /// Closes the files of tables that have nothing left to read.
    async fn close_idle_tables(&self) -> Result<()> {
        for (_, work) in
            self.work.iter().enumerate().filter(|(table, _)| !self.queue.has_work(*table))
        {
            work.drafts.close().await?;
        }
        Ok(())
    }
}

/// A table, and what has been learnt about it on the way.
pub(super) struct Work {
    table: Table,
    pub(super) drafts: Drafts,
    /// How many rows make a row group of the right size, once one has been encoded.
    group_rows: AtomicU64,
    /// The rows that have been asked for so far.
    asked: AtomicU64,
}

impl Work {
    pub(super) fn new(table: Table, drafts: Drafts) -> Self {
        Self { table, drafts, group_rows: 0.into(), asked: 0.into() }
    }
}

struct Reader {
    shared: Arc<Shared>,
    /// Its name in the journal.
    lane: String,
    /// The table of all that is in hand.
    table: usize,
    /// The row group being filled. Several small ranges share one.
    encoder: Option<Encoder>,
    /// The ranges that are whole in it.
    haul: Haul,
    /// The file of a range that has outgrown memory.
    borrowed: Option<Draft>,
    /// What the range being read has given so far.
    tally: Tally,
    /// The query being run, for the message if it fails for good.
    sql: String,
}

impl Reader {
    fn new(shared: Arc<Shared>, number: usize) -> Self {
        let (haul, tally, sql) = Default::default();
        Self {
            shared,
            lane: format!("session {number}"),
            table: 0,
            encoder: None,
            haul,
            borrowed: None,
            tally,
            sql,
        }
    }

    async fn run(mut self, mut seat: Seat, halt: CancellationToken) -> Result<()> {
        let done = self.shared.queue.done.clone();
        let ending =
            halt.run_until_cancelled(done.run_until_cancelled(self.serve(&mut seat))).await;
        let ending = ending.flatten().unwrap_or(Ok(())).inspect_err(|_| halt.cancel());
        seat.leave().await;
        ending
    }

    async fn serve(&mut self, seat: &mut Seat) -> Result<()> {
        let shared = self.shared.clone();
        loop {
            let holding = !self.haul.ranges.is_empty();
            seat.session().await?;
            match shared.queue.take(holding.then_some(self.table)).await {
                Some(job) => self.attempt(seat, job).await?,
                None if holding => self.hand_in().await?,
                None => {
                    // Wakes now and then, to replace a session that has died while idle.
                    let waiting = tokio::time::timeout(
                        std::time::Duration::from_millis(600),
                        shared.queue.filled(),
                    );
                    let _ = seat.idle(waiting).await;
                }
            }
        }
    }

    fn work(&self) -> &Work {
        &self.shared.work[self.table]
    }

    async fn attempt(&mut self, seat: &mut Seat, mut job: Job) -> Result<()> {
        (self.table, self.tally) = (job.table, Tally::default());
        let rows = self.rows_to_ask(&job);
        let shared = self.shared.clone();
        let work = &shared.work[job.table];
        shared.reading.fetch_add(1, Relaxed);
        let timer = shared.meter.span(&self.lane, Some(&work.table.name), job.range.to_string());
        let read = self.read(seat, &mut job, rows, &timer).await;
        timer.end(self.tally.rows, &read);
        shared.reading.fetch_sub(1, Relaxed);
        let Err(failure) = read else {
            self.haul.ranges.push(Scanned { range: job.range, tally: self.tally });
            // After a failure, each range is handed in at once, so that the next costs no more.
            let wary = job.tries.count() > 0 || shared.setbacks > 0;
            let filled = self.fill() >= 0.75 || self.borrowed.is_some() || wary;
            return if filled { self.hand_in().await } else { Ok(()) };
        };
        seat.unsettle();
        seat.settle().await;
        let wait = match seat.note(&mut job.tries, &format!("table `{}`", work.table.name), failure)
        {
            Ok(wait) => wait,
            Err(failure) => return Err(self.final_failure(seat, &job, failure).await),
        };
        let at_most = [rows, work.table.part(&job.range)?.rows, self.tally.rows * 2];
        job.most_rows =
            Some((at_most.into_iter().filter(|&rows| rows > 0).min().unwrap_or(1) / 3).max(1));
        // A session that died between two ranges has spoilt nothing.
        if self.tally.rows == 0 && !self.haul.ranges.is_empty() {
            self.hand_in().await?;
        }
        self.give_up(job);
        seat.idle(sleep(wait)).await;
        Ok(())
    }

    /// Enough to fill the row group, but less near a table's end, so that sessions finish together.
    fn rows_to_ask(&self, job: &Job) -> u64 {
        let (shared, work) = (&self.shared, self.work());
        let group = self.group_rows();
        let room = (group as f64 * (1.0 - self.fill())) as u64;
        let left = work.table.rows.checked_sub(work.asked.load(Relaxed)).filter(|&left| left > 0);
        let share =
            left.map_or(group, |left| (left / shared.budget.sessions as u64).max(group / 8));
        let rows = [shared.chunk_rows, job.most_rows]
            .into_iter()
            .flatten()
            .fold(room.min(share), u64::min)
            >> shared.setbacks.min(MOST_HALVINGS);
        work.asked.fetch_add(rows, Relaxed);
        rows.max(1)
    }

    /// Until a row group has been encoded, the database's size of a row stands in, which is larger.
    fn group_rows(&self) -> u64 {
        match self.work().group_rows.load(Relaxed) {
            0 => self.work().table.rows_in(self.shared.budget.group_bytes),
            learnt => learnt.min(GROUP_ROWS),
        }
    }

    /// How full the row group is, where 1 is the size that it should have.
    fn fill(&self) -> f64 {
        let Some(encoder) = &self.encoder else { return 0.0 };
        let by_rows = encoder.rows() as f64 / self.group_rows() as f64;
        // The encoder's own figure runs high by the ratio of compression.
        let by_bytes = encoder.bytes() as f64 / self.shared.budget.group_bytes as f64 / 4.0;
        by_rows.max(by_bytes).max(encoder.memory() as f64 / self.shared.budget.encoder as f64)
    }

    async fn read(
        &mut self,
        seat: &mut Seat,
        job: &mut Job,
        rows: u64,
        timer: &Timer,
    ) -> Result<()> {
        let shared = self.shared.clone();
        let table = &shared.work[job.table].table;
        let few = table.is_read_whole(rows) && job.most_rows.is_none();
        self.sql = table.cut_sql(&job.range, rows)?.unwrap_or_default();
        let cut = match few {
            true => Ok(None),
            false => {
                seat.call(&(table, &job.range, rows), &|s, (table, range, rows)| {
                    s.cut(table, range, *rows)
                })
                .await
            }
        };
        let rest = cut.clone().ok().flatten().and_then(|key| job.range.split_off(key));
        shared.queue.cut(job.table, rest.map(|range| job.remainder(range)));
        cut?;
        timer.describe(job.range.to_string());

        self.sql = table.scan_sql(&job.range)?;
        let watchdog = seat.watchdog();
        let scan = Scan { table, range: &job.range, limits: shared.limits.clone() };
        let mut batches = seat.session().await?.scan(scan);
        while let Some(batch) = watchdog.watch(batches.next().map(Option::transpose)).await? {
            let resume_at = shared.throttle.charge(batch.rows, batch.bytes, Instant::now());
            self.encode(table, batch).await?;
            if let Some(instant) = resume_at {
                sleep_until(instant).await;
            }
        }
        Ok(())
    }

    async fn encode(&mut self, table: &Table, mut batch: Batch) -> Result<()> {
        policy::apply(self.shared.on_unrepresentable, table, &mut batch, &mut self.haul.nulled)?;
        let Batch { rows, mut columns, reservation, .. } = batch;
        if let Some(witness) = columns.split_off(table.columns.len()).pop() {
            let values = witness.as_primitive::<Int32Type>().values();
            self.tally.witness += values.iter().map(|&value| i64::from(value)).sum::<i64>();
        }
        self.tally.rows += rows as u64;
        self.shared.meter.update(|progress| progress.rows_read += rows as i64);
        if reservation.is_some() {
            self.overflow().await?;
            self.encoder = Some(Encoder::frugal(&self.work().drafts.format)?);
        }
        let encoder = match self.encoder.take() {
            Some(encoder) => encoder,
            None => {
                let busy = self.shared.reading.load(Relaxed);
                Encoder::new(&self.work().drafts.format, &columns, self.shared.cores / busy.max(1))?
            }
        };
        let encoder = self.encoder.insert(encoder);
        encoder.write(rows, columns).await?;
        let out_of_memory = encoder.memory() >= self.shared.budget.encoder;
        let limit = if self.borrowed.is_some() { 1.0 } else { 2.5 };
        if reservation.is_some() || out_of_memory || self.fill() >= limit {
            self.overflow().await?;
        }
        Ok(())
    }

    /// Writes out the row group in mid-range, to a file that is then this reader's alone.
    async fn overflow(&mut self) -> Result<()> {
        let Some(group) = self.end_group().await? else { return Ok(()) };
        let shared = self.shared.clone();
        let drafts = &shared.work[self.table].drafts;
        let draft = match self.borrowed.take() {
            Some(draft) => draft,
            None => drafts.borrow().await,
        };
        drafts.append(self.borrowed.insert(draft), group).await
    }

    async fn end_group(&mut self) -> Result<Option<RowGroup>> {
        let fill = self.fill();
        let Some(encoder) = self.encoder.take() else { return Ok(None) };
        let (budget, memory) = (&self.shared.budget, encoder.memory());
        let group = encoder.finish().await?;
        if fill >= 0.5 {
            let by_size = group.rows * budget.group_bytes / group.bytes.max(1);
            let by_memory = group.rows * budget.encoder * 3 / 4 / memory.max(1);
            self.work().group_rows.store(by_size.min(by_memory).max(1), Relaxed);
        }
        Ok(Some(group))
    }

    /// Gives the whole ranges in hand to the table's file, and closes the table after its last.
    async fn hand_in(&mut self) -> Result<()> {
        let (group, haul) = (self.end_group().await?, std::mem::take(&mut self.haul));
        let (ranges, borrowed) = (haul.ranges.len(), self.borrowed.take());
        let drafts = &self.shared.work[self.table].drafts;
        match borrowed {
            None => drafts.add(group, haul).await?,
            Some(mut draft) => {
                if let Some(group) = group {
                    drafts.append(&mut draft, group).await?;
                }
                draft.haul.absorb(haul);
                drafts.give_back(draft).await?;
            }
        }
        if self.shared.queue.complete(self.table, ranges) {
            drafts.close().await?;
            self.shared.queue.table_closed();
        }
        Ok(())
    }

    /// Puts back a failed job, and every range whose rows were mixed with its own.
    fn give_up(&mut self, job: Job) {
        let queue = &self.shared.queue;
        let again = |scanned: Scanned| Job { range: scanned.range, ..job.clone() };
        let mut lost = self.tally.rows;
        for scanned in self.borrowed.take().into_iter().flat_map(|draft| draft.haul.ranges) {
            lost += scanned.tally.rows;
            queue.reopen(again(scanned));
        }
        for scanned in std::mem::take(&mut self.haul).ranges {
            lost += scanned.tally.rows;
            queue.put_back(again(scanned));
        }
        self.encoder = None;
        self.shared.meter.update(|progress| progress.rows_read -= lost as i64);
        queue.put_back(job);
    }

    /// Says which table failed. For a query that was tried to the end, also its SQL and its plan.
    async fn final_failure(&mut self, seat: &mut Seat, job: &Job, failure: Failure) -> Failure {
        let (table, sql) = (&self.shared.work[self.table].table, &self.sql);
        let mend = match failure.reason {
            Reason::SourceStalled => {
                "Look for a lock on the table. If the plan is at fault, set splitBy to indexed \
                 columns or indexHint to an index; if the query is only slow, raise stallTimeout"
            }
            Reason::SourceUnavailable => {
                "If a timeout ends the query, lower chunkRows, or set splitBy or indexHint"
            }
            Reason::Unrepresentable => {
                return failure.reason.because(format!("table `{}`, {failure}", table.name));
            }
            Reason::SourceRefused
            | Reason::SourceMismatch
            | Reason::OutOfMemory
            | Reason::Internal => {
                return failure.reason.because(format!("table `{}`: {failure}", table.name));
            }
            _ => return failure,
        };
        let plan = match seat.has_session() {
            true => {
                seat.call(&(table, sql), &|session, (table, sql)| session.explain(table, sql)).await
            }
            false => Err(Reason::SourceUnavailable.because("the session has ended")),
        };
        let plan = plan.unwrap_or_else(|failure| format!("not available: {failure}"));
        failure.reason.because(format!(
            "table `{}`: {failure}, at the last of {} tries. {mend}.\nSQL: {sql}\nPlan: {plan}",
            table.name,
            job.tries.count()
        ))
    }
}
