//! The life of one run of a step: decide, work, publish, record.

use jiff::Timestamp;
use lakelift_crds::digest;
use lakelift_crds::location::Store;
use lakelift_crds::report::{DatasetReport, Outcome, Progress, Reason, StepReport};
use lakelift_crds::task::{self, Task, Work};
use tokio_util::sync::CancellationToken;

use crate::apply::{Apply, Bases};
use crate::derive::Derive;
use crate::dump::Dump;
use crate::figures::{Given, totals};
use crate::history::{Keeper, Record};
use crate::ledger::{Ledger, Standing, Unit, Version, files};
use crate::load::Load;
use crate::sequence::Idl;
use crate::storage::Storage;
use crate::{Context, Fleet, Meter, Result, catalog};

/// Checks what the manifest's own rules cannot, with no network and no Secret.
pub fn check(task: &Task, context: &Context) -> Result<()> {
    let formats = task.files_read().filter_map(|files| files.table_format());
    formats.chain([task.output.format]).try_for_each(crate::table::check)?;
    for thrift in task.files_read().flat_map(|files| &files.thrift).chain(&task.output.thrift) {
        // A cluster has ConfigMaps that are not here, and paths on its pods' volumes.
        let is_here = match &thrift.config_map {
            Some(name) => context.config_maps.contains_key(name),
            None => context.folder.join(&thrift.file).exists(),
        };
        is_here.then(|| Idl::load(thrift, context)).transpose()?;
    }
    Ok(())
}

/// As `check`, for the storage's options.
pub fn check_storage(storage: &task::Storage, context: &Context) -> Result<()> {
    if let Store::Hdfs { .. } = storage.store {
        return Ok(());
    }
    let mut open = storage.clone();
    open.secret = None;
    match Storage::open(&open, context) {
        // The client may want a setting that only the Secret has.
        Err(failure) if storage.secret.is_none() || failure.message.contains("no option") => {
            Err(failure)
        }
        _ => Ok(()),
    }
}

/// Runs a step, or as much of it as earlier runs have left, and publishes the result.
pub async fn run(task: &Task, context: &Context) -> StepReport {
    let (meter, record) = (&context.meter, Record::starting(task, context));
    meter.begin();
    let (begun, storage) = (record.report.clone(), Storage::open(&task.storage, context));
    let keeper = storage.as_ref().ok().map(|storage| Keeper::start(storage, meter, record));
    let worth_keeping =
        keeper.as_ref().map(|keeper| keeper.worth_keeping.clone()).unwrap_or_default();
    let ending = async {
        Run { task, context, storage: storage?, worth_keeping: &worth_keeping }.complete().await
    };
    let (outcome, datasets, error) = match ending.await {
        Ok((outcome, datasets)) => (outcome, datasets, None),
        Err(failure) => (Outcome::Failed, Vec::new(), Some(failure)),
    };
    let mut report = StepReport {
        outcome,
        seconds: meter.seconds(),
        progress: meter.progress(),
        datasets,
        executors: context.fleet.as_ref().map(Fleet::report).unwrap_or_default(),
        warnings: meter.warnings(),
        error,
        ..begun
    };
    let is_kept = match report.error.as_ref().map(|failure| failure.reason) {
        Some(Reason::StorageUnavailable) => false,
        // The store may be someone else's, or the signal may want a prompt end.
        None | Some(Reason::ForeignFiles | Reason::StorageRefused | Reason::Interrupted) => {
            worth_keeping.is_cancelled()
        }
        Some(_) => true,
    };
    if let Some(keeper) = keeper.filter(|_| is_kept)
        && let Err(failure) = keeper.finish(report.clone()).await
        && outcome != Outcome::Failed
    {
        meter.warn(format!("the run's record was not kept: {failure}"));
        report.warnings = meter.warnings();
    }
    report
}

struct Run<'a> {
    task: &'a Task,
    context: &'a Context,
    storage: Storage,
    /// Cancelled once the run has claimed the step, or is refused where the step has published before.
    worth_keeping: &'a CancellationToken,
}

/// What is left for a run to do.
#[derive(Clone, Copy, PartialEq)]
enum Left {
    Nothing(Outcome),
    /// An earlier run's verb has given all its rows.
    Publishing,
    Everything,
}

impl Run<'_> {
    fn apply(&self) -> Apply<'_> {
        Apply { task: self.task, context: self.context, storage: &self.storage }
    }

    async fn complete(&self) -> Result<(Outcome, Vec<DatasetReport>)> {
        let (context, storage, meter) = (self.context, &self.storage, &self.context.meter);
        loop {
            let deciding = meter.timed("reading the ledger and the inputs", self.decide());
            let (mut ledger, job, wanted, left) = context.unless_stopped(deciding).await?;
            let mut given = Given::default();
            let outcome = Box::pin(self.work(&mut ledger, (&job, &wanted), left, &mut given)).await;
            if !outcome.as_ref().is_err_and(|failure| failure.reason == Reason::StorageUnavailable)
            {
                ledger.sweep(&[]).await;
                if let Err(failure) = ledger.clear_side_files().await {
                    meter.warn(format!("files of changes may remain: {failure}"));
                }
            }
            let units = if outcome.is_ok() { &given.units } else { ledger.state.pending_units() };
            meter.file_sizes(files(units).map(|file| file.bytes).collect());
            let outcome = outcome?;
            // Rows that were gathered for an earlier slot are not this one's.
            if !ledger.state.published.as_ref().is_some_and(|version| wanted.is(version)) {
                continue;
            }
            let mut datasets = given.datasets(storage, &ledger.state);
            if let Job::Load(load) = &job {
                datasets.iter_mut().for_each(|table| table.url = load.url());
            }
            meter.update(|progress| {
                let Progress { rows_reused, retries, .. } = *progress;
                *progress = Progress { rows_reused, retries, ..given.totals(&datasets) };
                progress.rows_estimated = progress.rows_read;
                if left != Left::Everything {
                    progress.rows_reused = progress.rows_read;
                }
            });
            if let Some(catalog) = &self.task.catalog {
                let registry = catalog::Registry::new(self.task, catalog, storage, context);
                let registering =
                    meter.timed("registering", registry.register(&ledger.state, &mut datasets));
                context.unless_stopped(registering).await?;
            }
            return Ok((outcome, datasets));
        }
    }

    async fn work(
        &self,
        ledger: &mut Ledger,
        (job, wanted): (&Job<'_>, &Wanted),
        left: Left,
        given: &mut Given,
    ) -> Result<Outcome> {
        let start = ledger.state.gathered().map_or_else(Timestamp::now, |(_, own)| own.since);
        if left == Left::Everything {
            while_staffed(self.context, job.run(&self.storage, ledger, &wanted.identity)).await?;
            // The driver does the rest by itself.
            self.context.fleet.iter().for_each(|fleet| fleet.demand(0));
        }
        let outcome = match left {
            Left::Nothing(outcome) => {
                given.units = ledger.state.published_units().into();
                outcome
            }
            _ => {
                *given = Given::pending(&ledger.state);
                self.context.meter.timed("publishing", self.apply().publish(ledger)).await?;
                Outcome::Published
            }
        };
        if ledger.is_claimed() {
            self.apply().tend(ledger, start).await?;
        }
        Ok(outcome)
    }

    /// Gives a claimed ledger, unless nothing at all is to be written.
    async fn decide(&self) -> Result<(Ledger, Job<'_>, Wanted, Left)> {
        let (meter, storage) = (&self.context.meter, &self.storage);
        loop {
            let mut ledger = Ledger::read(storage, &self.task.name, meter).await?;
            let standing = ledger.inspect(self.task.output.format).await?;
            let (job, sought) = Job::new(self.task, self.context, storage, &ledger).await?;
            let pending =
                ledger.state.pending.as_ref().map(|pending| pending.identity == sought.identity);
            let published = ledger.state.published.as_ref();
            let wanted = !self.context.again && published.is_some_and(|own| sought.is(own));
            let is_damaged = matches!(standing, Standing::Damaged(_));
            let up_to_date = match standing {
                Standing::Whole
                    if wanted && ledger.state.settled && !self.apply().is_due(&ledger.state) =>
                {
                    return Ok((ledger, job, sought, Left::Nothing(Outcome::UpToDate)));
                }
                Standing::Whole | Standing::Unmarked => wanted && pending != Some(true),
                // The folder was listed after the ledger was read, perhaps amid another's swap.
                _ if ledger.has_moved().await? => continue,
                Standing::Foreign(refusal) => {
                    if published.is_some() {
                        self.worth_keeping.cancel();
                    }
                    return Err(refusal);
                }
                Standing::Damaged(file) => {
                    if wanted && pending.is_none() {
                        meter.warn(format!("{file} is missing or changed, so the step runs again"));
                    }
                    false
                }
            };
            if !ledger.claim().await? {
                continue;
            }
            self.worth_keeping.cancel();
            meter.note(format!("took over {}", storage.url(&self.task.name)));
            let had_proposals = !ledger.state.proposals.is_empty();
            self.apply().recover(&mut ledger).await?;
            // Unfinished rows that were to be added to a dataset are of no use once it is gone.
            let is_stale = is_damaged && !ledger.state.intents().is_empty()
                || pending == Some(false) && ledger.state.gathered().is_some();
            let left = if had_proposals {
                continue;
            } else if ledger.is_swapping() {
                if !ledger.finish_swap().await? {
                    continue;
                }
                Left::Nothing(Outcome::Published)
            } else if is_stale {
                ledger.abandon().await?;
                continue;
            } else if ledger.state.gathered().is_some() {
                Left::Publishing
            } else if up_to_date {
                ledger.keep_published().await?;
                Left::Nothing(Outcome::UpToDate)
            } else {
                Left::Everything
            };
            return Ok((ledger, job, sought, left));
        }
    }
}

/// Does work, unless the step's executors turn out to be of no use.
async fn while_staffed(context: &Context, work: impl Future<Output = Result<()>>) -> Result<()> {
    let Some(fleet) = &context.fleet else { return work.await };
    tokio::select! {
        done = work => done,
        failure = fleet.until_hopeless() => Err(failure),
    }
}

/// The version that a run is to publish.
#[derive(Default)]
pub(crate) struct Wanted {
    /// Under which the ledger knows the work.
    pub(crate) identity: String,
    /// The slot of the run, if time alone changes the step's result.
    since: Option<Timestamp>,
}

impl Wanted {
    pub(crate) fn is(&self, version: &Version) -> bool {
        version.identity == self.identity && version.schedule_time >= self.since
    }
}

/// A step's work, with what it reads found.
pub(crate) enum Job<'a> {
    Dump(Dump<'a>),
    Derive(Derive<'a>),
    Load(Box<Load<'a>>),
}

impl<'a> Job<'a> {
    pub(crate) async fn new(
        task: &'a Task,
        context: &'a Context,
        storage: &Storage,
        ledger: &Ledger,
    ) -> Result<(Self, Wanted)> {
        let bases = Bases::of(&ledger.state, task);
        let job = match &task.work {
            Work::Dump(dump) => Self::Dump(Dump::new(task, dump, context, bases)?),
            Work::Derive(derivation) => {
                let since = bases.get(&task.name).cloned().unwrap_or_default();
                Self::Derive(Derive::new(task, derivation, context, storage, since).await?)
            }
            Work::Load(load) => Self::Load(Load::new(task, load, context, storage).await?.into()),
        };
        let input = match &job {
            Self::Dump(dump) => dump.input(),
            Self::Derive(derive) => derive.input(),
            Self::Load(load) => load.input(),
        };
        let since = match (task.schedule_time, &job) {
            (Some(_), Self::Derive(derive)) if !derive.reads_clock().await? => None,
            (_, Self::Load(load)) if !load.expires() => None,
            (slot, _) => slot,
        };
        Ok((job, Wanted { identity: digest(&(&task.definition, input)), since }))
    }

    async fn run(&self, storage: &Storage, ledger: &mut Ledger, identity: &str) -> Result<()> {
        match self {
            Self::Dump(dump) => dump.run(storage, ledger, identity).await,
            Self::Derive(derive) => derive.run(ledger, identity).await,
            Self::Load(load) => load.run(ledger, identity).await,
        }
    }
}

/// Enters finished units in the ledger and the meter, which has their rows as read already.
pub(crate) async fn enter(units: Vec<Unit>, ledger: &mut Ledger, meter: &Meter) -> Result<()> {
    let added = Progress { rows_read: 0, ..totals(&units) };
    ledger.finish(units).await?;
    meter.update(|progress| *progress = [*progress, added].into_iter().sum());
    Ok(())
}
