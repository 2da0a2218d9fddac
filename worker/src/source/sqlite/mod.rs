//! SQLite, read by one session in one transaction.

mod catalog;
mod decode;
mod session;

use std::path::PathBuf;

use async_trait::async_trait;
use lakelift_crds::spec::Consistency;

use super::{Dialect, Pulse, Session, Source};
use crate::Result;
use session::SqliteSession;

pub(super) struct Sqlite {
    path: PathBuf,
    consistency: Consistency,
    /// The snapshot of the first session, which a later one must have too.
    instant: std::sync::OnceLock<Option<String>>,
}

impl Sqlite {
    pub(super) fn new(path: PathBuf, consistency: Consistency) -> Self {
        Self { path, consistency, instant: Default::default() }
    }
}

#[async_trait]
impl Source for Sqlite {
    fn dialect(&self) -> &'static dyn Dialect {
        &Sql
    }

    async fn connect(&self, pulse: Pulse) -> Result<Box<dyn Session>> {
        let session = SqliteSession::open(self.path.clone(), self.consistency, pulse).await?;
        if *self.instant.get_or_init(|| session.instant()) != session.instant() {
            let reason = lakelift_crds::report::Reason::SnapshotUnavailable;
            return Err(reason.because("the database has changed since the snapshot"));
        }
        Ok(Box::new(session))
    }
}

struct Sql;

impl Dialect for Sql {
    /// Backquotes, because SQLite takes an unknown name in double quotes for a string.
    fn quote(&self, name: &str) -> String {
        format!("`{}`", name.replace('`', "``"))
    }

    /// A bound is SQLite's own `quote()` of a value, which says its type. It has been through the
    /// ledger, so it is quoted again.
    fn literal(&self, text: &str) -> String {
        let inside = |start| text.strip_prefix(start)?.strip_suffix('\'');
        match inside("X'") {
            Some(hex) if hex.bytes().all(|digit| digit.is_ascii_hexdigit()) => text.into(),
            _ if text.parse::<f64>().is_ok() && text.ends_with(|c: char| c.is_ascii_digit()) => {
                text.into()
            }
            _ => {
                format!("'{}'", inside("'").unwrap_or(text).replace("''", "'").replace('\'', "''"))
            }
        }
    }

    /// Times are text, in many spellings. One that SQLite cannot read passes.
    fn compare_time(&self, column: &str, operator: &str, time: &str) -> String {
        format!("coalesce(julianday({column}) {operator} julianday('{time}'), 1)")
    }

    fn hint(&self, from: &str, index: &str) -> Option<(String, String)> {
        Some((String::new(), format!("{from} INDEXED BY {}", self.quote(index))))
    }
}
