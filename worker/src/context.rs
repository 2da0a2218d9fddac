//! What a step needs from the place where it runs.

use std::collections::BTreeMap;
use std::path::PathBuf;

use lakelift_crds::report::Reason;
use tokio_util::sync::CancellationToken;

use crate::{Fleet, Meter, Result, Secret};

/// The surroundings of one run of a step.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Context {
    /// The folder against which relative paths are resolved.
    pub folder: PathBuf,
    /// The Secrets that the step names.
    pub secrets: BTreeMap<String, Secret>,
    /// How many threads may be busy at once.
    pub cores: usize,
    /// The bytes that the process must stay under.
    pub memory: u64,
    /// Runs the step even if it is up to date.
    pub again: bool,
    /// Stops the run cleanly when cancelled.
    pub stop: CancellationToken,
    pub meter: Meter,
    /// The executors that do the work in place of this process.
    pub fleet: Option<Fleet>,
}

impl Context {
    pub fn new(folder: PathBuf, cores: usize, memory: u64) -> Self {
        let (secrets, stop, meter) = Default::default();
        Self {
            folder,
            secrets,
            cores: cores.max(1),
            memory,
            again: false,
            stop,
            meter,
            fleet: None,
        }
    }

    pub(crate) fn secret(&self, name: Option<&str>) -> Result<Option<&Secret>> {
        let find = |name| {
            let missing = || Reason::InvalidSecret.because(format!("there is no Secret `{name}`"));
            self.secrets.get(name).ok_or_else(missing)
        };
        name.map(find).transpose()
    }
}
