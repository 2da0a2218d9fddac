//! Secrets and ConfigMaps as files.

use std::collections::BTreeMap;
use std::fs;
use std::io::{self, Write};
use std::os::fd::IntoRawFd;
use std::path::Path;

use lakelift_crds::report::{Failure, Reason};
use lakelift_worker::ConfigMap;

/// The names and contents of the files in a folder itself.
pub(crate) fn files_in(folder: &Path) -> io::Result<Vec<(String, Vec<u8>)>> {
    let mut files = Vec::new();
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        // The kubelet keeps folders of its own beside the keys.
        if entry.path().is_file() {
            files.push((entry.file_name().to_string_lossy().into(), fs::read(entry.path())?));
        }
    }
    Ok(files)
}

/// Points Kerberos's library at the `krb5.conf` of these, which it takes only from the environment.
/// Call it before any thread starts.
#[allow(unsafe_code)]
pub(crate) fn configure_kerberos(config_maps: &BTreeMap<String, ConfigMap>) -> Result<(), Failure> {
    let mut paths = Vec::new();
    for text in config_maps.values().filter_map(|own| own.get("krb5.conf")) {
        // It has no name, and stays open for as long as the process lives.
        let file = tempfile::tempfile()
            .and_then(|mut file| file.write_all(text.as_bytes()).map(|()| file));
        let file = file.map_err(|error| {
            Reason::InvalidSpec.because(format!(
                "cannot store krb5.conf: {error}. Set TMPDIR to a folder that can be written to"
            ))
        })?;
        paths.push(format!("/dev/fd/{}", file.into_raw_fd()));
    }
    if !paths.is_empty() {
        // SAFETY: the callers have no other thread that could read the environment.
        unsafe { std::env::set_var("KRB5_CONFIG", paths.join(":")) }
    }
    Ok(())
}
