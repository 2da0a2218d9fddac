//! Names that tell which ledger and which run a file belongs to.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

/// Hands out names that no other run uses, so a file is never overwritten.
#[derive(Clone)]
pub(crate) struct Names {
    ledger: Arc<str>,
    claim: u64,
    files: Arc<AtomicU64>,
    units: Arc<AtomicU64>,
}

impl Names {
    pub(super) fn new(ledger: &str, claim: u64) -> Self {
        Self { ledger: ledger.into(), claim, files: Arc::default(), units: Arc::default() }
    }

    pub(crate) fn file(&self) -> String {
        let number = self.files.fetch_add(1, Ordering::Relaxed);
        format!("part-{}-{:04}-{number:05}.parquet", self.ledger, self.claim)
    }

    pub(crate) fn unit(&self) -> String {
        format!("{}-{}", self.claim, self.units.fetch_add(1, Ordering::Relaxed))
    }

    /// Whether this run or an earlier one of the same ledger named the file.
    pub(super) fn is_ours(&self, name: &str) -> bool {
        let claim = || {
            let rest = name.strip_prefix("part-")?.strip_prefix(&*self.ledger)?;
            rest.strip_prefix('-')?.split_once('-')?.0.parse::<u64>().ok()
        };
        claim().is_some_and(|claim| claim <= self.claim)
    }
}

#[cfg(test)]
mod tests {
    use super::Names;

    #[test]
    fn a_replaced_run_does_not_take_its_successors_files_for_its_own() {
        let (first, second) = (Names::new("0badcafe", 1), Names::new("0badcafe", 7));
        assert!(second.is_ours(&first.file()) && second.is_ours(&second.file()));
        assert!(!first.is_ours(&second.file()));
        assert!(!second.is_ours(&Names::new("12345678", 1).file()));
    }
}
