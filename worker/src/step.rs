//! The life of one run of a step: decide, work, publish, record.

use std::collections::BTreeMap;
use std::time::Instant;

use lakelift_crds::digest;
use lakelift_crds::report::{DatasetReport, Outcome, Progress, Reason, StepReport};
use lakelift_crds::task::{Task, Work};
use serde::Serialize;

use crate::derive::Derive;
use crate::dump::Dump;
use crate::ledger::{FORMAT, Ledger, Standing, Unit};
use crate::storage::{OWN_FOLDER, Storage};
use crate::{Context, Fleet, Meter, Result, internal};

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
    let (start_time, clock) = (jiff::Timestamp::now(), Instant::now());
    let mut run = Run { task, context, storage: None, claimed: false };
    let ending = run.complete().await;
    let (outcome, datasets, error) = match ending {
        Ok((outcome, datasets)) => (outcome, datasets, None),
        Err(failure) => (Outcome::Failed, Vec::new(), Some(failure)),
    };
    let mut report = StepReport {
        step: task.name.clone(),
        outcome,
        start_time,
        seconds: clock.elapsed().as_millis() as f64 / 1000.0,
        progress: context.meter.progress(),
        datasets,
        executors: context.fleet.as_ref().map(Fleet::report).unwrap_or_default(),
        warnings: context.meter.warnings(),
        error,
    };
    let store_is_down =
        report.error.as_ref().is_some_and(|e| e.reason == Reason::StorageUnavailable);
    if let Some(storage) = run.storage.filter(|_| run.claimed && !store_is_down)
        && let Err(failure) = record(&storage, &report).await
        && outcome != Outcome::Failed
    {
        context.meter.warn(format!("the run's record was not kept: {failure}"));
        report.warnings = context.meter.warnings();
    }
    report
}

struct Run<'a> {
    task: &'a Task,
    context: &'a Context,
    storage: Option<Storage>,
    /// A run that never claimed the step writes nothing, not even its record.
    claimed: bool,
}

impl Run<'_> {
    async fn complete(&mut self) -> Result<(Outcome, Vec<DatasetReport>)> {
        let (task, context) = (self.task, self.context);
        let storage = self.storage.insert(Storage::open(&task.storage, context)?).clone();
        let found = context.stop.run_until_cancelled(Job::new(task, context, &storage)).await;
        let (job, identity) = found.ok_or_else(crate::interrupted)??;

        let decided = context.stop.run_until_cancelled(self.decide(&storage, &identity)).await;
        let (mut ledger, decided) = decided.ok_or_else(crate::interrupted)??;
        let outcome = match decided {
            Some(outcome) => {
                let rows = totals(ledger.state.published_units()).rows_read;
                context.meter.update(|progress| progress.rows_reused = rows);
                Ok(outcome)
            }
            None => match while_staffed(context, job.run(&storage, &mut ledger, &identity)).await {
                Ok(()) => ledger.publish().await.map(|()| Outcome::Published),
                Err(failure) => Err(failure),
            },
        };
        if !outcome.as_ref().is_err_and(|failure| failure.reason == Reason::StorageUnavailable) {
            ledger.sweep(&[]).await;
        }
        let outcome = outcome?;
        let units = ledger.state.published_units();
        context.meter.update(|progress| {
            let Progress { rows_reused, retries, .. } = *progress;
            *progress = Progress { rows_reused, retries, ..totals(units) };
            progress.rows_estimated = progress.rows_read;
        });
        Ok((outcome, datasets(&storage, units)))
    }

    /// Gives the outcome if there is no work to do, or else a claimed ledger.
    async fn decide(
        &mut self,
        storage: &Storage,
        identity: &str,
    ) -> Result<(Ledger, Option<Outcome>)> {
        let meter = &self.context.meter;
        loop {
            let mut ledger = Ledger::read(storage, &self.task.name, meter).await?;
            let standing = ledger.inspect().await?;
            let pending = ledger.state.pending.as_ref().map(|pending| pending.identity == identity);
            let published = ledger.state.published.as_ref();
            let wanted = !self.context.again && published.is_some_and(|v| v.identity == identity);
            let up_to_date = match standing {
                Standing::Whole if wanted && ledger.state.settled => {
                    return Ok((ledger, Some(Outcome::UpToDate)));
                }
                Standing::Whole | Standing::Unmarked => wanted && pending != Some(true),
                // The folder was listed after the ledger was read, perhaps amid another's swap.
                _ if ledger.has_moved().await? => continue,
                Standing::Foreign(refusal) => return Err(refusal),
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
            self.claimed = true;
            if ledger.is_swapping() {
                if ledger.finish_swap().await? && pending == Some(true) {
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

/// A step's work, with what it reads found.
pub(crate) enum Job<'a> {
    Dump(Dump<'a>),
    Derive(Derive<'a>),
}

impl<'a> Job<'a> {
    /// Also gives the identity under which the ledger knows the work.
    pub(crate) async fn new(
        task: &'a Task,
        context: &'a Context,
        storage: &Storage,
    ) -> Result<(Self, String)> {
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
        Ok((job, digest(&(&task.definition, input))))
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

async fn record(storage: &Storage, report: &StepReport) -> Result<()> {
    #[derive(Serialize)]
    #[serde(rename_all = "camelCase")]
    struct Record<'a> {
        format_version: u32,
        release: &'a str,
        #[serde(flatten)]
        report: &'a StepReport,
    }
    let record = Record { format_version: FORMAT, release: env!("CARGO_PKG_VERSION"), report };
    let time = report.start_time.strftime("%Y%m%dT%H%M%S%.3fZ");
    let path = format!("{OWN_FOLDER}/runs/{}/{time}-{:04x}.json", report.step, fastrand::u16(..));
    let json = serde_json::to_vec_pretty(&record).map_err(internal)?;
    storage.create(&path, json.into()).await.map(drop)
}
