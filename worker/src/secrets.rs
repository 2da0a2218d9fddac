//! The values of one Secret.

use std::collections::BTreeMap;

use lakelift_crds::location::Sensitive;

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
