//! A run's progress and warnings, shared with whoever shows them.

use std::sync::{Arc, Mutex};

use lakelift_crds::report::Progress;

use crate::lock;

/// Keeps reports, logs and statuses bounded when a thousand tables have the same thing to say.
const MOST_WARNINGS: usize = 50;

/// A live view of a run. Clones share their figures.
#[derive(Clone, Debug, Default)]
pub struct Meter(Arc<Mutex<(Progress, Vec<String>)>>);

impl Meter {
    pub fn progress(&self) -> Progress {
        lock(&self.0).0
    }

    pub(crate) fn update(&self, change: impl FnOnce(&mut Progress)) {
        change(&mut lock(&self.0).0);
    }

    /// Logs a warning and keeps it for the report, once.
    pub fn warn(&self, warning: String) {
        let warnings = &mut lock(&self.0).1;
        if warnings.len() < MOST_WARNINGS && !warnings.contains(&warning) {
            tracing::warn!("{warning}");
            warnings.push(warning);
        }
    }

    pub fn warnings(&self) -> Vec<String> {
        lock(&self.0).1.clone()
    }
}
