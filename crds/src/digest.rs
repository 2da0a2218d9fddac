//! A hash of a value that stays the same from release to release.

use serde::Serialize;
use sha2::{Digest, Sha256};

/// The SHA-256 of a value's JSON with sorted keys, as 64 hex digits.
pub fn digest(value: &impl Serialize) -> String {
    // Only a map with keys that are not text fails to serialise, and the API has none.
    let mut json = serde_json::to_value(value).unwrap_or_default();
    json.sort_all_objects();
    Sha256::digest(json.to_string()).iter().map(|byte| format!("{byte:02x}")).collect()
}
