//! What a step needs from the place where it runs.

use std::collections::BTreeMap;
use std::path::PathBuf;

use futures::FutureExt;
use lakelift_crds::report::Reason;
use tokio_util::sync::CancellationToken;

use crate::{ConfigMap, Fleet, Meter, Result, Secret, interrupted};

/// The surroundings of one run of a step.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Context {
    /// The folder against which relative paths are resolved.
    pub folder: PathBuf,
    /// The Secrets and ConfigMaps that the step names.
    pub secrets: BTreeMap<String, Secret>,
    pub config_maps: BTreeMap<String, ConfigMap>,
    /// How many threads may be busy at once.
    pub cores: usize,
    /// The bytes that the process must stay under.
    pub memory: u64,
    /// Runs the step even if it is up to date.
    pub again: bool,
    /// Shared by the steps of one run, in their records.
    pub run_id: String,
    /// Stops the run cleanly when cancelled.
    pub stop: CancellationToken,
    pub meter: Meter,
    /// The executors that do the work in place of this process.
    pub fleet: Option<Fleet>,
}

impl Context {
    pub fn new(folder: PathBuf, cores: usize, memory: u64) -> Self {
        let (secrets, config_maps, stop, meter) = Default::default();
        Self {
            folder,
            secrets,
            config_maps,
            cores: cores.max(1),
            memory,
            again: false,
            run_id: Self::new_run_id(),
            stop,
            meter,
            fleet: None,
        }
    }

    pub fn new_run_id() -> String {
        format!("{:08x}", fastrand::u32(..))
    }

    /// Does work that a signal may cut short anywhere.
    pub(crate) fn unless_stopped<T>(
        &self,
        work: impl Future<Output = Result<T>>,
    ) -> impl Future<Output = Result<T>> {
        // An `async fn` would hold the work twice, and nested ones would overflow the stack.
        self.stop
            .run_until_cancelled(Box::pin(work))
            .map(|done| done.unwrap_or_else(|| Err(interrupted())))
    }

    pub(crate) fn config_map(&self, name: &str) -> Result<&ConfigMap> {
        self.config_maps.get(name).ok_or_else(|| {
            Reason::InvalidSpec.because(format!(
                "there is no ConfigMap `{name}`. Give a file that holds it after the manifest, or \
                 put its keys as files in a folder `{name}` beside the manifest"
            ))
        })
    }

    pub(crate) fn secret(&self, name: Option<&str>) -> Result<Option<&Secret>> {
        let find = |name| {
            let missing = || Reason::InvalidSecret.because(format!("there is no Secret `{name}`"));
            self.secrets.get(name).ok_or_else(missing)
        };
        name.map(find).transpose()
    }
}
