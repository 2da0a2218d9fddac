//! ConfigMaps outside a cluster: ConfigMap documents first, then folders beside the manifest.

use std::collections::BTreeMap;

use lakelift_worker::ConfigMap;
use serde::Deserialize;

use super::Metadata;
use super::document::Document;
use crate::failure::Located;
use crate::mounts::files_in;

#[derive(Deserialize)]
struct ConfigMapDocument {
    metadata: Metadata,
    #[serde(default)]
    data: ConfigMap,
}

/// One that is nowhere is left out. Only a step that needs it fails.
pub(super) fn find<'a>(
    names: impl Iterator<Item = &'a str>,
    documents: &[Document],
    folder: &std::path::Path,
) -> Result<BTreeMap<String, ConfigMap>, Located> {
    let mut found = BTreeMap::new();
    for name in names {
        let is_named = |own: &&Document| {
            own.text("kind") == "ConfigMap" && own.value["metadata"]["name"] == name
        };
        if let Some(document) = documents.iter().rfind(is_named) {
            let ConfigMapDocument { metadata, data } = document.parse()?;
            found.insert(metadata.name, data);
        } else if let Ok(files) = files_in(&folder.join(name)) {
            found.insert(name.into(), ConfigMap::from_files(files));
        }
    }
    Ok(found)
}
