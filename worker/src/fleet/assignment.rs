//! What a driver and an executor say to each other. Each has the step and its Secrets from its own
//! mounts, so neither is ever sent.

use lakelift_crds::report::Failure;
use serde::{Deserialize, Serialize};

use crate::derive::Part;
use crate::dump::Lease;
use crate::history::{Journal, Usage};
use crate::ledger::{Loan, Position};
use crate::load;

#[derive(Serialize, Deserialize)]
pub(super) struct Assignment {
    pub(super) work: Work,
    /// For the files of this try alone.
    pub(super) names: Loan,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Work {
    /// Stops all earlier work, and is answered then.
    Greet,
    Dump(Lease),
    /// `input` is the digest of what the driver found the step to read, from `position` on.
    Derive {
        input: String,
        position: Position,
        part: Part,
    },
    Load(load::Part),
}

impl Work {
    pub(super) fn describe(&self) -> String {
        match self {
            Self::Greet => "a greeting".into(),
            Self::Dump(_) => "ranges of the dump".into(),
            Self::Derive { part, .. } => part.describe(),
            Self::Load(part) => part.describe(),
        }
    }
}

#[derive(Serialize, Deserialize)]
pub(super) enum Event {
    /// The executor has all that it needs, and others may now count on it.
    Ready,
    /// The figures so far.
    Progress {
        rows: i64,
        retries: i64,
        usage: Usage,
    },
    /// Comes just before `Done`.
    Journal(Journal),
    Warning(String),
    /// It takes no more work after this.
    Draining,
    Done(Result<Answer, Failure>),
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Answer {
    pub(crate) value: serde_json::Value,
    /// How many units of work it stands for in the run's report.
    pub(crate) units: u64,
}

impl Answer {
    pub(crate) fn of(value: impl Serialize) -> Result<Self, Failure> {
        Ok(Self { value: serde_json::to_value(value).map_err(crate::internal)?, units: 1 })
    }
}

impl Assignment {
    pub(super) fn greeting() -> Self {
        Self { work: Work::Greet, names: Loan::default() }
    }
}
