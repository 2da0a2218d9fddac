//! Datasets as lists of files: Delta and Hudi tables, and plain Parquet that runs add to.
//!
//! Each format is a folder behind [`Log`], which lists versions and makes one try at a commit.
//! Merging, retries and the ledger are written once, in `apply`.

mod delta;
#[cfg(feature = "hudi")]
mod hudi;
mod read;
pub(crate) mod schema;
mod snapshot;
mod writer;

use std::error::Error;
use std::sync::Arc;

use async_trait::async_trait;
use jiff::Timestamp;
use lakelift_crds::Moment;
use lakelift_crds::report::{Failure, Reason};
use lakelift_crds::spec::Format;

use crate::ledger::{Names, Proposal, Shape};
use crate::storage::{Storage, explain};
use crate::{Context, Result, internal};
pub(crate) use read::Opened;
pub(crate) use snapshot::{Overlay, Part, Snapshot};
pub(crate) use writer::{PartWriter, Plain, Style};

/// A version that can still be read.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Commit {
    pub(crate) version: u64,
    /// By which it is found as of a time.
    pub(crate) time: Timestamp,
    /// When readers stopped seeing the one before.
    pub(crate) landed: Timestamp,
}

/// The log of one table.
#[async_trait]
pub(crate) trait Log: Send + Sync {
    fn url(&self) -> String;

    /// Oldest first. None if there is no table.
    async fn commits(&self) -> Result<Vec<Commit>>;

    /// The same, with times that are too dear to find for every listing.
    async fn dated_commits(&self) -> Result<Vec<Commit>> {
        self.commits().await
    }

    /// What made a version, in the format's own word.
    async fn operation(&self, version: u64) -> Result<String>;

    async fn snapshot(&self, version: u64) -> Result<Snapshot>;

    /// The number that a commit after this one would get.
    async fn next_version(&self, base: Option<u64>) -> Result<u64>;

    /// How that version's files are named and laid out. It refuses what the format cannot hold.
    fn style(&self, shape: &Shape, version: u64, names: Names) -> Result<Arc<dyn Style>>;

    /// Says whether the commit has landed already, or else gets ready for its files to be placed.
    async fn begin(&self, proposal: &Proposal) -> Result<bool>;

    /// `false` means that another writer came first.
    async fn commit(&self, proposal: &Proposal) -> Result<bool>;

    /// What `begin` may have left of a commit that is withdrawn.
    fn traces(&self, _: &Proposal) -> Vec<String> {
        Vec::new()
    }

    /// Deletes all that only versions before this one need.
    async fn clean(&self, oldest: u64) -> Result<()>;
}

impl dyn Log {
    pub(crate) async fn latest(&self) -> Result<Option<Snapshot>> {
        match self.commits().await?.last() {
            Some(commit) => self.snapshot(commit.version).await.map(Some),
            None => Ok(None),
        }
    }

    /// The version at a moment, or else the newest.
    pub(crate) async fn version_at(&self, moment: Option<Moment>) -> Result<u64> {
        let commits = match moment {
            Some(Moment::Time(_)) => self.dated_commits().await?,
            _ => self.commits().await?,
        };
        let url = self.url();
        let (Some(first), Some(last)) = (commits.first(), commits.last()) else {
            let message = format!("there is no table of this format at {url}. Mend url or format");
            return Err(Reason::InputUnreadable.because(message));
        };
        let Some(moment) = moment else { return Ok(last.version) };
        let found = commits.iter().rfind(|commit| match moment {
            Moment::Version(version) => commit.version == version,
            Moment::Time(time) => commit.time <= time,
        });
        found.map(|commit| commit.version).ok_or_else(|| {
            Reason::InputUnreadable.because(format!(
                "{url} does not have {moment}, or has it no longer. Its versions are from {}, of \
                 {}, to {}",
                first.version, first.time, last.version
            ))
        })
    }
}

/// Sends no request.
#[cfg_attr(not(feature = "hudi"), expect(unused_variables))]
pub(crate) fn open(
    format: Format,
    storage: &Storage,
    folder: &str,
    context: &Context,
) -> Result<Arc<dyn Log>> {
    let place = Place { storage: storage.clone(), folder: folder.into() };
    match format {
        Format::Delta => Ok(Arc::new(delta::Delta(place))),
        #[cfg(feature = "hudi")]
        Format::Hudi => Ok(Arc::new(hudi::Hudi {
            place,
            log_memory: context.memory / 4,
            opened: Arc::default(),
        })),
        _ => check(format).and(Err(internal(format!("{format} has no log")))),
    }
}

/// Whether this build has the format.
pub(crate) fn check(format: Format) -> Result<()> {
    if format != Format::Hudi || cfg!(feature = "hudi") {
        return Ok(());
    }
    let message =
        "this build has no Hudi. Use the image, or build with protoc and `--features hudi`";
    Err(Reason::InvalidSpec.because(message))
}

/// Where a table is.
#[derive(Clone)]
pub(crate) struct Place {
    pub(crate) storage: Storage,
    /// Empty for the storage's root.
    pub(crate) folder: String,
}

impl Place {
    /// From the storage's root.
    fn path(&self, inner: &str) -> String {
        format!("{}/{inner}", self.folder).trim_matches('/').into()
    }

    /// From the table's own folder.
    fn inner<'a>(&self, path: &'a str) -> &'a str {
        path.strip_prefix(&self.folder).unwrap_or(path).trim_start_matches('/')
    }

    pub(crate) fn url(&self) -> String {
        self.storage.url(&self.folder)
    }

    fn unsupported(&self, feature: &str, mend: &str) -> Failure {
        let url = self.url();
        Reason::TableUnsupported
            .because(format!("{url} uses {feature}, which Lakelift does not support. {mend}"))
    }

    /// For an error of the format's library.
    fn unreadable(&self, error: impl Error + 'static) -> Failure {
        let mut causes = std::iter::successors(Some::<&dyn Error>(&error), |&own| own.source());
        match causes.find_map(|cause| cause.downcast_ref::<object_store::Error>()) {
            Some(store) => explain("read", &self.url(), store),
            None => Reason::InputUnreadable.because(format!(
                "cannot read the table at {}: {}. Check that its own engine can",
                self.url(),
                // The rest of a store's error document can echo credentials.
                error.to_string().split("<?xml").next().unwrap_or_default().trim_end_matches('.')
            )),
        }
    }
}
