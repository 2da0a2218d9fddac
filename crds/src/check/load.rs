//! Checks a `load`.

use std::collections::BTreeSet;
use std::time::Duration;

use super::dump::DEFAULT_STALL_TIMEOUT;
use super::{connection, positive};
use crate::location::Database;
use crate::task::{Connection, Load, Order};
use crate::{Problems, quantity, spec};

const CONCURRENCY: u64 = 256;
const MOST_CONCURRENCY: u64 = 16_384;
/// Cassandra's own limit, of twenty years.
const LONGEST_TTL: Duration = Duration::from_secs(7300 * 24 * 3600);

pub(super) fn check(
    load: &spec::Load,
    connections: &[Connection],
    path: &str,
    problems: &mut Problems,
) -> Option<Load> {
    let field = |name: &str| format!("{path}.{name}");
    let connection =
        connection::named(&load.connection, connections).and_then(|found| match &found.database {
            None | Some(Database::Cassandra(_)) => Ok(found),
            Some(_) => {
                Err(format!("a load writes to `cassandra://`, which `{}` is not", found.name))
            }
        });
    let connection = problems.note(&field("connection"), connection);
    let (keyspace, table) = match load.table.split_once('.') {
        Some((keyspace, table)) => (Some(keyspace), table),
        None => (None, load.table.as_str()),
    };
    let is_name = |name: &str| {
        !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
    };
    let server = connection.and_then(|own| own.database.as_ref()?.server());
    if !keyspace.into_iter().chain([table]).all(is_name) {
        problems.add(field("table"), "write `KEYSPACE.TABLE`, each of letters, digits and `_`");
    } else if keyspace.is_none() && server.is_some_and(|server| server.database.is_empty()) {
        problems.add(field("table"), format!("name the keyspace too, as `shop.{table}`"));
    }
    let cluster_by: Vec<_> = load.cluster_by.iter().map(|text| Order::from(&**text)).collect();
    let columns = load.key.iter().chain(cluster_by.iter().map(|order| &order.column));
    if load.key.is_empty() && !cluster_by.is_empty() {
        problems.add(field("key"), "with clusterBy, give the partition key too");
    } else if columns.clone().collect::<BTreeSet<_>>().len() < columns.count() {
        problems.add(field("key"), "name each column once, over key and clusterBy");
    }
    let ttl = load.ttl.as_deref().map(|text| match quantity::window(text)? {
        ttl if ttl.as_secs() > 0 && ttl <= LONGEST_TTL => Ok(ttl),
        _ => Err(format!("`{text}` is out of range; give from 1s to 7300d")),
    });
    let ttl = ttl.and_then(|ttl| problems.note(&field("ttl"), ttl));
    let concurrency = positive(load.concurrency, &field("concurrency"), problems);
    if concurrency > Some(MOST_CONCURRENCY) {
        problems.add(field("concurrency"), format!("give at most {MOST_CONCURRENCY}"));
    }
    let stall_timeout = load.stall_timeout.as_deref().map(quantity::duration);
    let stall_timeout = stall_timeout.and_then(|time| problems.note(&field("stallTimeout"), time));
    Some(Load {
        from: load.from.as_str().into(),
        connection: connection?.clone(),
        keyspace: keyspace.map(Into::into),
        table: table.into(),
        key: load.key.clone(),
        cluster_by,
        ttl,
        consistency: load.consistency.unwrap_or_default(),
        concurrency: concurrency.unwrap_or(CONCURRENCY) as usize,
        stall_timeout: stall_timeout.unwrap_or(DEFAULT_STALL_TIMEOUT),
    })
}

/// Without what only says how hard the servers are pressed.
pub(super) fn defining(load: &Option<spec::Load>) -> Option<spec::Load> {
    Some(spec::Load { concurrency: None, stall_timeout: None, ..load.clone()? })
}
