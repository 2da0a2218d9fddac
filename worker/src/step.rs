//! The life of one run of a step: decide, work, publish, record.

use std::collections::BTreeMap;

use jiff::Timestamp;
use lakelift_crds::digest;
use lakelift_crds::report::{DatasetReport, Outcome, Progress, Reason, StepReport};
use lakelift_crds::task::{Task, Work};
use tokio_util::sync::CancellationToken;

use crate::derive::Derive;
use crate::dump::Dump;
use crate::history::{Keeper, Record};
use crate::ledger::{Ledger, Standing, Unit, Version, files};
use crate::storage::Storage;
use crate::{Context, Fleet, Meter, Result};

/// Checks what the manifest's own rules cannot, with no network and no Secret.
pub fn check(task: &Task, context: &Context) -> Result<()> {
    let mut storage = task.storage.clone();
    storage.secret = None;
    match Storage::open(&storage, context) {
        // The client may want a setting that only the Secret has.
        Err(failure) if task.storage.secret.is_none() || failure.message.contains("no option") => {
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

impl Run<'_> {
    async fn complete(&self) -> Result<(Outcome, Vec<DatasetReport>)> {
        let Self { task, context, storage, .. } = self;
        let deciding = async {
            let (job, wanted) = Job::new(task, context, storage).await?;
            Ok((self.decide(&wanted).await?, job, wanted.identity))
        };
        let deciding = context.meter.timed("reading the ledger and the inputs", deciding);
        let ((mut ledger, decided), job, identity) = context.unless_stopped(deciding).await?;
        let outcome = match decided {
            Some(outcome) => {
                let rows = totals(ledger.state.published_units()).rows_read;
                context.meter.update(|progress| progress.rows_reused = rows);
                Ok(outcome)
            }
            None => match while_staffed(context, job.run(storage, &mut ledger, &identity)).await {
                Ok(()) => context
                    .meter
                    .timed("publishing", ledger.publish(task.schedule_time))
                    .await
                    .map(|()| Outcome::Published),
                Err(failure) => Err(failure),
            },
        };
        if !outcome.as_ref().is_err_and(|failure| failure.reason == Reason::StorageUnavailable) {
            ledger.sweep(&[]).await;
        }
        let units = if outcome.is_ok() {
            ledger.state.published_units()
        } else {
            ledger.state.pending_units()
        };
        context.meter.file_sizes(files(units).map(|file| file.bytes).collect());
        let outcome = outcome?;
        context.meter.update(|progress| {
            let Progress { rows_reused, retries, .. } = *progress;
            *progress = Progress { rows_reused, retries, ..totals(units) };
            progress.rows_estimated = progress.rows_read;
        });
        Ok((outcome, datasets(storage, units)))
    }

    /// Gives the outcome if there is no work to do, or else a claimed ledger.
    async fn decide(&self, sought: &Wanted) -> Result<(Ledger, Option<Outcome>)> {
        let (meter, storage, identity) = (&self.context.meter, &self.storage, &sought.identity);
        loop {
            let mut ledger = Ledger::read(storage, &self.task.name, meter).await?;
            let standing = ledger.inspect().await?;
            let pending =
                ledger.state.pending.as_ref().map(|pending| pending.identity == *identity);
            let published = ledger.state.published.as_ref();
            let wanted = !self.context.again && published.is_some_and(|own| sought.is(own));
            let up_to_date = match standing {
                Standing::Whole if wanted && ledger.state.settled => {
                    return Ok((ledger, Some(Outcome::UpToDate)));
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
            if ledger.is_swapping() {
                if ledger.finish_swap().await?
                    && ledger.state.published.as_ref().is_some_and(|own| sought.is(own))
                {
                    return Ok((ledger, Some(Outcome::Published)));
                }
                continue;
            }
            if up_to_date {
                ledger.keep_published().await?;
                return Ok((ledger, Some(Outcome::UpToDate)));
            }
            return Ok((ledger, None));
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
}

impl<'a> Job<'a> {
    pub(crate) async fn new(
        task: &'a Task,
        context: &'a Context,
        storage: &Storage,
    ) -> Result<(Self, Wanted)> {
        let job = match &task.work {
            Work::Dump(dump) => Self::Dump(Dump::new(task, dump, context)?),
            Work::Derive(derivation) => {
                Self::Derive(Derive::new(task, derivation, context, storage).await?)
            }
        };
        let input = match &job {
            Self::Dump(dump) => dump.input(),
            Self::Derive(derive) => derive.input(),
        };
        let since = match (task.schedule_time, &job) {
            (Some(_), Self::Derive(derive)) if !derive.reads_clock().await? => None,
            (slot, _) => slot,
        };
        Ok((job, Wanted { identity: digest(&(&task.definition, input)), since }))
    }

    async fn run(&self, storage: &Storage, ledger: &mut Ledger, identity: &str) -> Result<()> {
        match self {
            Self::Dump(dump) => dump.run(storage, ledger, identity).await,
            Self::Derive(derive) => derive.run(ledger, identity).await,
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

/// The figures of finished units.
pub(crate) fn totals(units: &[Unit]) -> Progress {
    let of_unit = |unit: &Unit| {
        let rows = unit.files.iter().map(|file| file.rows).sum::<u64>() + unit.rows_nested;
        Progress {
            rows_read: (rows + unit.rows_dropped) as i64,
            rows_written: if unit.set_aside { 0 } else { rows as i64 },
            rows_set_aside: if unit.set_aside { rows as i64 } else { 0 },
            rows_dropped: unit.rows_dropped as i64,
            values_nulled: unit.values_nulled.values().sum::<u64>() as i64,
            files: unit.files.len() as i64,
            bytes: unit.files.iter().map(|file| file.bytes as i64).sum(),
            ..Progress::default()
        }
    };
    units.iter().map(of_unit).sum()
}

fn datasets(storage: &Storage, units: &[Unit]) -> Vec<DatasetReport> {
    let mut datasets = BTreeMap::new();
    for unit in units {
        let dataset = datasets.entry(&unit.folder).or_insert_with(|| DatasetReport {
            name: unit.dataset.clone(),
            set_aside: unit.set_aside,
            url: storage.url(&unit.folder),
            rows: 0,
            files: 0,
            bytes: 0,
            values_nulled: BTreeMap::new(),
        });
        for file in &unit.files {
            dataset.rows += file.rows;
            dataset.files += 1;
            dataset.bytes += file.bytes;
        }
        for (column, count) in &unit.values_nulled {
            *dataset.values_nulled.entry(column.clone()).or_default() += count;
        }
    }
    datasets.into_values().collect()
}
