//! A connection's URL and Secret, put together.

use std::path::PathBuf;
use std::time::Duration;

use lakelift_crds::location::{Database, Sensitive, Server};
use lakelift_crds::report::Reason;
use lakelift_crds::task::Connection;

use crate::{Context, Result, Secret};

const KEYS: [&str; 6] = ["username", "password", "uri", "ca.crt", "tls.crt", "tls.key"];

pub(crate) struct Endpoint {
    pub(crate) database: Database,
    /// For relative paths.
    pub(super) folder: PathBuf,
    secret: Secret,
}

impl Endpoint {
    pub(crate) fn resolve(connection: &Connection, context: &Context) -> Result<Self> {
        let secret = context.secret(connection.secret.as_deref())?.cloned().unwrap_or_default();
        let name = connection.secret.as_deref().unwrap_or_default();
        let invalid =
            |fault: String| Reason::InvalidSecret.because(format!("Secret `{name}` {fault}"));
        if connection.secret.is_some() && KEYS.iter().all(|key| secret.get(key).is_none()) {
            return Err(invalid(format!("has none of the keys {}; add them", KEYS.join(", "))));
        }
        let database = match (&connection.database, secret.get("uri")) {
            (Some(database), _) => database.clone(),
            (None, Some(uri)) => uri
                .expose()
                .parse()
                .map_err(|fault| invalid(format!("has a bad `uri`: {fault}")))?,
            (None, None) => {
                let fault =
                    format!("has no key `uri`; add it, or give `{}` a url", connection.name);
                return Err(invalid(fault));
            }
        };
        Ok(Self { database, folder: context.folder.clone(), secret })
    }

    /// SQLite cannot hand a snapshot from one connection to another.
    pub(crate) fn most_sessions(&self) -> usize {
        if self.database.server().is_some() { usize::MAX } else { 1 }
    }

    /// The Secret's user and password, or else the URL's.
    pub(crate) fn login(&self, server: &Server) -> Result<(String, Option<Sensitive>)> {
        let user = self.secret.get("username").map(|user| user.expose().to_owned());
        let user = user.or_else(|| server.user.clone()).ok_or_else(|| {
            Reason::InvalidSecret.because(format!(
                "{} has no user. Give its connection a secretRef with the key `username`, or put \
                 `USER@` before the host",
                self.database
            ))
        })?;
        Ok((user, self.secret.get("password").or(server.password.as_ref()).cloned()))
    }

    /// PEM from a key of the Secret, or else from the file that a URL parameter names.
    pub(super) fn pem(
        &self,
        server: &Server,
        key: &str,
        parameter: &str,
    ) -> Result<Option<Vec<u8>>> {
        if let Some(pem) = self.secret.get(key) {
            return Ok(Some(pem.expose().into()));
        }
        let read = |path: &String| {
            std::fs::read(self.folder.join(path)).map_err(|error| {
                Reason::InvalidSpec.because(format!(
                    "cannot read {parameter}={path}: {error}. Mend the path, or put the PEM in \
                     the Secret's key `{key}`"
                ))
            })
        };
        server.parameters.get(parameter).filter(|path| *path != "system").map(read).transpose()
    }
}

pub(crate) fn connect_timeout(server: &Server) -> Duration {
    let seconds = server.parameters.get("connect_timeout").and_then(|text| text.parse().ok());
    Duration::from_secs(seconds.filter(|&seconds| seconds > 0).unwrap_or(10))
}
