//! Fetches all that a Job's plan needs.

use std::net::SocketAddr;

use k8s_openapi::api::batch::v1 as batch;
use k8s_openapi::api::core::v1::{Event, Pod};
use kube::api::ListParams;
use kube::{Client, ResourceExt};
use lakelift_crds::Job;
use lakelift_crds::driver::PROGRESS_PORT;
use lakelift_crds::report::Progress;

use crate::children::{api, is_owned, labelled};

#[derive(Debug, Default)]
pub(crate) struct Observed {
    pub(super) batch_jobs: Vec<batch::Job>,
    /// Oldest first.
    pub(super) pods: Vec<Pod>,
    /// Warnings about the newest pod while it waits, or about a batch Job that has none. Oldest first.
    pub(super) events: Vec<Event>,
    /// From the newest pod, while it runs.
    pub(super) progress: Option<Progress>,
}

pub(super) fn phase(pod: &Pod) -> &str {
    pod.status.as_ref().and_then(|status| status.phase.as_deref()).unwrap_or("Pending")
}

pub(super) async fn observe(client: &Client, job: &Job) -> kube::Result<Observed> {
    // Batch Jobs first: one that has ended is then never seen with pods from before its end.
    let mut batch_jobs = labelled::<batch::Job>(client, job).await?;
    batch_jobs.retain(|batch_job| is_owned(batch_job, job));
    let mut pods = labelled::<Pod>(client, job).await?;
    pods.sort_by_key(|pod| pod.creation_timestamp());

    let (progress, subject) = match pods.last().map(|pod| (phase(pod), pod)) {
        Some(("Running", pod)) => (progress(pod).await, None),
        Some(("Pending", pod)) => (None, pod.uid()),
        _ => (None, batch_jobs.first().and_then(ResourceExt::uid)),
    };
    let mut events = Vec::new();
    if let Some(uid) = subject {
        let about = ListParams::default().fields(&format!("involvedObject.uid={uid},type=Warning"));
        events = api::<Event>(client, job).list(&about).await?.items;
        events.sort_by_key(|event| event.last_timestamp.clone());
    }
    Ok(Observed { batch_jobs, pods, events, progress })
}

async fn progress(pod: &Pod) -> Option<Progress> {
    let address =
        SocketAddr::new(pod.status.as_ref()?.pod_ip.as_ref()?.parse().ok()?, PROGRESS_PORT);
    let fetched = lakelift_progress::fetch(address).await;
    // A driver that is starting or ending does not answer, and the last figures stand.
    fetched.inspect_err(|error| tracing::debug!(pod = pod.name_any(), %error)).ok()
}
