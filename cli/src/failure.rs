//! How a command ends when it cannot do its work.

use std::process::ExitCode;

use lakelift_crds::report::{Failure, Reason};
use serde::Serialize;

/// A failure before any step ran.
#[derive(Debug, Serialize)]
pub(crate) struct Refusal {
    pub(crate) error: Failure,
    /// The same, fault by fault, if it lies in a manifest.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(crate) problems: Vec<Located>,
}

/// A fault at a place in a file.
#[derive(Debug, Serialize)]
pub(crate) struct Located {
    pub(crate) file: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) line: Option<u64>,
    #[serde(skip_serializing_if = "String::is_empty")]
    pub(crate) path: String,
    pub(crate) message: String,
}

impl From<Failure> for Refusal {
    fn from(error: Failure) -> Self {
        Self { error, problems: Vec::new() }
    }
}

impl From<Located> for Refusal {
    fn from(problem: Located) -> Self {
        vec![problem].into()
    }
}

impl From<Vec<Located>> for Refusal {
    fn from(problems: Vec<Located>) -> Self {
        let line = |Located { file, line, path, message }: &Located| {
            let line = line.map(|line| format!(":{line}")).unwrap_or_default();
            let path = if path.is_empty() { String::new() } else { format!(" {path}:") };
            format!("{file}{line}:{path} {message}")
        };
        let message = problems.iter().map(line).collect::<Vec<_>>().join("\n");
        Self { error: Reason::InvalidSpec.because(message), problems }
    }
}

pub(crate) fn exit_code(reason: Reason) -> ExitCode {
    ExitCode::from(if matches!(reason, Reason::InvalidSpec | Reason::InvalidSecret) {
        2
    } else {
        1
    })
}
