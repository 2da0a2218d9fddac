//! What `verify` found.

use serde::Serialize;

pub(crate) const MOST_NAMED: usize = 100;

/// How one table compares with its copy.
#[derive(Clone, Debug, Default, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct TableVerdict {
    pub name: String,
    pub equal: bool,
    pub database_rows: u64,
    pub lake_rows: u64,
    /// The first differences.
    pub differences: Vec<Difference>,
    /// Whether there are more than those.
    pub truncated: bool,
    /// The worst of the causes found.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cause: Option<Cause>,
    /// The evidence for it, in words.
    pub findings: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[non_exhaustive]
pub struct Difference {
    /// As `id=7`. A row of a table with no key is named by its first values.
    pub key: String,
    pub kind: DifferenceKind,
    /// For a row that is different, where.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub columns: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "camelCase")]
pub enum DifferenceKind {
    /// The copy lacks the row: the lake after a dump, and the database after a load.
    Missing,
    /// The copy has a row that the original has not, or has it more often.
    Extra,
    Different,
}

/// Why a copy differs, the worst last.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "camelCase")]
pub enum Cause {
    /// The files are intact, and the database cannot say whether it has changed.
    DatabaseProbablyChanged,
    DatabaseChanged,
    /// A file is missing, changed or foreign.
    CopyDamaged,
    /// Nothing has changed on either side, so the dump itself was wrong.
    CopyWrong,
}

impl TableVerdict {
    /// Keeps the first of them. `is_partial` says that there may be more.
    pub(crate) fn differ(&mut self, mut differences: Vec<Difference>, is_partial: bool) {
        // Shorter first, so that numbers come in order.
        differences.sort_by(|a, b| (a.key.len(), a).cmp(&(b.key.len(), b)));
        self.truncated = is_partial || differences.len() > MOST_NAMED;
        differences.truncate(MOST_NAMED);
        (self.equal, self.differences) = (false, differences);
    }
}
