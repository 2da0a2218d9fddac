//! Reaches an Oracle server and logs in, and sorts the driver's errors.

use std::sync::Arc;
use std::time::Duration;

use lakelift_crds::location::{Server, SslMode};
use lakelift_crds::report::{Failure, Reason};
use oracledb::{Config, Connection, ErrorKind};
use tempfile::TempDir;

use crate::source::Endpoint;
use crate::source::endpoint::connect_timeout;
use crate::source::pipe::{log_in, login_refused, refused, unreachable};
use crate::{Result, internal};

pub(super) const EXPIRED: &str = "the snapshot has expired";

/// Fixes the text of values, and makes text compare as its index sorts.
const SETTINGS: &str = "ALTER SESSION SET TIME_ZONE = '+00:00' NLS_NUMERIC_CHARACTERS = '.,' \
    NLS_CALENDAR = 'GREGORIAN' NLS_DATE_LANGUAGE = 'AMERICAN' NLS_SORT = BINARY NLS_COMP = BINARY \
    NLS_DATE_FORMAT = 'YYYY-MM-DD HH24:MI:SS' NLS_TIMESTAMP_FORMAT = 'YYYY-MM-DD HH24:MI:SS.FF'";

pub(super) struct Connector {
    server: Server,
    config: Config,
    call_timeout: Duration,
    /// The driver reads certificates only from a folder.
    _wallet: Option<TempDir>,
}

impl Connector {
    pub(super) fn new(
        server: &Server,
        endpoint: &Endpoint,
        stall_timeout: Duration,
    ) -> Result<Self> {
        // The driver asks for the process's provider. This fails only if it is installed already.
        let _ = crate::source::tls::provider().install_default();
        let (user, password) = endpoint.login(server)?;
        let password = password.ok_or_else(|| {
            refused("Oracle wants a password. Put it in the Secret's key `password`")
        })?;
        let config = Config::default()
            .set_connect_string(&descriptor(server)?)
            .and_then(|c| c.set_program("lakelift"));
        let mut config = config
            .map_err(|error| Reason::InvalidSpec.because(error.to_string()))?
            .set_credentials(&user, password.expose())
            .set_transport_connect_timeout(Some(connect_timeout(server)));
        let wallet = wallet(server, endpoint)?;
        if let Some(folder) = &wallet {
            config = config.set_wallet_location(folder.path().to_string_lossy());
        }
        // The driver cannot be interrupted, but it cancels a call that runs out of time. That must
        // come just before our own watchdog gives up on it.
        Ok(Self {
            server: server.clone(),
            config,
            call_timeout: stall_timeout.mul_f64(0.95),
            _wallet: wallet,
        })
    }

    pub(super) async fn connect(self: Arc<Self>) -> Result<Connection> {
        let connector = self.clone();
        let login = async {
            tokio::task::spawn_blocking(move || connector.open()).await.unwrap_or_else(|_| {
                Err(refused(
                    "the driver gave up on the server's answer, as it does when Native Network \
                     Encryption is required. Connect with sslmode=verify-full to a TLS listener",
                ))
            })
        };
        log_in("oracle", &self.server, login).await
    }

    fn open(&self) -> Result<Connection> {
        let connection =
            oracledb::connect(self.config.clone()).map_err(|error| match failure(error) {
                failure if failure.reason == Reason::SourceUnavailable => unreachable(failure),
                failure => login_refused(&failure),
            })?;
        connection.set_call_timeout(Some(self.call_timeout)).map_err(failure)?;
        connection.set_module("lakelift").map_err(failure)?;
        connection.execute(SETTINGS, &[]).map_err(failure)?;
        Ok(connection)
    }
}

/// The driver always verifies a TLS server in full, and cannot try one way after the other.
pub(super) fn descriptor(server: &Server) -> Result<String> {
    let is_plain =
        |text: &str| text.chars().all(|c| c.is_ascii_alphanumeric() || "._-:$#".contains(c));
    if !is_plain(&server.host) || !is_plain(&server.database) {
        return Err(Reason::InvalidSpec
            .because("an Oracle URL is `oracle://HOST:PORT/SERVICE`, with plain names"));
    }
    let protocol = if server.ssl_mode >= SslMode::Require { "tcps" } else { "tcp" };
    let Server { host, port, database, .. } = server;
    Ok(format!(
        "(DESCRIPTION=(ADDRESS=(PROTOCOL={protocol})(HOST={host})(PORT={port}))(CONNECT_DATA=(SERVICE_NAME={database})))"
    ))
}

fn wallet(server: &Server, endpoint: &Endpoint) -> Result<Option<TempDir>> {
    let mut pem = Vec::new();
    for (key, parameter) in
        [("tls.crt", "sslcert"), ("tls.key", "sslkey"), ("ca.crt", "sslrootcert")]
    {
        pem.extend(endpoint.pem(server, key, parameter)?);
    }
    if pem.is_empty() {
        return Ok(None);
    }
    // Memory first: the key stays off the disk, and a pod has nowhere else to write.
    let mut private = tempfile::Builder::new();
    private.permissions(std::os::unix::fs::PermissionsExt::from_mode(0o700));
    let folder = private.tempdir_in("/dev/shm").or_else(|_| private.tempdir()).map_err(internal)?;
    std::fs::write(folder.path().join("ewallet.pem"), pem.join(&b'\n')).map_err(internal)?;
    Ok(Some(folder))
}

pub(super) fn failure(error: oracledb::Error) -> Failure {
    match error.kind() {
        ErrorKind::DbError(error) => server_error(error.code(), error.message().trim_end()),
        ErrorKind::CallTimeoutExceeded => {
            Reason::SourceStalled.because("the server delivered nothing within stallTimeout")
        }
        ErrorKind::DeadConnection
        | ErrorKind::NotConnected
        // The listener says this too while the service restarts.
        | ErrorKind::InvalidServiceName(..)
        | ErrorKind::StreamOperation
        | ErrorKind::UnableToRecover
        | ErrorKind::ListenerRefusedConnection(..)
        | ErrorKind::UnexpectedRefuse(_) => Reason::SourceUnavailable.because(error.to_string()),
        _ => Reason::SourceMismatch.because(error.to_string()),
    }
}

/// The server's own words, sorted by their `ORA-` number into what is worth another try.
pub(super) fn server_error(code: usize, words: &str) -> Failure {
    match code {
        // Undo or the SCN's time has been overwritten.
        1555 | 8180 | 8181 | 30052 => Reason::SnapshotUnavailable.because(format!(
            "{EXPIRED}: {words}. Have the DBA raise UNDO_RETENTION above the time that the dump \
             takes, or set consistency: perChunk"
        )),
        // The table was altered, moved or truncated after the SCN.
        1410 | 1466 | 8103 => Reason::SnapshotUnavailable.because(words),
        // Too many sessions, a kill, a cancel, a start or shutdown, a resource limit, a lost link.
        18 | 20 | 28 | 31 | 40 | 54 | 1012 | 1013 | 1033 | 1034 | 1089 | 1090 | 1092 | 1109
        | 2391 | 2396 | 2399 | 3113 | 3114 | 3135 => Reason::SourceUnavailable.because(words),
        1017 | 1031 | 1045 | 28000 | 28001 => Reason::SourceRefused.because(words),
        _ => Reason::SourceMismatch.because(words),
    }
}
