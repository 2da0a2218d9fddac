//! Names that tell which ledger and which run a file belongs to.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use serde::{Deserialize, Serialize};

pub(super) const BUCKETS: &str = ".buckets";

/// Hands out names that no other run uses, so a file is never overwritten.
#[derive(Clone)]
pub(crate) struct Names {
    of: Loan,
    files: Arc<AtomicU64>,
    units: Arc<AtomicU64>,
}

/// The right to names of one's own, as it is sent to an executor.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Loan {
    ledger: Arc<str>,
    claim: u64,
    /// Empty for the driver's own.
    borrower: Arc<str>,
}

impl From<Loan> for Names {
    fn from(of: Loan) -> Self {
        Self { of, files: Arc::default(), units: Arc::default() }
    }
}

impl Names {
    pub(super) fn new(ledger: &str, claim: u64) -> Self {
        Loan { ledger: ledger.into(), claim, borrower: "".into() }.into()
    }

    pub(crate) fn lend(&self) -> Loan {
        let number = self.files.fetch_add(1, Ordering::Relaxed);
        Loan { borrower: format!("{}{number:05}-", self.of.borrower).into(), ..self.of.clone() }
    }

    pub(crate) fn file(&self) -> String {
        let Loan { ledger, claim, borrower } = &self.of;
        let number = self.files.fetch_add(1, Ordering::Relaxed);
        format!("part-{ledger}-{claim:04}-{borrower}{number:05}.parquet")
    }

    /// For a file of buckets.
    pub(crate) fn buckets(&self) -> String {
        self.file().replace(".parquet", BUCKETS)
    }

    pub(crate) fn unit(&self) -> String {
        let Loan { claim, borrower, .. } = &self.of;
        format!("{claim}-{borrower}{}", self.units.fetch_add(1, Ordering::Relaxed))
    }

    /// A Hudi write token: three numbers that Java takes as `int`s.
    #[cfg(feature = "hudi")]
    pub(crate) fn token(&self) -> String {
        let number = self.files.fetch_add(1, Ordering::Relaxed);
        format!("{}{}-{number}", self.token_start(), self.of.claim)
    }

    fn token_start(&self) -> String {
        format!("{}-", u32::from_str_radix(&self.of.ledger, 16).unwrap_or(0) >> 1)
    }

    /// Whether this run or an earlier one of the same ledger named the file.
    pub(super) fn is_ours(&self, name: &str) -> bool {
        let claim = || {
            let (plain, token) = (format!("part-{}-", self.of.ledger), self.token_start());
            let in_token = || name.split('_').skip(1).find_map(|word| word.strip_prefix(&token));
            name.strip_prefix(&plain).or_else(in_token)?.split_once('-')?.0.parse::<u64>().ok()
        };
        claim().is_some_and(|claim| claim <= self.of.claim)
    }
}

#[cfg(test)]
mod tests {
    use super::Names;

    #[test]
    fn a_replaced_run_does_not_take_its_successors_files_for_its_own() {
        let (first, second) = (Names::new("0badcafe", 1), Names::new("0badcafe", 7));
        assert!(second.is_ours(&first.file()) && second.is_ours(&second.file()));
        assert!(second.is_ours(&Names::from(first.lend()).file()));
        assert!(!first.is_ours(&second.file()));
        assert!(!second.is_ours(&Names::new("12345678", 1).file()));
    }
}
