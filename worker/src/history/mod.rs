//! The records and journals that runs leave in storage.
//!
//! A run is one `lakelift run`, or one slot or edit of a Migration. It has a try for each time that
//! a driver worked on one of its steps.

mod journal;
mod keeper;
mod usage;

use std::collections::{BTreeMap, BTreeSet};

use futures::{StreamExt, TryStreamExt};
use jiff::Timestamp;
use lakelift_crds::report::{Outcome, Reason, StepReport};
use lakelift_crds::task::Task;
use serde::{Deserialize, Serialize};

use crate::ledger::FORMAT;
use crate::storage::{CONCURRENCY, OWN_FOLDER, Storage};
use crate::{Context, Meter, Result};
pub use journal::{Ending, HotKey, Journal, Line, Sample, Span};
pub(crate) use keeper::Keeper;
pub(crate) use usage::Usage;

/// One try of one step.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Record {
    pub format_version: u32,
    pub release: String,
    #[serde(default)]
    pub run_id: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub schedule_time: Option<Timestamp>,
    #[serde(default)]
    pub settings: Settings,
    #[serde(flatten)]
    pub report: StepReport,
}

/// What a try was allowed.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
#[non_exhaustive]
pub struct Settings {
    pub cores: usize,
    pub memory: u64,
    pub target_file_size: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_sessions: Option<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_rows_per_second: Option<u64>,
}

/// A record with its journal, which is empty if that is gone.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Attempt {
    #[serde(flatten)]
    pub record: Record,
    #[serde(default)]
    pub journal: Journal,
}

impl Record {
    pub(crate) fn starting(task: &Task, context: &Context) -> Self {
        let connection = task.connection();
        let (progress, datasets, executors, warnings) = Default::default();
        Self {
            format_version: FORMAT,
            release: env!("CARGO_PKG_VERSION").into(),
            // It is part of a file's name.
            run_id: context.run_id.replace(|c: char| !c.is_ascii_alphanumeric(), "_"),
            schedule_time: task.schedule_time,
            settings: Settings {
                cores: context.cores,
                memory: context.memory,
                target_file_size: task.output.target_file_size,
                max_sessions: connection.map(|own| own.max_sessions),
                max_rows_per_second: connection.and_then(|own| own.max_rows_per_second),
            },
            report: StepReport {
                step: task.name.clone(),
                outcome: Outcome::Unfinished,
                start_time: Timestamp::now(),
                seconds: 0.0,
                progress,
                datasets,
                executors,
                warnings,
                error: None,
            },
        }
    }
}

/// Where a try is stored. Names sort by time, and tell the run without a read.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Name {
    /// As in `20260131T020000.123Z-<run>-<random>`.
    stem: String,
    step: String,
}

impl Name {
    fn new(Record { report, run_id, .. }: &Record) -> Self {
        let time = report.start_time.strftime("%Y%m%dT%H%M%S%.3fZ");
        Self {
            stem: format!("{time}-{run_id}-{:04x}", fastrand::u16(..)),
            step: report.step.clone(),
        }
    }

    fn run_id(&self) -> &str {
        self.stem.split('-').nth(1).unwrap_or(&self.stem)
    }

    fn record(&self) -> String {
        format!("{OWN_FOLDER}/runs/{}/{}.json", self.step, self.stem)
    }

    /// The folder of the journals from before the try's end.
    fn drafts(&self) -> String {
        format!("{OWN_FOLDER}/logs/{}/{}", self.step, self.stem)
    }

    fn journal(&self, draft: Option<u32>) -> String {
        match draft {
            Some(number) => format!("{}/{number:08}.json", self.drafts()),
            None => format!("{}.json", self.drafts()),
        }
    }
}

/// The paths of the files that hold one try.
#[derive(Default)]
struct Stored {
    record: Option<String>,
    journal: Option<String>,
    drafts: BTreeSet<String>,
}

impl Stored {
    /// In the order in which to try them. The last journal holds the record too.
    fn paths(&self, journal_first: bool) -> impl Iterator<Item = &String> {
        let ended = match journal_first {
            true => [&self.journal, &self.record],
            false => [&self.record, &self.journal],
        };
        ended.into_iter().flatten().chain(self.drafts.iter().rev())
    }
}

/// The stored tries of some steps.
pub struct History {
    storage: Storage,
    meter: Meter,
    tries: BTreeMap<Name, Stored>,
}

impl History {
    /// The steps must have one storage.
    pub async fn open(tasks: &[&Task], context: &Context) -> Result<Self> {
        let task = tasks.first().ok_or_else(|| Reason::InvalidSpec.because("there is no step"))?;
        let (storage, mut tries) =
            (Storage::open(&task.storage, context)?, BTreeMap::<_, Stored>::new());
        for (step, kind) in
            tasks.iter().flat_map(|task| [(&task.name, "runs"), (&task.name, "logs")])
        {
            let folder = format!("{OWN_FOLDER}/{kind}/{step}");
            for (path, _) in storage.list(&folder).await? {
                let inner =
                    path.get(folder.len() + 1..).and_then(|inner| inner.strip_suffix(".json"));
                let Some(stem) = inner.and_then(|inner| inner.split('/').next()) else { continue };
                let name = Name { stem: stem.into(), step: step.clone() };
                let stored = tries.entry(name.clone()).or_default();
                if path == name.record() {
                    stored.record = Some(path);
                } else if path == name.journal(None) {
                    stored.journal = Some(path);
                } else {
                    stored.drafts.insert(path);
                }
            }
        }
        Ok(Self { storage, meter: context.meter.clone(), tries })
    }

    /// The newest first.
    pub fn run_ids(&self) -> Vec<&str> {
        let mut seen = std::collections::HashSet::new();
        self.tries.keys().rev().map(Name::run_id).filter(|id| seen.insert(*id)).collect()
    }

    /// The tries of these runs, oldest first.
    pub async fn records(&self, runs: &[&str]) -> Result<Vec<Record>> {
        let found = self.read(runs, false).await?;
        Ok(found.into_iter().map(|attempt| attempt.record).collect())
    }

    /// As `records`, for one run and with the journals.
    pub async fn attempts(&self, run: &str) -> Result<Vec<Attempt>> {
        self.read(&[run], true).await
    }

    async fn read(&self, runs: &[&str], journal_first: bool) -> Result<Vec<Attempt>> {
        let chosen = self.tries.iter().filter(|(name, _)| runs.contains(&name.run_id()));
        let reads =
            chosen.map(|(name, stored)| self.first_readable(name, stored.paths(journal_first)));
        let found: Vec<_> =
            futures::stream::iter(reads).buffered(CONCURRENCY).try_collect().await?;
        Ok(found.into_iter().flatten().collect())
    }

    /// A damaged file costs a warning, and not the rest of the history.
    async fn first_readable(
        &self,
        name: &Name,
        paths: impl Iterator<Item = &String>,
    ) -> Result<Option<Attempt>> {
        for path in paths {
            match self.storage.read(path).await?.map(|json| parse(&json)) {
                Some(Ok(mut attempt)) => {
                    attempt.record.run_id = name.run_id().into();
                    return Ok(Some(attempt));
                }
                Some(Err(cause)) => {
                    self.meter.warn(format!("{} is left out: {cause}", self.storage.url(path)))
                }
                None => {}
            }
        }
        Ok(None)
    }
}

fn parse(json: &[u8]) -> Result<Attempt, String> {
    let value: serde_json::Value =
        serde_json::from_slice(json).map_err(|error| error.to_string())?;
    match value["formatVersion"].as_u64().filter(|&version| version > FORMAT.into()) {
        Some(version) => Err(format!("it has format version {version}. Upgrade Lakelift")),
        None => Attempt::deserialize(value).map_err(|error| error.to_string()),
    }
}
