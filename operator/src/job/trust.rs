//! Keeps a Job's pods to themselves: their TLS credentials, and their NetworkPolicy.
//!
//! The key is in a Secret that never changes. The certificate is public and short-lived, and
//! reaches a pod through an annotation, so the operator needs no right to change a Secret.

use k8s_openapi::api::core::v1::Secret;
use k8s_openapi::api::networking::v1::*;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::LabelSelector;
use k8s_openapi::apimachinery::pkg::util::intstr::IntOrString;
use kube::ResourceExt;
use kube::api::ObjectMeta;
use lakelift_crds::Job;
use lakelift_crds::driver::{AUTHORITY_FILE, KEY_FILE, PORT};
use lakelift_crds::task::Task;
use lakelift_rpc::Credentials;

use super::observe::{Observed, has_ended};
use crate::Settings;
use crate::children::{OWNER_LABEL, metadata};
use crate::chore::Chore;

pub(crate) const CERTIFICATE_ANNOTATION: &str = "lakelift.dev/certificate";

/// That of the Secret and of the policy.
pub(super) fn metadata_of(job: &Job, task: &Task, credentials: &Credentials) -> ObjectMeta {
    metadata(job, &job.name_any(), &task.name, &credentials.authority)
}

/// What must be there before a pod starts.
pub(super) fn objects(
    job: &Job,
    task: &Task,
    credentials: &Credentials,
    settings: &Settings,
) -> Vec<Chore> {
    let metadata = metadata_of(job, task, credentials);
    let entry = |(path, content): (&str, &String)| {
        (path.rsplit('/').next().unwrap_or(path).into(), content.clone())
    };
    let secret = Secret {
        metadata: metadata.clone(),
        string_data: Some(
            [(AUTHORITY_FILE, &credentials.authority), (KEY_FILE, &credentials.key)]
                .map(entry)
                .into(),
        ),
        immutable: Some(true),
        ..Default::default()
    };
    let policy = NetworkPolicy { metadata, spec: Some(policy(job, settings)) };
    vec![Chore::Secret(secret.into()), Chore::Policy(policy.into())]
}

fn policy(job: &Job, settings: &Settings) -> NetworkPolicySpec {
    let with = |labels: &[(&str, &str)]| {
        let match_labels =
            Some(labels.iter().map(|&(key, value)| (key.into(), value.into())).collect());
        Some(LabelSelector { match_labels, match_expressions: None })
    };
    let own = with(&[(OWNER_LABEL, &job.uid().unwrap_or_default())]);
    let operator = NetworkPolicyPeer {
        namespace_selector: with(&[("kubernetes.io/metadata.name", &settings.namespace)]),
        pod_selector: with(&[
            ("app.kubernetes.io/name", "lakelift"),
            ("app.kubernetes.io/instance", &settings.instance),
        ]),
        ip_block: None,
    };
    let port =
        NetworkPolicyPort { port: Some(IntOrString::Int(PORT.into())), ..Default::default() };
    let from =
        vec![NetworkPolicyPeer { pod_selector: own.clone(), ..Default::default() }, operator];
    NetworkPolicySpec {
        pod_selector: own,
        policy_types: Some(vec!["Ingress".into()]),
        ingress: Some(vec![NetworkPolicyIngressRule { from: Some(from), ports: Some(vec![port]) }]),
        egress: None,
    }
}

pub(super) fn renewals(observed: &Observed) -> impl Iterator<Item = Chore> {
    let certificate = &observed.credentials.certificate;
    let live = observed.pods.iter().chain(&observed.executors).filter(|pod| !has_ended(pod));
    live.filter(move |pod| pod.annotations().get(CERTIFICATE_ANNOTATION) != Some(certificate))
        .map(|pod| Chore::Certify { pod: pod.name_any(), certificate: certificate.clone() })
}
