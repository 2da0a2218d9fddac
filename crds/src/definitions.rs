//! The CustomResourceDefinitions, as the API server takes them.

use k8s_openapi::apiextensions_apiserver::pkg::apis::apiextensions::v1::{
    CustomResourceDefinition, JSON,
};
use kube::CustomResourceExt;

use crate::{Job, Migration};

/// The definitions of `Migration` and `Job`.
pub fn definitions() -> [CustomResourceDefinition; 2] {
    [Migration::crd(), Job::crd()].map(|mut definition| {
        // Uninstalling the chart must not delete the users' resources.
        let keep = ("helm.sh/resource-policy".to_owned(), "keep".to_owned());
        definition.metadata.annotations = Some([keep].into());
        for version in &mut definition.spec.versions {
            let root = version.schema.as_mut().and_then(|s| s.open_api_v3_schema.as_mut());
            if let Some(status) = root.and_then(|root| root.properties.as_mut()?.get_mut("status"))
            {
                // kstatus would call a resource with no status finished.
                status.default = Some(JSON(serde_json::json!({"observedGeneration": -1})));
                status.nullable = None;
            }
        }
        definition
    })
}
