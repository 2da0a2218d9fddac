//! PostgreSQL, read under an exported snapshot.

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
use postgres_protocol::escape::escape_literal;

use super::{Dialect, Endpoint, Pulse, Reading, Session, Setup, Source, Ticket, Wire};
use crate::Result;
use connect::Connector;
use session::PostgresSession;
use snapshot::Snapshot;

pub(super) struct Postgres {
    connector: Arc<Connector>,
    /// Absent with `perChunk`.
    snapshot: Option<Snapshot>,
}

impl Postgres {
    pub(super) fn new(server: &Server, endpoint: &Endpoint, setup: Setup) -> Result<Self> {
        let snapshot =
            (setup.consistency == Consistency::Snapshot).then(|| Snapshot::new(&setup.ticket));
        Ok(Self { connector: Arc::new(Connector::new(server, endpoint)?), snapshot })
    }
}

#[async_trait]
impl Source for Postgres {
    fn dialect(&self) -> &'static dyn Dialect {
        &Sql
    }

    async fn connect(&self, pulse: Pulse) -> Result<Box<dyn Session>> {
        let wire = self.connector.connect(pulse).await?;
        let mut session =
            PostgresSession { connector: self.connector.clone(), wire, instant: None };
        if let Some(snapshot) = &self.snapshot {
            match snapshot.enter(&mut session.wire).await {
                Ok(instant) => session.instant = Some(instant),
                Err(failure) => {
                    session.close().await;
                    return Err(failure);
                }
            }
        }
        session.end_abandoned().await?;
        Ok(Box::new(session))
    }

    fn ticket(&self) -> Option<Ticket> {
        self.snapshot.as_ref()?.ticket()
    }
}

struct Sql;

impl Dialect for Sql {
    /// A literal with no type takes the type of the column that it is compared with.
    fn literal(&self, text: &str) -> String {
        literal(text)
    }

    fn witness(&self) -> Option<Reading> {
        let sql = "pg_catalog.hashtext(ctid::text)".into();
        Some(Reading { sql, wire: Wire::Native, type_id: None })
    }
}

fn literal(text: &str) -> String {
    escape_literal(text).trim_start().into()
}
