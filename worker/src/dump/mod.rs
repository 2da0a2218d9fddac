//! The `dump` verb: copies tables, range by range, into files near the target size.
//!
//! A run is one or more passes, each under one snapshot. A pass plans the tables, keeps what
//! earlier passes and runs finished as far as that is still true, and reads the rest.

mod budget;
mod cursor;
mod draft;
mod intake;
mod lease;
mod plan;
mod planner;
mod policy;
mod pool;
mod preview;
mod queue;
mod reader;
mod recorder;
mod resume;
mod seat;
mod select;
mod spread;
mod verify;

use std::collections::HashSet;
use std::sync::Arc;

use futures::future::join_all;
use lakelift_crds::report::{Failure, Progress, Reason};
use lakelift_crds::spec::Consistency;
use lakelift_crds::task::{self, Task};

use crate::apply::Bases;
use crate::backoff::backoff;
use crate::figures::totals;
use crate::ledger::{Ledger, Names, files};
use crate::output::Format;
use crate::source::{self, Endpoint, Range, Setup, Source, Table, Ticket};
use crate::storage::{Storage, Uploader};
use crate::throttle::Throttle;
use crate::{Context, Fleet, Result, interrupted};
use budget::Budget;
use draft::{Destination, Draft, Drafts};
pub(crate) use lease::{Catalog, Lease};
#[cfg(test)]
pub(crate) use planner::plan_table;
pub use preview::{ColumnPlan, ForeignKey, TablePlan, TableSurvey};
use queue::Queue;
use reader::{Shared, Work};
use resume::Coverage;
use seat::{Crew, Seat};

/// How many snapshots in a row may be lost with nothing gained.
const FRUITLESS_PASSES: u32 = 8;

pub(crate) struct Dump<'a> {
    task: &'a Task,
    spec: &'a task::Dump,
    context: &'a Context,
    endpoint: Endpoint,
    bases: Bases,
}

/// What lasts from one pass to the next.
struct Run<'a> {
    ledger: &'a mut Ledger,
    identity: &'a str,
    storage: &'a Storage,
    names: Names,
    throttle: Arc<Throttle>,
    /// The units that this run found finished.
    inherited: HashSet<String>,
    /// Files that were still open when the last snapshot was lost.
    drafts: Vec<Draft>,
    passes: u32,
    /// How many passes have added nothing to the one before.
    setbacks: u32,
    /// The rows that the latest pass did not have to read again.
    kept_rows: u64,
    /// The executors, unless the driver reads by itself.
    fleet: Option<&'a Fleet>,
}

/// What a pass has to read.
struct Remainder {
    tables: Vec<Table>,
    /// For each table.
    ranges: Vec<Vec<Range>>,
    /// The folders of those that have a file already.
    with_file: HashSet<String>,
    instant: Option<String>,
}

/// How one process reads and writes.
struct Terms<'a> {
    storage: &'a Storage,
    names: Names,
    file_bytes: u64,
    throttle: Arc<Throttle>,
    setbacks: u32,
    /// Open files to go on with.
    drafts: &'a mut Vec<Draft>,
}

impl<'a> Dump<'a> {
    pub(crate) fn new(
        task: &'a Task,
        spec: &'a task::Dump,
        context: &'a Context,
        bases: Bases,
    ) -> Result<Self> {
        let endpoint = Endpoint::resolve(&spec.connection, context)?;
        Ok(Self { task, spec, context, endpoint, bases })
    }

    /// The tables as a run reads them: those with a cursor from their marks on.
    async fn tables(&self, seat: &mut Seat) -> Result<(Vec<Table>, Vec<intake::Intake>)> {
        plan::tables(
            seat,
            &self.task.name,
            self.spec,
            &self.context.meter,
            |planner, relation, whole| self.intake(planner, relation, whole),
        )
        .await
    }

    /// What the step reads, as part of its identity.
    pub(crate) fn input(&self) -> String {
        self.endpoint.database.to_string()
    }

    /// Returns when the ledger's finished units hold every row.
    pub(crate) async fn run(
        &self,
        storage: &Storage,
        ledger: &mut Ledger,
        identity: &str,
    ) -> Result<()> {
        let mut run = Run {
            names: ledger.names(),
            inherited: ledger.state.pending_units().iter().map(|unit| unit.id.clone()).collect(),
            throttle: Arc::new(Throttle::new(&self.spec.connection)),
            ledger,
            identity,
            storage,
            drafts: Vec::new(),
            passes: 0,
            setbacks: 0,
            kept_rows: 0,
            fleet: self.fleet(),
        };
        let (mut most_kept, mut fruitless) = (0, 0);
        loop {
            let Some(lost) = self.pass(&mut run).await? else { return Ok(()) };
            run.passes += 1;
            fruitless = if run.kept_rows > most_kept { 1 } else { fruitless + 1 };
            most_kept = most_kept.max(run.kept_rows);
            if fruitless >= FRUITLESS_PASSES {
                return Err(self.gave_up(&lost));
            }
            self.context.meter.update(|progress| progress.retries += 1);
            self.context.meter.warn(format!("{lost}; going on from what is still valid"));
            let pause = tokio::time::sleep(backoff(fruitless));
            self.context.stop.run_until_cancelled(pause).await.ok_or_else(interrupted)?;
        }
    }

    fn gave_up(&self, lost: &Failure) -> Failure {
        match self.spec.consistency {
            Consistency::Snapshot => Reason::SnapshotUnavailable.because(format!(
                "the snapshot was lost {FRUITLESS_PASSES} times with no progress between; the last \
                 time, {lost}. Stop what ends the sessions, or set consistency: perChunk"
            )),
            Consistency::PerChunk => Reason::SourceUnavailable.because(lost.message.clone()),
        }
    }

    /// Gives the failure that lost the snapshot, if a new one may do better.
    async fn pass(&self, run: &mut Run<'_>) -> Result<Option<Failure>> {
        let pending = run
            .ledger
            .state
            .pending
            .as_ref()
            .filter(|pending| run.passes == 0 && pending.identity == run.identity);
        let earlier = pending.and_then(|pending| Coverage::of(pending.units.last()?)?.instant);
        let sessions = if run.fleet.is_some() { 1 } else { self.spec.connection.max_sessions };
        let (source, mut seats, budget) =
            self.seats(sessions, earlier, Ticket::new(), run.passes > 0)?;
        let prepared =
            self.context.meter.timed("planning the tables", self.prepare(run, &mut seats));
        let ending = match (self.context.unless_stopped(prepared).await, run.fleet) {
            (Ok(left), None) => self.read(run, std::mem::take(&mut seats), left, budget).await,
            (Ok(left), Some(fleet)) => self.spread(run, fleet, &*source, &mut seats[0], left).await,
            (Err(failure), _) => Err(failure),
        };
        join_all(seats.iter_mut().map(Seat::leave)).await;
        source.close().await;
        match ending {
            Err(lost)
                if lost.reason == Reason::SnapshotUnavailable
                    && !source.would_lose_again(&lost.message) =>
            {
                Ok(Some(lost))
            }
            ending => ending.map(|()| None),
        }
    }

    /// Under a rate limit, a range is about a second's worth, so that no query is held open for long.
    fn chunk_rows(&self, sessions: usize) -> Option<u64> {
        let each_second =
            self.spec.connection.max_rows_per_second.map(|rate| rate.div_ceil(sessions as u64));
        self.spec.chunk_rows.into_iter().chain(each_second).min()
    }

    /// Says so if memory allows fewer sessions than the manifest does.
    fn budget(&self, sessions: usize) -> Budget {
        let budget = Budget::new(self.context.memory, sessions, self.task.output.target_file_size);
        if budget.sessions < sessions {
            let fit = budget.sessions;
            self.context
                .meter
                .warn(format!("memory has room for {fit} of the {sessions} sessions allowed"));
        }
        budget
    }

    /// The source under a new snapshot, with a seat for each session that it and memory allow.
    fn seats(
        &self,
        sessions: usize,
        earlier: Option<String>,
        ticket: Ticket,
        was_reached: bool,
    ) -> Result<(Arc<dyn Source>, Vec<Seat>, Budget)> {
        let (meter, stall_timeout) = (self.context.meter.clone(), self.spec.stall_timeout);
        let budget = self.budget(sessions.min(self.endpoint.most_sessions()));
        let setup = Setup {
            consistency: self.spec.consistency,
            sessions: budget.sessions,
            stall_timeout,
            earlier,
            ticket,
            meter: meter.clone(),
        };
        let source = source::open(&self.endpoint, setup)?;
        let crew = Arc::new(Crew::new(source.clone(), stall_timeout, meter, was_reached));
        Ok((source, (0..budget.sessions).map(|_| Seat::new(crew.clone())).collect(), budget))
    }

    /// Does work that a signal may cut short anywhere, and then ends every session.
    async fn with_seats<T>(
        &self,
        sessions: usize,
        work: impl AsyncFnOnce(&mut [Seat], &Budget) -> Result<T>,
    ) -> Result<T> {
        let (source, mut seats, budget) = self.seats(sessions, None, Ticket::new(), false)?;
        let ending = self.context.unless_stopped(work(&mut seats, &budget)).await;
        join_all(seats.iter_mut().map(Seat::leave)).await;
        source.close().await;
        ending
    }

    async fn prepare(&self, run: &mut Run<'_>, seats: &mut [Seat]) -> Result<Remainder> {
        let meter = &self.context.meter;
        let (tables, intakes) = self.tables(&mut seats[0]).await?;
        let pending = run.ledger.state.pending.as_ref().filter(|own| own.identity == run.identity);
        let asking = Some((&mut seats[0], pending.map_or(&[][..], |pending| &pending.intents)));
        let intents = self
            .intents(tables.iter().zip(intakes).collect(), run.storage, run.ledger, asking)
            .await?;
        let instant = seats[0].session().await?.instant();
        run.ledger.start(run.identity).await?;
        run.ledger.intend(intents).await?;
        let left =
            resume::remainder(seats, &tables, &instant, run.ledger, &mut run.drafts, meter).await?;
        run.ledger.sweep(&run.drafts.iter().flat_map(Draft::paths).collect::<Vec<_>>()).await;

        let units = run.ledger.state.pending_units();
        let drafted: u64 = run.drafts.iter().map(Draft::rows).sum();
        let kept_rows = drafted + files(units).map(|file| file.rows).sum::<u64>();
        run.setbacks += u32::from(run.passes > 0 && kept_rows <= run.kept_rows);
        run.kept_rows = kept_rows;
        let reused = units.iter().filter(|unit| run.inherited.contains(&unit.id));
        meter.update(|progress| {
            let retries = progress.retries;
            *progress = totals(units);
            progress.retries = retries;
            progress.rows_read = run.kept_rows as i64;
            progress.rows_reused = reused.flat_map(|unit| &unit.files).map(|f| f.rows as i64).sum();
            progress.rows_estimated = tables.iter().map(|table| table.rows as i64).sum();
        });
        let Progress { rows_estimated, .. } = meter.progress();
        meter.note(format!(
            "tables: {}; rows: about {rows_estimated}; rows kept from before: {kept_rows}",
            tables.len()
        ));
        let with_file = units.iter().filter(|unit| !unit.files.is_empty());
        let with_file = with_file.map(|unit| unit.folder.clone()).collect();
        Ok(Remainder { tables, ranges: left, with_file, instant })
    }

    /// What the readers of some ranges share, and the units that they finish.
    fn shared(
        &self,
        left: Remainder,
        budget: Budget,
        terms: Terms<'_>,
    ) -> Result<(Arc<Shared>, recorder::Finished)> {
        let (sender, finished) = futures::channel::mpsc::unbounded();
        let destination = Arc::new(Destination {
            uploader: Uploader::new(terms.storage.clone(), terms.file_bytes, budget.uploads),
            names: terms.names,
            full_at: terms.file_bytes - budget.group_bytes / 2,
            instant: left.instant,
            finished: sender,
        });
        let mut work = |table: Table| {
            let format = Format::new(table.schema(), self.task.output.compression)?;
            let open =
                terms.drafts.extract_if(.., |draft| draft.folder() == table.folder).collect();
            let has_file = left.with_file.contains(&table.folder);
            let drafts = Drafts::new(&table, format, destination.clone(), open, has_file);
            Ok(Work::new(table, drafts))
        };
        let shared = Shared {
            work: left.tables.into_iter().map(&mut work).collect::<Result<_>>()?,
            queue: Queue::new(left.ranges),
            limits: budget.batch_limits(&self.spec.connection),
            chunk_rows: self.chunk_rows(budget.sessions),
            budget,
            setbacks: terms.setbacks,
            on_unrepresentable: self.spec.on_unrepresentable,
            cores: self.context.cores,
            reading: 0.into(),
            throttle: terms.throttle,
            meter: self.context.meter.clone(),
            destination,
        };
        Ok((Arc::new(shared), finished))
    }

    async fn read(
        &self,
        run: &mut Run<'_>,
        seats: Vec<Seat>,
        left: Remainder,
        budget: Budget,
    ) -> Result<()> {
        let terms = Terms {
            storage: run.storage,
            names: run.names.clone(),
            file_bytes: self.task.output.target_file_size,
            throttle: run.throttle.clone(),
            setbacks: run.setbacks,
            drafts: &mut run.drafts,
        };
        let (shared, finished) = self.shared(left, budget, terms)?;
        let halt = self.context.stop.child_token();
        let reading = shared.clone().read(seats, &halt);
        let recording = async {
            let recorded = recorder::record(finished, run.ledger, &self.context.meter).await;
            recorded.inspect_err(|_| halt.cancel())
        };
        let (read, recorded) = tokio::join!(reading, recording);
        for work in &shared.work {
            run.drafts.append(&mut work.drafts.take_open().await);
        }
        let ending = recorded.and(read);
        // A replaced run's successor discards its files, and that is then the error that it meets.
        if ending.as_ref().is_err_and(|failure| failure.reason == Reason::StorageUnavailable) {
            let claim =
                tokio::time::timeout(std::time::Duration::from_secs(2), run.ledger.check_claim());
            if let Ok(Err(replaced)) = claim.await
                && replaced.reason == Reason::Replaced
            {
                return Err(replaced);
            }
        }
        ending?;
        if halt.is_cancelled() { Err(interrupted()) } else { Ok(()) }
    }
}
