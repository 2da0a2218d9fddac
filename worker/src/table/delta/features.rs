//! Which of Delta's table features we read and write. Any other is refused by name.

use std::collections::BTreeSet;

use deltalake_core::DeltaTableError;
use lakelift_crds::report::Failure;
use serde_json::{Value, json};

use super::{Place, Replayed};
use crate::Result;

const NO_ZONE: &str = "timestampNtz";
const READ: [&str; 7] = [
    "columnMapping",
    "deletionVectors",
    NO_ZONE,
    "typeWidening",
    "typeWidening-preview",
    "v2Checkpoint",
    "vacuumProtocolCheck",
];
/// These ask nothing of a writer that leaves them alone.
const WRITTEN: [&str; 4] = ["deletionVectors", NO_ZONE, "v2Checkpoint", "vacuumProtocolCheck"];
/// The features that a writer version stands for, and the text that shows each to be in use.
const OLDER: [(u64, &str, &[&str]); 7] = [
    (2, "appendOnly", &[r#""delta.appendOnly":"true""#]),
    (2, "invariants", &["delta.invariants", r#"\"nullable\":false"#]),
    (3, "checkConstraints", &[r#""delta.constraints."#]),
    (4, "changeDataFeed", &[r#""delta.enableChangeDataFeed":"true""#]),
    (4, "generatedColumns", &["delta.generationExpression"]),
    (5, "columnMapping", &["delta.columnMapping.physicalName"]),
    (6, "identityColumns", &["delta.identity."]),
];

fn listed<'a>(protocol: &'a Value, side: &str) -> BTreeSet<&'a str> {
    protocol[side].as_array().into_iter().flatten().filter_map(Value::as_str).collect()
}

fn of_writers(protocol: &Value) -> BTreeSet<&str> {
    match protocol["minWriterVersion"].as_u64().unwrap_or(0) {
        7.. => listed(protocol, "writerFeatures"),
        version => OLDER.iter().filter(|own| own.0 <= version).map(|own| own.1).collect(),
    }
}

/// Says whether files know the columns by other names.
pub(super) fn check_reading(place: &Place, table: &Replayed) -> Result<bool> {
    let refuse = |feature: &str| {
        let feature = format!("the Delta feature `{feature}`");
        Err(place.unsupported(&feature, "Drop the feature, or read a copy without it"))
    };
    if let Some(feature) = listed(&table.protocol, "readerFeatures").difference(&READ.into()).next()
    {
        return refuse(feature);
    }
    let mode = table.metadata["configuration"]["delta.columnMapping.mode"].as_str();
    match mode.map(str::to_lowercase).as_deref() {
        None | Some("none") => Ok(false),
        Some("name") => Ok(true),
        Some(other) => refuse(&format!("columnMapping by {other}")),
    }
}

pub(super) fn check_writing(place: &Place, table: &Replayed) -> Result<()> {
    let metadata = table.metadata.to_string().to_lowercase();
    let is_in_the_way = |feature: &&str| match OLDER.iter().find(|own| own.1 == *feature) {
        Some((.., signs)) => signs.iter().any(|sign| metadata.contains(&sign.to_lowercase())),
        None => !WRITTEN.contains(feature),
    };
    match of_writers(&table.protocol).into_iter().find(is_in_the_way) {
        Some(feature) => Err(place.unsupported(
            &format!("the Delta feature `{feature}`"),
            "It can read the table, but not write to it. Switch the feature off",
        )),
        None => Ok(()),
    }
}

/// The library refuses some features before we see them.
pub(super) fn explain(place: &Place, error: DeltaTableError) -> Failure {
    let text = error.to_string();
    match text.to_lowercase().contains("unsupported") || text.contains("not supported") {
        true => place.unsupported(&format!("a Delta feature ({text})"), "Read a copy without it"),
        false => place.unreadable(error),
    }
}

/// The protocol that a table needs for these columns, if it has another.
pub(super) fn protocol_for(columns: &str, old: Option<&Value>) -> Option<Value> {
    let needs_no_zone = columns.contains(r#"ype":"timestamp_ntz""#);
    let oldest = json!({"minReaderVersion": 1, "minWriterVersion": 2});
    if !needs_no_zone {
        return old.is_none().then_some(oldest);
    }
    let old = old.unwrap_or(&oldest);
    let (mut readers, mut writers) = (listed(old, "readerFeatures"), of_writers(old));
    readers.extend(writers.get("columnMapping"));
    writers.insert(NO_ZONE);
    readers.insert(NO_ZONE).then(|| {
        json!({"minReaderVersion": 3, "minWriterVersion": 7, "readerFeatures": readers, "writerFeatures": writers})
    })
}
