//! A session with Cassandra or ScyllaDB, and what its errors mean.

use std::fmt::{Debug, Display};
use std::sync::Arc;
use std::time::Duration;

use lakelift_crds::location::{Server, SslMode};
use lakelift_crds::report::{Failure, Reason};
use lakelift_crds::spec::ConsistencyLevel;
use rustls::pki_types::ServerName;
use scylla::client::SelfIdentity;
use scylla::client::execution_profile::ExecutionProfile;
use scylla::client::session::Session;
use scylla::client::session_builder::SessionBuilder;
use scylla::errors::{DbError, ExecutionError, RequestAttemptError};
use scylla::statement::Consistency;

use crate::Result;
use crate::source::{Endpoint, client_config, connect_timeout};

/// The limit of both servers on one write, unless they are configured otherwise.
const LARGEST_WRITE: usize = 16 << 20;

pub(super) async fn connect(
    endpoint: &Endpoint,
    server: &Server,
    keyspace: &str,
    consistency: ConsistencyLevel,
) -> Result<Session> {
    let hosts = server.host.split(',');
    let address = |host: &str| Server { host: host.into(), ..server.clone() }.address();
    let profile = ExecutionProfile::builder().consistency(level(consistency));
    let profile = profile.request_timeout(Some(Duration::from_secs(30)));
    let mut builder = SessionBuilder::new()
        .known_nodes(hosts.clone().map(address))
        .connection_timeout(connect_timeout(server))
        .keyspaces_to_fetch([keyspace])
        .custom_identity(SelfIdentity::new().with_application_name("lakelift"))
        .default_execution_profile_handle(profile.build().into_handle());
    // A cluster need not ask for a login.
    if let Ok((user, password)) = endpoint.login(server) {
        builder = builder.user(user, password.as_ref().map_or("", |own| own.expose()));
    }
    if let Some(datacenter) = server.parameters.get("datacenter") {
        builder = builder.prefer_datacenter(datacenter.clone());
    }
    if server.ssl_mode >= SslMode::Require {
        // The driver knows each node by its address alone.
        let names = hosts.filter_map(|host| ServerName::try_from(host.to_owned()).ok()).collect();
        builder = builder.tls_context(Some(Arc::new(client_config(server, endpoint, names)?)));
    }
    builder
        .build()
        .await
        .map_err(|error| failure(&format!("connect to {}", endpoint.database), &error))
}

fn level(consistency: ConsistencyLevel) -> Consistency {
    match consistency {
        ConsistencyLevel::One => Consistency::One,
        ConsistencyLevel::Two => Consistency::Two,
        ConsistencyLevel::Three => Consistency::Three,
        ConsistencyLevel::Quorum => Consistency::Quorum,
        ConsistencyLevel::All => Consistency::All,
        ConsistencyLevel::LocalOne => Consistency::LocalOne,
        ConsistencyLevel::LocalQuorum => Consistency::LocalQuorum,
        ConsistencyLevel::EachQuorum => Consistency::EachQuorum,
    }
}

/// In bytes. Only Cassandra 4.1 and later tell.
pub(super) async fn largest_write(session: &Session) -> usize {
    let asked = async {
        let query = "SELECT value FROM system_views.settings WHERE name = 'max_mutation_size'";
        let rows = session.query_unpaged(query, ()).await.ok()?.into_rows_result().ok()?;
        let (text,): (&str,) = rows.first_row().ok()?;
        let size = lakelift_crds::quantity::Quantity::Text(text.trim_end_matches('B').into());
        size.bytes().ok()?.try_into().ok()
    };
    asked.await.unwrap_or(LARGEST_WRITE)
}

/// The driver has a type of error for each call, and wraps the server's in each in another way.
pub(super) fn failure(action: &str, error: &(impl Display + Debug)) -> Failure {
    let variants = format!("{error:?}");
    let has = |names: &[&str]| names.iter().any(|name| variants.contains(name));
    let (reason, mend) = if has(&["Authenticat"]) {
        (Reason::TargetRefused, "Check `username` and `password` in the connection's Secret")
    } else if has(&["Unauthorized"]) {
        (
            Reason::TargetRefused,
            "Grant the user SELECT and MODIFY on the table, and CREATE if it is new",
        )
    } else if has(&["InvalidCertificate", "AlertReceived", "InvalidMessage"]) {
        (
            Reason::TargetRefused,
            "Check sslmode in the url, and `ca.crt` and `tls.crt` in the Secret",
        )
    } else if has(&["DbError(Invalid", "DbError(SyntaxError", "DbError(ConfigError"]) {
        (Reason::TargetMismatch, "Mend the table, or the step")
    } else {
        (Reason::TargetUnavailable, "Check that the servers are up, their address, and sslmode")
    };
    let words = error.to_string();
    // The server's own words come last, after the driver's layers.
    let words = words.rsplit_once("Error message: ").map_or(&*words, |(_, own)| own);
    reason.because(format!("cannot {action}: {}. {mend}", words.trim_end_matches('.')))
}

/// Why a row's own request will fail however often it is sent.
pub(super) fn refusal(error: &ExecutionError) -> Option<Failure> {
    let refused =
        |words: &dyn Display| Reason::RowRefused.because(format!("it is refused: {words}"));
    match error {
        ExecutionError::BadQuery(cause) => Some(refused(cause)),
        ExecutionError::LastAttemptError(RequestAttemptError::DbError(kind, words)) => match kind {
            DbError::Invalid => Some(refused(words)),
            DbError::Unauthorized => Some(failure("write it", error)),
            _ => None,
        },
        _ => None,
    }
}
