//! Stores a try's journal while it runs, so that one that is killed leaves it too, and its record
//! when it ends.

use std::time::Duration;

use lakelift_crds::report::StepReport;
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::{Attempt, Name, Record};
use crate::storage::Storage;
use crate::{Meter, Result, internal};

const SAMPLE_EVERY: Duration = Duration::from_millis(250);
/// A journal is stored often at first, and then at this interval in seconds.
const LONGEST_GAP: f64 = 30.0;

pub(crate) struct Keeper {
    writer: Writer,
    /// Until this is cancelled the try may turn out to have nothing to do, and stores nothing.
    pub(crate) worth_keeping: CancellationToken,
    ended: CancellationToken,
    task: JoinHandle<()>,
}

#[derive(Clone)]
struct Writer {
    storage: Storage,
    meter: Meter,
    name: Name,
    record: Record,
}

impl Keeper {
    /// `record` is that of a try that has not ended.
    pub(crate) fn start(storage: &Storage, meter: &Meter, record: Record) -> Self {
        let writer = Writer {
            storage: storage.clone(),
            meter: meter.clone(),
            name: Name::new(&record),
            record,
        };
        let (worth_keeping, ended) = <(CancellationToken, CancellationToken)>::default();
        let task = tokio::spawn(writer.clone().follow(worth_keeping.clone(), ended.clone()));
        Self { writer, worth_keeping, ended, task }
    }

    pub(crate) async fn finish(mut self, report: StepReport) -> Result<()> {
        self.ended.cancel();
        let _ = timeout(Duration::from_secs(3), &mut self.task).await;
        let Writer { storage, meter, name, record } = self.writer.clone();
        meter.sample();
        let attempt = Attempt { record: Record { report, ..record }, journal: meter.journal() };
        store(&storage, &name.journal(None), &attempt).await?;
        let json = serde_json::to_vec_pretty(&attempt.record).map_err(internal)?;
        storage.create(&name.record(), json.into()).await?;
        let earlier = storage.list(&name.drafts()).await?;
        storage.delete(earlier.into_iter().map(|(path, _)| path).collect()).await
    }
}

impl Drop for Keeper {
    fn drop(&mut self) {
        self.task.abort();
    }
}

impl Writer {
    async fn follow(self, worth_keeping: CancellationToken, ended: CancellationToken) {
        let sampling = async {
            loop {
                self.meter.sample();
                sleep(SAMPLE_EVERY).await;
            }
        };
        let storing = async {
            ended.run_until_cancelled(worth_keeping.cancelled()).await?;
            let mut stored = None;
            for number in 0.. {
                if let Err(failure) = self.replace(&mut stored, number).await {
                    tracing::debug!("the journal is not stored: {failure}");
                }
                let gap =
                    Duration::from_secs_f64((self.meter.seconds() / 4.0).clamp(1.0, LONGEST_GAP));
                ended.run_until_cancelled(sleep(gap)).await?;
            }
            Some(())
        };
        tokio::select! {
            () = sampling => {}
            _ = storing => {}
        }
    }

    /// Under a new name, because not every store can overwrite a file.
    async fn replace(&self, stored: &mut Option<String>, number: u32) -> Result<()> {
        let (path, mut record) = (self.name.journal(Some(number)), self.record.clone());
        let report = &mut record.report;
        (report.seconds, report.progress, report.warnings) =
            (self.meter.seconds(), self.meter.progress(), self.meter.warnings());
        store(&self.storage, &path, &Attempt { record, journal: self.meter.journal() }).await?;
        self.storage.delete(stored.replace(path).into_iter().collect()).await
    }
}

async fn store(storage: &Storage, path: &str, attempt: &Attempt) -> Result<()> {
    storage.create(path, serde_json::to_vec(attempt).map_err(internal)?.into()).await.map(drop)
}
