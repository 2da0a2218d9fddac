//! Which files of an incremental entry a dataset has read, and as what types.

use std::collections::BTreeMap;

use arrow_schema::Fields;
use lakelift_crds::location::Store;
use lakelift_crds::report::Reason;
use serde::{Deserialize, Serialize};

use super::listing::{Listing, Located};
use crate::ledger::FORMAT;
use crate::storage::Storage;
use crate::table::schema;
use crate::{Meter, Result, internal};

/// It is stored as JSON in zstd. A released format is never changed, only added to.
#[derive(Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Seen {
    format_version: u32,
    /// Those inside the files and those that are folders, so that no run guesses them anew.
    columns: Option<(String, String)>,
    /// The columns of text that have had no value yet, and so no type of their own.
    pub(super) blank: Vec<String>,
    /// Each file's size and its tag or time, by its path below the url.
    files: BTreeMap<String, (u64, String)>,
    /// Whether reading a file again would double its rows.
    #[serde(skip)]
    pub(crate) is_appended: bool,
}

impl Seen {
    pub(crate) async fn load(storage: &Storage, path: &str) -> Result<Self> {
        let bytes = storage.read(path).await?.unwrap_or_default();
        let json = zstd::decode_all(&bytes[..]).unwrap_or_default();
        serde_json::from_slice(&json).map_err(|_| {
            Reason::LedgerUnreadable.because(format!(
                "{}, the list of files that have been read, is missing or damaged. Restore it, or \
                 move the step's folder away to read them all anew",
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
        Located { spec, location, .. }: &Located,
        meter: &Meter,
    ) -> Result<()> {
        self.format_version = FORMAT;
        let (mut is_new, mut changed, entry) = (Vec::new(), Vec::new(), &spec.name);
        for (file, name) in listing.files.iter().zip(listing.names()) {
            // A folder's own tags change when it is only mounted elsewhere.
            let tag = file.e_tag.clone().filter(|_| !matches!(location.store, Store::Folder(_)));
            let now = (file.size, tag.unwrap_or_else(|| file.last_modified.to_rfc3339()));
            is_new.push(match self.files.insert(name.into(), now.clone()) {
                None | Some((0, _)) => file.size > 0,
                Some(before) if before == now => false,
                Some((size, _)) if self.is_appended && size != file.size => {
                    return Err(Reason::InputUnreadable.because(format!(
                        "files `{entry}`: {name} has changed since its rows were appended. Put it \
                         back, and give new rows a file of their own"
                    )));
                }
                Some(_) => {
                    changed.push(name);
                    !self.is_appended
                }
            });
        }
        if let [name, others @ ..] = &changed[..] {
            let fate =
                if self.is_appended { "Its size is the same, so it is not" } else { "It is" };
            meter.warn(format!(
                "files `{entry}`: {name} was written again since it was read, as were {} more. \
                 {fate} read again",
                others.len()
            ));
        }
        listing.retain(is_new)
    }

    /// The columns inside the files, and those that are folders.
    pub(super) fn columns(&self) -> Result<Option<(Fields, Fields)>> {
        let Some((inside, folders)) = &self.columns else { return Ok(None) };
        Ok(Some((schema::from_text(inside)?, schema::from_text(folders)?)))
    }

    /// Columns that no table could hold are looked for in the files each time.
    pub(super) fn remember(&mut self, inside: &Fields, folders: &Fields) {
        let text = |fields| schema::held(fields).and_then(|held| schema::to_text(&held)).ok();
        self.columns = text(inside).zip(text(folders));
    }
}
