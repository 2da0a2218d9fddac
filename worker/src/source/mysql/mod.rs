//! MySQL and MariaDB, read with prepared statements, whose rows come in binary.

mod catalog;
mod connect;
mod decode;
mod rows;
mod session;
mod snapshot;
mod types;
mod wire;

use std::sync::Arc;

use async_trait::async_trait;
use lakelift_crds::location::Server;
use lakelift_crds::spec::Consistency;

use super::{Dialect, Endpoint, Pulse, Session, Setup, Source};
use crate::{Meter, Result};
use connect::Connector;
use session::MysqlSession;
use snapshot::Snapshot;

pub(super) struct Mysql {
    connector: Arc<Connector>,
    /// Absent with `perChunk`.
    snapshot: Option<Snapshot>,
    meter: Meter,
}

impl Mysql {
    pub(super) fn new(server: &Server, endpoint: &Endpoint, setup: Setup) -> Result<Self> {
        let snapshot = (setup.consistency == Consistency::Snapshot)
            .then(|| Snapshot::new(setup.sessions, &setup.ticket));
        Ok(Self {
            connector: Arc::new(Connector::new(server, endpoint)?),
            snapshot,
            meter: setup.meter,
        })
    }
}

#[async_trait]
impl Source for Mysql {
    fn dialect(&self) -> &'static dyn Dialect {
        &Sql
    }

    async fn connect(&self, pulse: Pulse) -> Result<Box<dyn Session>> {
        let (mut wire, instant) = match &self.snapshot {
            Some(snapshot) => {
                let (wire, instant) = snapshot.enter(&self.connector, &pulse, &self.meter).await?;
                (wire, Some(instant))
            }
            None => (self.connector.connect(&pulse).await?, None),
        };
        wire.pipe.pulse = pulse;
        let (connector, meter) = (self.connector.clone(), self.meter.clone());
        Ok(Box::new(MysqlSession { connector, wire, instant, meter, locked: None }))
    }

    fn ticket(&self) -> Option<super::Ticket> {
        self.snapshot.as_ref()?.ticket()
    }

    async fn close(&self) {
        if let Some(snapshot) = &self.snapshot {
            snapshot.close().await;
        }
    }
}

struct Sql;

impl Dialect for Sql {
    fn quote(&self, name: &str) -> String {
        format!("`{}`", name.replace('`', "``"))
    }

    /// A bound is a number, `t:` and a time or address, or `x:`, a character set and hex digits.
    /// Text thus goes back in its column's own bytes, and is compared in its column's collation.
    fn literal(&self, text: &str) -> String {
        let only = |text: &str, marks: &str| {
            text.replace(|c: char| !c.is_ascii_alphanumeric() && !marks.contains(c), "")
        };
        match text.strip_prefix("x:").and_then(|rest| rest.split_once(':')) {
            Some((charset, hex)) => format!("_{} X'{}'", only(charset, ""), only(hex, "")),
            None if text.parse::<f64>().is_ok() && text.ends_with(|c: char| c.is_ascii_digit()) => {
                text.into()
            }
            None => format!("'{}'", only(text.strip_prefix("t:").unwrap_or(text), " .:-")),
        }
    }

    /// `IS NULL` is also true of a zero date, and so is its opposite.
    fn is_null(&self, column: &str) -> String {
        format!("{column} <=> NULL")
    }

    /// It understands them, but reads the whole index to answer.
    fn compares_rows(&self) -> bool {
        false
    }

    fn hint(&self, from: &str, index: &str) -> Option<(String, String)> {
        Some((String::new(), format!("{from} FORCE INDEX ({})", self.quote(index))))
    }
}
