//! Checks connections, storage and references to Secrets.

use super::{positive, size_within, unique};
use crate::Problems;
use crate::location::Store;
use crate::quantity::{GIB, KIB};
use crate::spec;
use crate::task::{Connection, DEFAULT_SESSIONS, Storage};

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

pub(super) fn storage(storage: &spec::Storage, problems: &mut Problems) -> Option<Storage> {
    let secret = secret(&storage.secret_ref, "spec.storage", problems);
    let store = problems.note("spec.storage.url", storage.url.parse())?;
    if matches!(store, Store::Folder(_)) && !storage.options.is_empty() {
        let message = "a folder takes no options; did you mean a bucket, as in `s3://lake/shop`?";
        problems.add("spec.storage.options", message);
    }
    Some(Storage { store, secret, options: storage.options.clone() })
}

pub(super) fn secret(
    reference: &Option<spec::SecretRef>,
    parent: &str,
    problems: &mut Problems,
) -> Option<String> {
    let name = &reference.as_ref()?.name;
    let is_label = |label: &str| {
        let allowed = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '-';
        !label.is_empty() && label.trim_matches('-') == label && label.chars().all(allowed)
    };
    if name.len() > 253 || !name.split('.').all(is_label) {
        let message =
            format!("`{name}` cannot name a Secret; use lower-case letters, digits, `-` and `.`");
        problems.add(format!("{parent}.secretRef.name"), message);
    }
    Some(name.clone())
}
