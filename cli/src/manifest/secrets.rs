//! Secrets outside a cluster: Secret documents first, then the environment.

use std::collections::BTreeMap;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use lakelift_crds::report::{Failure, Reason};
use lakelift_worker::Secret;
use serde::Deserialize;

use super::Metadata;
use super::document::Document;
use crate::failure::Located;

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct SecretDocument {
    metadata: Metadata,
    #[serde(default)]
    string_data: BTreeMap<String, String>,
    #[serde(default)]
    data: BTreeMap<String, String>,
}

pub(super) fn from_documents(documents: &[Document]) -> Result<BTreeMap<String, Secret>, Located> {
    let mut secrets = BTreeMap::new();
    for document in documents.iter().filter(|document| document.text("kind") == "Secret") {
        let SecretDocument { metadata, string_data, data } = document.parse()?;
        let mut secret = Secret::default();
        string_data.iter().for_each(|(key, value)| secret.add(key, value));
        for (key, encoded) in data {
            let value =
                STANDARD.decode(encoded.replace(char::is_whitespace, "")).map_err(|_| {
                    document.fault(
                        &format!("data.{key}"),
                        "this is not base64; plain text goes in `stringData`",
                    )
                })?;
            secret.add_bytes(&key, &value);
        }
        secrets.insert(metadata.name, secret);
    }
    Ok(secrets)
}

pub(crate) fn resolve(name: &str, document: Option<&Secret>) -> Result<Secret, Failure> {
    let mut secret = document.cloned().unwrap_or_default();
    let prefix = format!("LAKELIFT_SECRET_{}_", Secret::variable(name));
    for (variable, value) in std::env::vars_os() {
        if let Some(key) = variable.to_string_lossy().strip_prefix(&prefix) {
            secret.add(key, &value.to_string_lossy());
        }
    }
    if secret.is_empty() {
        return Err(Reason::InvalidSecret.because(format!(
            "there is no Secret `{name}`. Give a file that holds it after the manifest, or set \
             {prefix}<KEY> for each of its keys"
        )));
    }
    Ok(secret)
}
