//! The values of one Secret, and of one ConfigMap.

use std::collections::BTreeMap;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use lakelift_crds::location::Sensitive;
use serde::{Deserialize, Serialize};

/// The one key whose value is no text. It is held in base64, as an environment variable has it.
const KEYTAB: &str = "KEYTAB";

/// A Secret's keys and values. `Debug` shows no value.
#[derive(Clone, Debug, Default)]
pub struct Secret(BTreeMap<String, Sensitive>);

impl Secret {
    /// A name or key as part of an environment variable's name: `ca.crt` is `CA_CRT`.
    pub fn variable(name: &str) -> String {
        name.replace(|c: char| !c.is_ascii_alphanumeric(), "_").to_ascii_uppercase()
    }

    /// Adds a value unless the key has one. A line end after it, as `echo` leaves, is dropped.
    pub fn add(&mut self, key: &str, value: &str) {
        let value = value.trim_end_matches(['\r', '\n']);
        self.0.entry(Self::variable(key)).or_insert_with(|| Sensitive::new(value));
    }

    /// As `add`, for a file's contents.
    pub fn add_bytes(&mut self, key: &str, value: &[u8]) {
        match Self::variable(key) == KEYTAB {
            true => self.add(key, &STANDARD.encode(value)),
            false => self.add(key, &String::from_utf8_lossy(value)),
        }
    }

    /// Empty if it is not base64.
    pub(crate) fn keytab(&self) -> Option<Vec<u8>> {
        let text = self.get(KEYTAB)?.expose().replace(char::is_whitespace, "");
        Some(STANDARD.decode(text).unwrap_or_default())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn get(&self, key: &str) -> Option<&Sensitive> {
        self.0.get(&Self::variable(key))
    }

    /// Each key, spelt as by `variable`, with its value.
    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().map(|(key, value)| (key.as_str(), value.expose()))
    }
}

/// A ConfigMap's keys and values.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct ConfigMap(BTreeMap<String, String>);

impl ConfigMap {
    /// From the names and contents of files.
    pub fn from_files(files: Vec<(String, Vec<u8>)>) -> Self {
        Self(files.into_iter().map(|(name, bytes)| (name, text_of(&bytes))).collect())
    }

    pub fn get(&self, key: &str) -> Option<&str> {
        self.0.get(key).map(|text| text.trim_start_matches('\u{feff}'))
    }

    pub(crate) fn keys(&self) -> impl Iterator<Item = &str> {
        self.0.keys().map(String::as_str)
    }
}

/// UTF-8, unless a byte-order mark says UTF-16.
pub(crate) fn text_of(file: &[u8]) -> String {
    encoding_rs::UTF_8.decode(file).0.into_owned()
}
