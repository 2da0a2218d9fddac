//! Which files of an incremental entry a dataset has read, and as what types.

use std::collections::BTreeMap;

use arrow_schema::Fields;
use lakelift_crds::report::Reason;
use lakelift_crds::task;
use serde::{Deserialize, Serialize};

use super::listing::{Listing, lasting_name};
use crate::ledger::FORMAT;
use crate::storage::Storage;
use crate::table::schema;
use crate::{Context, Result, internal};

/// It is stored as JSON in zstd. A released format is never changed, only added to.
#[derive(Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Seen {
    format_version: u32,
    /// Those of CSV and JSON, so that each run does not guess anew.
    columns: Option<String>,
    /// Each file's size, by its name.
    files: BTreeMap<String, u64>,
}

impl Seen {
    pub(crate) async fn load(storage: &Storage, path: &str) -> Result<Self> {
        let bytes = storage.read(path).await?.unwrap_or_default();
        let json = zstd::decode_all(&bytes[..]).unwrap_or_default();
        serde_json::from_slice(&json).map_err(|_| {
            Reason::LedgerUnreadable.because(format!(
                "{}, the list of files that have been read, is missing or damaged. Restore it, or \
                 run once with output.mode: replace",
                storage.url(path)
            ))
        })
    }

    pub(crate) async fn store(&self, storage: &Storage, path: &str) -> Result<()> {
        let json = serde_json::to_vec(self).map_err(internal)?;
        let bytes = zstd::encode_all(&json[..], 0).map_err(internal)?;
        storage.create(path, bytes.into()).await.map(drop)
    }

    /// Leaves only the new files in a listing, and counts those as seen.
    pub(super) fn sift(
        &mut self,
        listing: &mut Listing,
        spec: &task::Files,
        context: &Context,
    ) -> Result<()> {
        self.format_version = FORMAT;
        let mut changed = Vec::new();
        listing.retain(|file| {
            let name = lasting_name(spec, file);
            let before = self.files.insert(name.clone(), file.size);
            changed.extend(before.filter(|&size| size != file.size).map(|_| name));
            before != Some(file.size)
        })?;
        if let Some(name) = changed.first() {
            let (entry, count) = (&spec.name, changed.len());
            context.meter.warn(format!(
                "files `{entry}`: {name} has another size than when it was read, so all of it is \
                 read again ({count} such in all)"
            ));
        }
        Ok(())
    }

    pub(super) fn columns(&self) -> Result<Fields> {
        self.columns.as_deref().map_or(Ok(Fields::empty()), schema::from_text)
    }

    pub(super) fn remember(&mut self, fields: &Fields) -> Result<()> {
        self.columns = Some(schema::to_text(&schema::held(fields)?)?);
        Ok(())
    }
}
