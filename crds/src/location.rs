//! The URLs of databases, stores and catalogs, taken apart.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;

use percent_encoding::percent_decode_str;
use url::{Host, Url};

use crate::did_you_mean;

/// Text that must not be shown. `Debug` masks it, and there is no `Display`.
#[derive(Clone, PartialEq, Eq)]
pub struct Sensitive(String);

impl Sensitive {
    pub fn new(text: impl Into<String>) -> Self {
        Self(text.into())
    }

    pub fn expose(&self) -> &str {
        &self.0
    }
}

impl fmt::Debug for Sensitive {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("***")
    }
}

/// Where a database is. `Display` leaves out the user, the password and the parameters.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Database {
    Postgres(Server),
    /// MariaDB too.
    Mysql(Server),
    /// The database's name is that of its service.
    Oracle(Server),
    /// ScyllaDB too. The host may be several, with commas between them, and the keyspace empty.
    Cassandra(Server),
    /// The file's path as it was written.
    Sqlite(String),
}

/// A database on a network.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Server {
    pub host: String,
    pub port: u16,
    pub database: String,
    pub user: Option<String>,
    pub password: Option<Sensitive>,
    pub ssl_mode: SslMode,
    /// The other parameters, each one known to the database's source.
    pub parameters: BTreeMap<String, String>,
}

/// How much TLS a connection demands, with libpq's names and meanings.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum SslMode {
    Disable,
    Allow,
    Prefer,
    Require,
    VerifyCa,
    VerifyFull,
}

const SSL_MODES: [(&str, SslMode); 6] = [
    ("disable", SslMode::Disable),
    ("allow", SslMode::Allow),
    ("prefer", SslMode::Prefer),
    ("require", SslMode::Require),
    ("verify-ca", SslMode::VerifyCa),
    ("verify-full", SslMode::VerifyFull),
];

const SERVER_PARAMETERS: [&str; 7] =
    ["sslmode", "sslrootcert", "sslcert", "sslkey", "connect_timeout", "user", "password"];
const POSTGRES_PARAMETERS: [&str; 3] = ["application_name", "channel_binding", "options"];

const ESCAPE_ADVICE: &str =
    "put the password in the Secret, or percent-encode its `#`, `/`, `?`, `@` and `%`";

// No message quotes the URL or a part of it that a broken password could have spilt into.
impl FromStr for Database {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        let (scheme, rest) = text.split_once(':').unwrap_or(("", text));
        match scheme.to_lowercase().as_str() {
            "postgres" | "postgresql" => {
                Server::of_database(text, 5432, &POSTGRES_PARAMETERS).map(Self::Postgres)
            }
            "mysql" | "mariadb" => Server::of_database(text, 3306, &[]).map(Self::Mysql),
            "oracle" => Server::of_database(text, 1521, &[]).map(Self::Oracle),
            "cassandra" => Server::parse(text, 9042, &["datacenter"]).map(Self::Cassandra),
            "sqlite" => match rest.strip_prefix("//").unwrap_or(rest) {
                "" => Err("the URL names no file; write it as `sqlite:shop.db`".into()),
                path => Ok(Self::Sqlite(path.into())),
            },
            "jdbc" => Err("this is a JDBC URL; leave out `jdbc:`".into()),
            _ => Err(
                "a database URL starts with `postgres://`, `mysql://`, `oracle://`, `cassandra://` or \
                 `sqlite:`"
                    .into(),
            ),
        }
    }
}

impl Server {
    fn of_database(text: &str, port: u16, own_parameters: &[&str]) -> Result<Self, String> {
        let server = Self::parse(text, port, own_parameters)?;
        if server.database.is_empty() {
            return Err("the URL names no database; end it with `/NAME`".into());
        }
        Ok(server)
    }

    fn parse(text: &str, default_port: u16, own_parameters: &[&str]) -> Result<Self, String> {
        let url = Url::parse(text)
            .map_err(|error| format!("the URL does not parse ({error}); {ESCAPE_ADVICE}"))?;
        let pairs = url.query().unwrap_or("").split('&').filter(|pair| !pair.is_empty());
        let pairs: Vec<_> = pairs.map(|pair| pair.split_once('=').unwrap_or((pair, ""))).collect();
        if url.fragment().is_some()
            || url.path().contains('@')
            || url.path().len() <= 1 && url.query().is_some_and(|query| query.contains('@'))
            || pairs.iter().any(|(name, _)| name.contains('@'))
        {
            return Err(format!("the URL has a stray `#` or `@`; {ESCAPE_ADVICE}"));
        }
        let mut parameters = BTreeMap::new();
        for (name, value) in pairs {
            let known = SERVER_PARAMETERS.iter().chain(own_parameters).copied();
            if !known.clone().any(|known| known == name) {
                let hint = did_you_mean(name, known);
                return Err(format!("there is no URL parameter `{name}`; {hint}"));
            }
            parameters.insert(name.to_owned(), decode(value)?);
        }
        if parameters.get("connect_timeout").is_some_and(|text| text.parse::<u32>().is_err()) {
            return Err("`connect_timeout` is a whole number of seconds".into());
        }
        let ssl_mode = match parameters.remove("sslmode") {
            None => SslMode::Prefer,
            Some(given) => {
                SSL_MODES.iter().find(|(name, _)| *name == given).map(|m| m.1).ok_or(format!(
                    "there is no sslmode `{given}`; {}",
                    did_you_mean(&given, SSL_MODES.map(|(name, _)| name))
                ))?
            }
        };
        let host = match url.host() {
            Some(Host::Ipv6(address)) => address.to_string(),
            Some(host) => host.to_string().to_lowercase(),
            None => return Err("the URL names no host".into()),
        };
        let database = decode(url.path().trim_start_matches('/'))?;
        let user = Some(decode(url.username())?).filter(|user| !user.is_empty());
        let password = url.password().map(decode).transpose()?;
        Ok(Self {
            host,
            port: url.port().unwrap_or(default_port),
            database,
            user: parameters.remove("user").or(user),
            password: parameters.remove("password").or(password).map(Sensitive),
            ssl_mode,
            parameters,
        })
    }

    /// The host and port, as a URL spells them.
    pub fn address(&self) -> String {
        match self.host.contains(':') {
            true => format!("[{}]:{}", self.host, self.port),
            false => format!("{}:{}", self.host, self.port),
        }
    }
}

fn decode(text: &str) -> Result<String, String> {
    let decoded = percent_decode_str(text).decode_utf8();
    decoded.map(Into::into).map_err(|_| format!("the URL has a bad `%` escape; {ESCAPE_ADVICE}"))
}

impl Database {
    /// The server, unless the database is a file.
    pub fn server(&self) -> Option<&Server> {
        match self {
            Self::Postgres(server)
            | Self::Mysql(server)
            | Self::Oracle(server)
            | Self::Cassandra(server) => Some(server),
            Self::Sqlite(_) => None,
        }
    }
}

// Part of a step's identity: a change here would run every stored dump again.
impl fmt::Display for Database {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (scheme, server) = match self {
            Self::Postgres(server) => ("postgres", server),
            Self::Mysql(server) => ("mysql", server),
            Self::Oracle(server) => ("oracle", server),
            Self::Cassandra(server) => ("cassandra", server),
            Self::Sqlite(path) => return write!(f, "sqlite:{path}"),
        };
        write!(f, "{scheme}://{}/{}", server.address(), server.database)
    }
}

/// Where files are kept.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Store {
    /// A folder's path as it was written.
    Folder(String),
    Bucket {
        cloud: Cloud,
        bucket: String,
        /// With no slash at either end. May be empty.
        prefix: String,
    },
    Hdfs {
        /// `HOST:PORT` or a nameservice. Empty for `fs.defaultFS`.
        name_node: String,
        /// As a bucket's.
        prefix: String,
    },
}

impl Store {
    /// Whether the same credentials and settings can open both.
    pub(crate) fn is_like(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Bucket { cloud, .. }, Self::Bucket { cloud: other, .. }) => cloud == other,
            _ => std::mem::discriminant(self) == std::mem::discriminant(other),
        }
    }

    /// The folder's path, or the prefix.
    pub fn path_mut(&mut self) -> &mut String {
        let (Self::Folder(path)
        | Self::Bucket { prefix: path, .. }
        | Self::Hdfs { prefix: path, .. }) = self;
        path
    }

    fn hdfs(rest: &str) -> Result<Self, String> {
        let (name_node, prefix) = rest.split_once('/').unwrap_or((rest, ""));
        if name_node.contains(['@', ',', '?', '#'])
            || Url::parse(&format!("hdfs://{name_node}/")).is_err()
        {
            return Err("write `hdfs://HOST:PORT/PATH` or `hdfs://NAMESERVICE/PATH`; a user goes \
                        in `secretRef`, and a nameservice's hosts in `configMapRef`"
                .into());
        }
        Ok(Self::Hdfs { name_node: name_node.into(), prefix: plain(prefix)? })
    }
}

fn plain(prefix: &str) -> Result<String, String> {
    let prefix = prefix.trim_matches('/');
    let bad = |name: &str| matches!(name, "" | "." | "..") || name.contains(char::is_control);
    if !prefix.is_empty() && prefix.split('/').any(bad) {
        return Err(format!("`{prefix}` has an empty, `.` or `..` folder; spell it plainly"));
    }
    Ok(prefix.into())
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cloud {
    S3,
    Gcs,
    Azure,
}

const CLOUDS: [(&str, Cloud); 3] = [("s3", Cloud::S3), ("gs", Cloud::Gcs), ("az", Cloud::Azure)];

impl FromStr for Store {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        let (scheme, rest) = text.split_once("://").unwrap_or(("", text));
        if rest.is_empty() {
            return Err("name a folder, or a bucket as in `s3://lake/shop`".into());
        }
        let scheme = scheme.to_lowercase();
        let cloud = match scheme.as_str() {
            "" if rest.starts_with("hdfs:") => {
                return Err("a URL on HDFS starts with `hdfs://`".into());
            }
            "" => match CLOUDS.iter().find(|(name, _)| rest.starts_with(&format!("{name}:"))) {
                Some((name, _)) => return Err(format!("a bucket's URL starts with `{name}://`")),
                None => return Ok(Self::Folder(rest.into())),
            },
            "file" if rest.starts_with('/') => return decode(rest).map(Self::Folder),
            "file" => return Err("write `file:///absolute/path`, or a plain path".into()),
            "hdfs" => return Self::hdfs(rest),
            "s3a" | "s3n" => Cloud::S3,
            other => CLOUDS.iter().find(|(name, _)| *name == other).map(|found| found.1).ok_or(
                "a storage URL is a plain path, or starts with `s3://`, `gs://`, `az://`, `hdfs://` \
                 or `file://`; a server's own address goes in `options.endpoint`",
            )?,
        };
        let (bucket, prefix) = rest.split_once('/').unwrap_or((rest, ""));
        let in_name = |c: char| c.is_ascii_alphanumeric() || "-._".contains(c);
        if bucket.is_empty() || !bucket.chars().all(in_name) {
            return Err(
                "a bucket's name has letters, digits, `-`, `.` and `_`; credentials go in \
                        `secretRef`, and a server's address in `options.endpoint`"
                    .into(),
            );
        }
        Ok(Self::Bucket { cloud, bucket: bucket.into(), prefix: plain(prefix)? })
    }
}

impl fmt::Display for Store {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Folder(path) => f.write_str(path),
            Self::Hdfs { name_node, prefix } if prefix.is_empty() => {
                write!(f, "hdfs://{name_node}")
            }
            Self::Hdfs { name_node, prefix } => write!(f, "hdfs://{name_node}/{prefix}"),
            Self::Bucket { cloud, bucket, prefix } => {
                let scheme = CLOUDS.iter().find(|found| found.1 == *cloud).map_or("", |c| c.0);
                f.write_str(format!("{scheme}://{bucket}/{prefix}").trim_end_matches('/'))
            }
        }
    }
}

/// Where a catalog is.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Metastore {
    /// Each server's `HOST:PORT`, in the order in which they are tried.
    Hive(Vec<String>),
    /// With the id of another account than the caller's.
    Glue(Option<String>),
}

impl FromStr for Metastore {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        const PORT: u16 = 9083;
        let server = |text: &str| {
            let url = Url::parse(text.trim()).ok().filter(|url| url.scheme() == "thrift")?;
            let is_bare = url.username().is_empty()
                && url.password().is_none()
                && url.path().len() <= 1
                && url.query().is_none();
            is_bare.then_some(format!("{}:{}", url.host_str()?, url.port().unwrap_or(PORT)))
        };
        match text.trim().strip_prefix("glue://").map(|id| id.trim_end_matches('/')) {
            Some("") => Ok(Self::Glue(None)),
            Some(id) if id.len() == 12 && id.bytes().all(|byte| byte.is_ascii_digit()) => {
                Ok(Self::Glue(Some(id.into())))
            }
            Some(_) => Err("write `glue://`, or `glue://` and an account's twelve digits; the \
                            region goes in `options.region`"
                .into()),
            None => text.split(',').map(server).collect::<Option<_>>().map(Self::Hive).ok_or(
                "write `thrift://HOST:PORT` for a Hive metastore, or `glue://`; the database goes \
                 in `database`"
                    .into(),
            ),
        }
    }
}

impl fmt::Display for Metastore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Hive(servers) => write!(f, "thrift://{}", servers.join(",thrift://")),
            Self::Glue(account) => write!(f, "glue://{}", account.as_deref().unwrap_or_default()),
        }
    }
}
