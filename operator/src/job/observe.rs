//! Fetches all that a Job's plan needs.

use std::net::SocketAddr;
use std::time::SystemTime;

use jiff::{SignedDuration, Timestamp};
use k8s_openapi::api::batch::v1 as batch;
use k8s_openapi::api::core::v1::{Event, Pod};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use kube::api::ListParams;
use kube::{Client, ResourceExt};
use lakelift_crds::Job;
use lakelift_crds::driver::{Needs, PORT, Standing};
use lakelift_crds::report::Progress;
use lakelift_rpc::{Credentials, Identity};

use super::executors::members;
use super::sessions::{Queue, Server};
use crate::children::{api, is_owned, labelled};
use crate::reconcile::Context;

const STARTING: SignedDuration = SignedDuration::from_secs(60);

#[derive(Debug, Default)]
pub(crate) struct Observed {
    pub(super) batch_jobs: Vec<batch::Job>,
    /// Those of drivers, oldest first.
    pub(super) pods: Vec<Pod>,
    pub(super) executors: Vec<Pod>,
    /// Warnings about the newest driver while it waits, or about a batch Job that has none. Oldest first.
    pub(super) events: Vec<Event>,
    /// And about the first executor that waits.
    pub(super) executor_events: Vec<Event>,
    /// From the newest driver, while it answers.
    pub(super) progress: Option<Progress>,
    pub(super) rows_per_second: Option<i64>,
    pub(super) needs: Needs,
    /// Of a dump that is about to start.
    pub(super) queue: Queue,
    pub(super) now: Timestamp,
    /// Why it does not answer, if it has had time to start.
    pub(super) silence: Option<String>,
    /// The Job's, as they are now.
    pub(super) credentials: Credentials,
}

impl Observed {
    pub(super) fn has_children(&self) -> bool {
        !self.batch_jobs.is_empty()
            || !self.executors.is_empty()
            || !self.pods.iter().all(has_ended)
    }
}

pub(super) fn phase(pod: &Pod) -> &str {
    pod.status.as_ref().and_then(|status| status.phase.as_deref()).unwrap_or("Pending")
}

pub(super) fn has_ended(pod: &Pod) -> bool {
    matches!(phase(pod), "Succeeded" | "Failed")
}

pub(super) fn address(pod: &Pod) -> Option<SocketAddr> {
    Some(SocketAddr::new(pod.status.as_ref()?.pod_ip.as_ref()?.parse().ok()?, PORT))
}

pub(super) async fn observe(context: &Context, job: &Job) -> kube::Result<Observed> {
    let Context { client, authority, .. } = context;
    let credentials = authority.credentials(&job.uid().unwrap_or_default(), SystemTime::now());
    let credentials = credentials.map_err(|error| kube::Error::Service(error.into()))?;
    // Batch Jobs first: one that has ended is then never seen with pods from before its end.
    let mut batch_jobs = labelled::<batch::Job>(client, job).await?;
    batch_jobs.retain(|batch_job| is_owned(batch_job, job));
    let mut pods = labelled::<Pod>(client, job).await?;
    pods.sort_by_key(|pod| pod.creation_timestamp());
    let (executors, pods): (Vec<_>, Vec<_>) = pods.into_iter().partition(|pod| is_owned(pod, job));

    let (now, mut silence) = (Timestamp::now(), None);
    let (answer, subject) = match pods.last().map(|pod| (phase(pod), pod)) {
        Some(("Running", pod)) => {
            let answer = poll(pod, &executors, &credentials).await;
            // A driver that is starting or ending does not answer, and the last figures stand.
            let is_old = |time: Time| now.duration_since(time.0) > STARTING;
            let is_old = pod.creation_timestamp().is_some_and(is_old);
            silence = answer.as_ref().err().filter(|_| is_old).cloned();
            (answer.ok(), None)
        }
        Some(("Pending", pod)) => (None, pod.uid()),
        _ => (None, batch_jobs.first().and_then(ResourceExt::uid)),
    };
    let events = warnings(client, job, subject).await?;
    let waiting = executors.iter().find(|pod| phase(pod) == "Pending");
    let executor_events = warnings(client, job, waiting.and_then(ResourceExt::uid)).await?;
    let mut observed = Observed {
        batch_jobs,
        pods,
        executors,
        events,
        executor_events,
        progress: answer.as_ref().map(|answer| answer.progress),
        rows_per_second: answer.as_ref().map(|answer| answer.rows_per_second),
        needs: answer.unwrap_or_default().needs,
        queue: Queue::default(),
        now,
        silence,
        credentials,
    };
    let is_to_start = !observed.has_children() && job.spec.suspend != Some(true);
    if let Some(server) = Server::of(&job.spec).filter(|_| is_to_start) {
        observed.queue = server.queue(context, job).await?;
    }
    Ok(observed)
}

async fn warnings(client: &Client, job: &Job, uid: Option<String>) -> kube::Result<Vec<Event>> {
    let Some(uid) = uid else { return Ok(Vec::new()) };
    let about = ListParams::default().fields(&format!("involvedObject.uid={uid},type=Warning"));
    let mut events = api::<Event>(client, job).list(&about).await?.items;
    events.sort_by_key(|event| event.last_timestamp.clone());
    Ok(events)
}

async fn poll(
    driver: &Pod,
    executors: &[Pod],
    credentials: &Credentials,
) -> Result<Standing, String> {
    let (address, identity) =
        (address(driver).ok_or("it has no address")?, Identity::Given(credentials.clone()));
    lakelift_rpc::driver::poll(address, &identity, members(executors))
        .await
        .map_err(|error| error.to_string())
}
