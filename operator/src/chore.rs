//! Changes to the objects that surround a child.

use k8s_openapi::api::core::v1::{Event, Pod, Secret};
use k8s_openapi::api::networking::v1::NetworkPolicy;
use kube::api::{DeleteParams, Patch, PatchParams, PostParams};
use kube::{Api, Client, ResourceExt};
use serde::Serialize;
use serde_json::json;

use crate::children::{Object, api};
use crate::job::CERTIFICATE_ANNOTATION;
use crate::reconcile::unless_gone;

/// Time for an executor that has no work in hand to end its sessions.
const GRACE_SECONDS: u32 = 5;

/// Doing one twice is harmless, because each object's name follows from its purpose.
#[derive(Debug)]
pub(crate) enum Chore {
    Secret(Box<Secret>),
    Policy(Box<NetworkPolicy>),
    Event(Box<Event>),
    StartPod(Box<Pod>),
    EndPod(String),
    Certify { pod: String, certificate: String },
}

impl Chore {
    pub(crate) async fn apply(
        &self,
        client: &Client,
        beside: &impl ResourceExt,
    ) -> kube::Result<()> {
        let pods = api::<Pod>(client, beside);
        match self {
            Self::Secret(secret) => create_once(api(client, beside), &**secret).await,
            Self::Policy(policy) => create_once(api(client, beside), &**policy).await,
            Self::Event(event) => create_once(api(client, beside), &**event).await,
            Self::StartPod(pod) => create_once(pods, pod)
                .await
                .inspect(|()| tracing::info!(name = pod.name_any(), "started an executor")),
            Self::EndPod(name) => {
                let soon = DeleteParams::default().grace_period(GRACE_SECONDS);
                unless_gone(pods.delete(name, &soon).await.map(drop))
            }
            Self::Certify { pod, certificate } => {
                let patch = Patch::Merge(
                    json!({"metadata": {"annotations": {CERTIFICATE_ANNOTATION: certificate}}}),
                );
                unless_gone(pods.patch(pod, &PatchParams::default(), &patch).await.map(drop))
            }
        }
    }
}

pub(crate) async fn create_once<K: Object + Serialize>(
    api: Api<K>,
    object: &K,
) -> kube::Result<()> {
    match api.create(&PostParams::default(), object).await {
        Err(kube::Error::Api(status)) if status.code == 409 => Ok(()),
        created => created
            .map(|_| tracing::debug!(kind = %K::kind(&()), name = object.name_any(), "created")),
    }
}
