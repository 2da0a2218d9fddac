//! Oracle, through its own Rust driver. Every session is put back to one SCN, which outlives them all.

mod catalog;
mod connect;
mod decode;
mod session;
mod types;

use std::sync::{Arc, Mutex};

use async_trait::async_trait;
use lakelift_crds::location::Server;
use lakelift_crds::report::Reason;
use lakelift_crds::spec::Consistency;

use super::{Dialect, Endpoint, Pulse, Session, Setup, Source};
use crate::{Result, lock};
use connect::Connector;
use session::OracleSession;

pub(super) struct Oracle {
    connector: Arc<Connector>,
    setup: Setup,
    /// The snapshot, once the first session has chosen it.
    instant: Mutex<Option<String>>,
}

impl Oracle {
    pub(super) fn new(server: &Server, endpoint: &Endpoint, setup: Setup) -> Result<Self> {
        let connector = Arc::new(Connector::new(server, endpoint, setup.stall_timeout)?);
        Ok(Self { connector, instant: Mutex::new(setup.ticket.first().cloned()), setup })
    }
}

#[async_trait]
impl Source for Oracle {
    fn dialect(&self) -> &'static dyn Dialect {
        &Sql
    }

    async fn connect(&self, pulse: Pulse) -> Result<Box<dyn Session>> {
        let mut session = OracleSession::new(self.connector.clone().connect().await?, pulse);
        if self.setup.consistency == Consistency::Snapshot {
            let taken = lock(&self.instant).clone();
            let instant =
                session.flash_back(taken.clone().or_else(|| self.setup.earlier.clone())).await?;
            if taken.is_some_and(|taken| taken != instant) {
                session.close().await;
                return Err(Reason::SnapshotUnavailable
                    .because("another database answers now, as after a switchover"));
            }
            *lock(&self.instant) = Some(instant);
        }
        Ok(Box::new(session))
    }

    fn ticket(&self) -> Option<super::Ticket> {
        lock(&self.instant).clone().map(|instant| vec![instant])
    }

    /// Undo that ran out once would run out again, hours later. An SCN from an earlier run has
    /// had longer to expire, so a new one deserves a try.
    fn would_lose_again(&self, lost: &str) -> bool {
        let is_own = self.setup.earlier.is_none()
            || lock(&self.instant)
                .as_ref()
                .is_some_and(|own| Some(own) != self.setup.earlier.as_ref());
        lost.contains(connect::EXPIRED) && is_own
    }
}

struct Sql;

impl Dialect for Sql {
    /// A bound is a number, or a letter for its type, a colon and its text.
    fn literal(&self, text: &str) -> String {
        let quoted = |text: &str| format!("'{}'", text.replace('\'', "''"));
        match text.split_at_checked(2) {
            Some(("d:", day)) => format!("TO_DATE({}, '{}')", quoted(day), types::DATE),
            Some(("t:", time)) => format!("TO_TIMESTAMP({}, '{}.FF9')", quoted(time), types::DATE),
            Some(("x:", hex)) => format!("HEXTORAW({})", quoted(hex)),
            Some(("r:", address)) => format!("CHARTOROWID({})", quoted(address)),
            // Text goes back as its stored bytes, which conversion could have changed.
            Some(("s:", hex)) => format!("UTL_RAW.CAST_TO_VARCHAR2(HEXTORAW({}))", quoted(hex)),
            _ if text.parse::<f64>().is_ok() && text.ends_with(|c: char| c.is_ascii_digit()) => {
                text.into()
            }
            _ => quoted(text),
        }
    }

    fn compares_rows(&self) -> bool {
        false
    }

    fn row_after(&self, skipped: u64) -> String {
        format!("OFFSET {skipped} ROWS FETCH NEXT 1 ROWS ONLY")
    }

    /// A hint names the table without its schema. It is a comment, which a name must not end.
    fn hint(&self, from: &str, index: &str) -> Option<(String, String)> {
        let table = from.rsplit_once("\".").map_or(from, |(_, table)| table);
        let hint = format!("INDEX({table} {})", self.quote(index));
        (!hint.contains("*/")).then(|| (format!("/*+ {hint} */ "), from.into()))
    }
}

#[cfg(test)]
mod tests;
