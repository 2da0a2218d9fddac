//! One budget of sessions for each database server, among the Jobs of a namespace.
//!
//! A Job's share is written on its batch Job and pods, and counts for as long as any of them
//! lives. So the budget is whatever the API server lists, and outlasts the operator.

use std::collections::BTreeMap;

use k8s_openapi::api::batch::v1 as batch;
use k8s_openapi::api::core::v1::Pod;
use kube::ResourceExt;
use kube::api::{ListParams, ObjectMeta};
use kube::core::PartialObjectMeta;
use lakelift_crds::quantity::Quantity;
use lakelift_crds::task::{Connection, DEFAULT_SESSIONS};
use lakelift_crds::{Job, JobSpec, digest, location::Database};
use tokio::sync::OwnedMutexGuard;

use super::{has_ended, judge};
use crate::children::{JOB_NAME_ANNOTATION, OWNER_LABEL, api};
use crate::reconcile::{Context, Parent};

const SERVER_LABEL: &str = "lakelift.dev/server";
/// As `2/4`: the Job's share, and its `maxSessions`.
const SHARE_ANNOTATION: &str = "lakelift.dev/sessions";
/// One to hold the snapshot, and one to lend to an executor.
const LEAST_SHARE: usize = 2;
const MOST_NAMED: usize = 5;

/// The server that a Job dumps, and the most sessions that its connection allows there.
pub(super) struct Server {
    name: String,
    most: usize,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Share {
    pub(super) sessions: usize,
    of: usize,
}

/// Where a Job that has no share stands.
#[derive(Debug, Default)]
pub(super) struct Queue {
    /// How many wait before it, and the last of them.
    pub(super) behind: Option<(usize, String)>,
    /// The `maxSessions` of those that wait after it.
    pub(super) followers: Vec<usize>,
    /// By the name of their Job.
    pub(super) holders: Vec<(String, Share)>,
    _admission: Option<OwnedMutexGuard<()>>,
}

impl Server {
    /// The operator cannot read a `uri` in a Secret, so the Secret's name stands for the server.
    pub(super) fn of(spec: &JobSpec) -> Option<Self> {
        let name = &spec.step.dump.as_ref()?.connection;
        let connection = spec.connections.iter().find(|own| own.name == *name)?;
        let name = match &connection.url {
            Some(url) => {
                let database = url.parse::<Database>().ok()?;
                let server = database.server()?;
                format!("{}:{}", server.host.to_lowercase().trim_end_matches('.'), server.port)
            }
            None => format!("the server in Secret {}", connection.secret_ref.as_ref()?.name),
        };
        Some(Self {
            name,
            most: connection.max_sessions.map_or(DEFAULT_SESSIONS, |most| most.max(1) as usize),
        })
    }

    fn label(&self) -> String {
        digest(&self.name)[..32].into()
    }

    /// Marks a batch Job, or its pods.
    pub(super) fn mark(&self, share: Share, metadata: &mut ObjectMeta) {
        metadata.labels.get_or_insert_default().insert(SERVER_LABEL.into(), self.label());
        let share = format!("{}/{}", share.sessions, share.of);
        metadata.annotations.get_or_insert_default().insert(SHARE_ANNOTATION.into(), share);
    }

    /// Asks the API server only for the Job whose turn it is.
    pub(super) async fn queue(&self, context: &Context, job: &Job) -> kube::Result<Queue> {
        let cached = context.jobs.state();
        let mut queue = self.place(job, cached.iter().filter_map(|other| other.0.as_ref().ok()));
        if queue.behind.is_some() {
            return Ok(queue);
        }
        queue._admission = Some(context.admission.clone().lock_owned().await);
        let (client, same) = (
            &context.client,
            ListParams::default().labels(&format!("{SERVER_LABEL}={}", self.label())),
        );
        // Batch Jobs first, because one that is gone makes no more pods.
        let batch_jobs = api::<batch::Job>(client, job)
            .list(&same.clone().fields("status.successful=0"))
            .await?;
        let live = same.fields("status.phase!=Succeeded,status.phase!=Failed");
        let pods = api::<PartialObjectMeta<Pod>>(client, job).list(&live).await?;
        let batch_jobs = batch_jobs.iter().filter(|own| judge::ending(own, "Failed").is_none());
        let marks = batch_jobs.map(|own| &own.metadata).chain(pods.iter().map(|pod| &pod.metadata));
        let holder = |mark: &ObjectMeta| {
            let (uid, name) = (
                mark.labels.as_ref()?.get(OWNER_LABEL)?,
                mark.annotations.as_ref()?.get(JOB_NAME_ANNOTATION)?,
            );
            Some((uid.clone(), (name.clone(), Share::read(mark)?)))
        };
        queue.holders =
            marks.filter_map(holder).collect::<BTreeMap<_, _>>().into_values().collect();
        Ok(queue)
    }

    /// The oldest Job goes first.
    pub(super) fn place<'a>(&self, job: &Job, all: impl Iterator<Item = &'a Job>) -> Queue {
        let waits = |other: &&Job| {
            other.metadata.namespace == job.metadata.namespace
                && other.metadata.name != job.metadata.name
                && other.metadata.deletion_timestamp.is_none()
                && other.spec.suspend != Some(true)
                && other.fresh_status().is_none_or(|status| status.sessions.is_none())
                && !has_ended(other)
        };
        let order = |job: &Job| (job.creation_timestamp(), job.name_any());
        let rival = |other: &Job| {
            Some((order(other), Self::of(&other.spec).filter(|own| own.name == self.name)?.most))
        };
        let mut before: Vec<_> = all.filter(waits).filter_map(rival).collect();
        before.sort_unstable();
        let after = before.split_off(before.partition_point(|(other, _)| *other < order(job)));
        Queue {
            behind: before.last().map(|((_, name), _)| (before.len(), name.clone())),
            followers: after.into_iter().map(|(_, most)| most).collect(),
            ..Queue::default()
        }
    }

    /// The Job's share, or else for whom it waits. The least `maxSessions` of those at work holds.
    pub(super) fn admit(&self, queue: &Queue) -> Result<Share, String> {
        let waiting = format!("waiting for sessions on {}", self.name);
        if let Some((_, name)) = &queue.behind {
            return Err(format!("{waiting}, behind Job {name}"));
        }
        let shares = queue.holders.iter().map(|(_, share)| share);
        let most = shares.clone().map(|share| share.of).fold(self.most, usize::min);
        let (free, least) =
            (most.saturating_sub(shares.map(|share| share.sessions).sum()), LEAST_SHARE.min(most));
        if free < least {
            let named = queue.holders.iter().take(MOST_NAMED);
            let named: Vec<_> =
                named.map(|(name, share)| format!("Job {name} has {}", share.sessions)).collect();
            return Err(format!("{waiting}: {most} are allowed, and {}", named.join(", ")));
        }
        let sharers = 1 + queue.followers.iter().take_while(|&&other| other >= most).count();
        Ok(Share { sessions: free.div_ceil(sharers.min(free / least)), of: self.most })
    }
}

impl Share {
    pub(super) fn read(metadata: &ObjectMeta) -> Option<Self> {
        let (sessions, of) =
            metadata.annotations.as_ref()?.get(SHARE_ANNOTATION)?.split_once('/')?;
        let number = |text: &str| text.parse::<u16>().ok().map(usize::from);
        Some(Self { sessions: number(sessions)?, of: number(of)? })
    }

    /// Holds a spec to this share. Rate limits are shared as the sessions are.
    pub(super) fn limit(self, spec: &mut JobSpec, checked: &Connection) {
        let part = |rate: u64, least| {
            ((u128::from(rate) * self.sessions as u128 / self.of as u128) as i64).max(least)
        };
        for connection in spec.connections.iter_mut().filter(|own| own.name == checked.name) {
            connection.max_sessions = Some(self.sessions as i32);
            connection.max_rows_per_second = checked.max_rows_per_second.map(|rate| part(rate, 1));
            connection.max_bytes_per_second =
                checked.max_bytes_per_second.map(|rate| Quantity::Number(part(rate, 1024)));
        }
    }
}
