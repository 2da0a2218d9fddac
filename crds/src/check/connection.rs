//! Checks connections, storage and references to Secrets and ConfigMaps.

use super::{positive, size_within, unique};
use crate::location::Store;
use crate::quantity::{GIB, KIB};
use crate::task::{Connection, DEFAULT_SESSIONS, Storage, Thrift};
use crate::{Problems, did_you_mean, spec};

const MOST_CONNECTIONS: usize = 32;
const MOST_SESSIONS: u64 = 1024;

pub(super) fn connections(all: &[spec::Connection], problems: &mut Problems) -> Vec<Connection> {
    if all.len() > MOST_CONNECTIONS {
        problems.add("spec.connections", format!("give at most {MOST_CONNECTIONS} connections"));
    }
    unique("spec.connections", all.iter().map(|connection| connection.name.as_str()), problems);
    let check = |(index, one)| connection(one, &format!("spec.connections[{index}]"), problems);
    all.iter().enumerate().map(check).collect()
}

fn connection(connection: &spec::Connection, path: &str, problems: &mut Problems) -> Connection {
    let field = |name: &str| format!("{path}.{name}");
    if !(1..=63).contains(&connection.name.chars().count()) {
        problems.add(field("name"), "give a name of 1 to 63 characters");
    }
    if connection.url.is_none() && connection.secret_ref.is_none() {
        problems.add(path, "give `url`, or a `secretRef` whose Secret has the key `uri`");
    }
    let sessions =
        positive(connection.max_sessions.map(i64::from), &field("maxSessions"), problems);
    if sessions > Some(MOST_SESSIONS) {
        problems.add(field("maxSessions"), format!("give at most {MOST_SESSIONS} sessions"));
    }
    let bytes = connection.max_bytes_per_second.as_ref();
    let bytes = bytes.map(|rate| size_within(rate, KIB..=1024 * GIB));
    Connection {
        name: connection.name.clone(),
        database: connection.url.as_ref().and_then(|url| problems.note(&field("url"), url.parse())),
        secret: secret(&connection.secret_ref, path, problems),
        max_sessions: sessions.map_or(DEFAULT_SESSIONS, |sessions| sessions as usize),
        max_rows_per_second: positive(
            connection.max_rows_per_second,
            &field("maxRowsPerSecond"),
            problems,
        ),
        max_bytes_per_second: bytes
            .and_then(|rate| problems.note(&field("maxBytesPerSecond"), rate)),
    }
}

pub(super) fn named<'a>(name: &str, all: &'a [Connection]) -> Result<&'a Connection, String> {
    all.iter().find(|known| known.name == name).ok_or_else(|| {
        let hint = did_you_mean(name, all.iter().map(|known| &*known.name));
        format!("spec.connections has no `{name}`; {hint}")
    })
}

pub(super) fn storage(storage: &spec::Storage, problems: &mut Problems) -> Option<Storage> {
    let secret = secret(&storage.secret_ref, "spec.storage", problems);
    let store = problems.note("spec.storage.url", storage.url.parse())?;
    if matches!(store, Store::Folder(_)) && !storage.options.is_empty() {
        let message = "a folder takes no options; did you mean a bucket, as in `s3://lake/shop`?";
        problems.add("spec.storage.options", message);
    }
    let config_map = hadoop(&storage.config_map_ref, Some(&store), "spec.storage", problems);
    Some(Storage { store, secret, config_map, options: storage.options.clone() })
}

/// The ConfigMap with a store's settings.
pub(super) fn hadoop(
    reference: &Option<spec::ConfigMapRef>,
    store: Option<&Store>,
    parent: &str,
    problems: &mut Problems,
) -> Option<String> {
    let name = config_map(reference, parent, problems)?;
    if store.is_some_and(|store| !matches!(store, Store::Hdfs { .. })) {
        problems.add(format!("{parent}.configMapRef"), "it applies only with `hdfs://`");
    }
    Some(name)
}

pub(super) fn thrift(
    thrift: &Option<spec::Thrift>,
    parent: &str,
    problems: &mut Problems,
) -> Option<Thrift> {
    let spec::Thrift { file, config_map_ref, name, protocol } = thrift.clone()?;
    let config_map = config_map(&config_map_ref, &format!("{parent}.thrift"), problems);
    Some(Thrift { file, config_map, name, protocol: protocol.unwrap_or_default() })
}

fn config_map(
    reference: &Option<spec::ConfigMapRef>,
    parent: &str,
    problems: &mut Problems,
) -> Option<String> {
    let name = &reference.as_ref()?.name;
    problems.note(&format!("{parent}.configMapRef.name"), object_name(name, "ConfigMap"));
    Some(name.clone())
}

pub(super) fn secret(
    reference: &Option<spec::SecretRef>,
    parent: &str,
    problems: &mut Problems,
) -> Option<String> {
    let name = &reference.as_ref()?.name;
    problems.note(&format!("{parent}.secretRef.name"), object_name(name, "Secret"));
    Some(name.clone())
}

fn object_name(name: &str, kind: &str) -> Result<(), String> {
    let is_label = |label: &str| {
        let allowed = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '-';
        !label.is_empty() && label.trim_matches('-') == label && label.chars().all(allowed)
    };
    if name.len() > 253 || !name.split('.').all(is_label) {
        return Err(format!(
            "`{name}` cannot name a {kind}; use lower-case letters, digits, `-` and `.`"
        ));
    }
    Ok(())
}
