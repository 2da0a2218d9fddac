//! How children are named and marked, and how they are found again.

use std::collections::BTreeMap;
use std::fmt::Debug;

use k8s_openapi::NamespaceResourceScope;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use kube::api::{ListParams, ObjectMeta};
use kube::{Api, Client, Resource, ResourceExt};
use lakelift_crds::digest;
use serde::Serialize;
use serde::de::DeserializeOwned;

/// Selects all that the operator made, so that it watches nothing else.
pub(crate) const MANAGED: &str = "app.kubernetes.io/managed-by=lakelift-operator";
/// The uid of the Migration or Job that an object works for. A name could overflow a label.
pub(crate) const OWNER_LABEL: &str = "lakelift.dev/owner-uid";
pub(crate) const STEP_LABEL: &str = "lakelift.dev/step";
/// The run that a Job and its pods work for, as `lakelift history` names it.
pub(crate) const RUN_LABEL: &str = "lakelift.dev/run-id";
pub(crate) const JOB_NAME_ANNOTATION: &str = "lakelift.dev/job";

/// A namespaced kind that can be read from the API server.
pub(crate) trait Object:
    Resource<DynamicType = (), Scope = NamespaceResourceScope> + Clone + Debug + DeserializeOwned
{
}
impl<
    K: Resource<DynamicType = (), Scope = NamespaceResourceScope> + Clone + Debug + DeserializeOwned,
> Object for K
{
}

pub(crate) fn api<K: Object>(client: &Client, beside: &impl ResourceExt) -> Api<K> {
    Api::namespaced(client.clone(), &beside.namespace().unwrap_or_default())
}

/// A child's metadata. Its name follows from its owner and its content, so making it twice fails
/// harmlessly, and an edit or a re-created owner gives a new one.
pub(crate) fn metadata(
    owner: &impl Object,
    stem: &str,
    step: &str,
    content: &impl Serialize,
) -> ObjectMeta {
    let mut reference = owner.controller_owner_ref(&());
    reference.iter_mut().for_each(|reference| reference.block_owner_deletion = Some(true));
    ObjectMeta {
        name: Some(name(owner, stem, content)),
        namespace: owner.namespace(),
        labels: Some(labels(owner, step)),
        owner_references: reference.map(|reference| vec![reference]),
        ..ObjectMeta::default()
    }
}

pub(crate) fn name(owner: &impl Object, stem: &str, content: &impl Serialize) -> String {
    // A batch Job's name becomes a label's value, and the start of its pods' names.
    const LONGEST_STEM: usize = 46;
    let stem: String = stem.replace(['_', '.'], "-").chars().take(LONGEST_STEM).collect();
    format!("{}-{}", stem.trim_end_matches('-'), &digest(&(owner.uid(), content))[..10])
}

/// Each slot and each edit begins a run.
pub(crate) fn run_id(of: &impl Object, slot: &Option<Time>) -> String {
    digest(&(of.uid(), of.meta().generation, slot))[..8].into()
}

fn labels(owner: &impl Object, step: &str) -> BTreeMap<String, String> {
    let uid = owner.uid().unwrap_or_default();
    let own = [(OWNER_LABEL, uid.as_str()), (STEP_LABEL, step.trim_end_matches(['_', '-']))];
    MANAGED
        .split_once('=')
        .into_iter()
        .chain(own)
        .map(|(key, value)| (key.into(), value.into()))
        .collect()
}

/// Asks the API server, not a cache, so that a child made a moment ago is seen.
pub(crate) async fn labelled<K: Object>(
    client: &Client,
    owner: &impl ResourceExt,
) -> kube::Result<Vec<K>> {
    let selector = format!("{OWNER_LABEL}={}", owner.uid().unwrap_or_default());
    Ok(api(client, owner).list(&ListParams::default().labels(&selector)).await?.items)
}

/// A label can be copied into a user's own resource, so the owner reference decides.
pub(crate) fn is_owned(child: &impl ResourceExt, owner: &impl ResourceExt) -> bool {
    let references = child.owner_references().iter();
    references
        .filter(|reference| reference.controller == Some(true))
        .any(|r| Some(&r.uid) == owner.meta().uid.as_ref())
}

/// The names of the unwanted children that are not on their way out already.
pub(crate) fn to_delete<'a, K: ResourceExt + 'a>(
    unwanted: impl IntoIterator<Item = &'a K>,
) -> Vec<String> {
    unwanted
        .into_iter()
        .filter(|child| child.meta().deletion_timestamp.is_none())
        .map(K::name_any)
        .collect()
}
