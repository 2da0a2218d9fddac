//! What this process holds, as Linux reports it. Elsewhere it is nothing.

use std::fs;

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Usage {
    pub(crate) memory: u64,
    pub(crate) spill: u64,
}

impl Usage {
    pub(crate) fn now() -> Self {
        Self { memory: resident().unwrap_or(0), spill: spilled().unwrap_or(0) }
    }
}

fn resident() -> Option<u64> {
    let status = fs::read_to_string("/proc/self/status").ok()?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:"))?;
    Some(line.split_whitespace().next()?.parse::<u64>().ok()? * 1024)
}

/// Buckets are open files with no name, and the engine keeps its own in a folder named for it.
fn spilled() -> Option<u64> {
    let scratch = std::env::temp_dir();
    let size = |entry: std::io::Result<fs::DirEntry>| {
        // Standard output may be a temporary file too.
        let link = entry
            .ok()
            .filter(|entry| !matches!(entry.file_name().to_str(), Some("0" | "1" | "2")))?
            .path();
        let target = fs::read_link(&link).ok()?;
        let name = target.strip_prefix(&scratch).ok()?.to_str()?;
        let is_spill = name.ends_with(" (deleted)") || name.starts_with("datafusion-");
        is_spill.then(|| Some((target.clone(), fs::metadata(&link).ok()?.len())))?
    };
    let files: std::collections::HashMap<_, _> =
        fs::read_dir("/proc/self/fd").ok()?.filter_map(size).collect();
    Some(files.values().sum())
}
