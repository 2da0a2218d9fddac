//! A Job runs in a driver pod, through a batch Job that replaces the pod if it dies.

mod driver;
mod judge;
mod observe;
#[cfg(test)]
mod tests;

use std::time::Duration;

use jiff::Timestamp;
use k8s_openapi::api::batch::v1 as batch;
use kube::{Client, ResourceExt};
use lakelift_crds::location::Store;
use lakelift_crds::status::{JobStatus, Phase};
use lakelift_crds::task::Task;
use lakelift_crds::{Job, JobSpec};

use crate::Settings;
use crate::children::to_delete;
use crate::reconcile::{Parent, Plan};
use crate::verdict::Verdict;
use observe::Observed;

/// How often progress is fetched, and the events of a waiting pod. Neither is watched.
const POLL: Duration = Duration::from_secs(2);

impl Parent for Job {
    type Child = batch::Job;
    type Observed = Observed;
    type Status = JobStatus;

    async fn observe(&self, client: &Client) -> kube::Result<Observed> {
        match has_ended(self) {
            true => Ok(Observed::default()),
            false => observe::observe(client, self).await,
        }
    }

    fn plan(&self, observed: &Observed, settings: &Settings) -> Plan<batch::Job> {
        // An ending stands, even after its pods are cleaned away.
        let before = verdict(self).unwrap_or_default();
        if before.has_ended() {
            return before.into();
        }
        let checked = self.spec.check().map_err(|problems| problems.to_string());
        let task = match checked.and_then(|task| fits_a_cluster(&self.spec, &task).map(|()| task)) {
            Ok(task) => task,
            Err(problems) => {
                return Plan {
                    delete: to_delete(&observed.batch_jobs),
                    ..Verdict::invalid(problems).into()
                };
            }
        };
        let wanted = driver::batch_job(self, &task, settings);
        let (current, outdated): (Vec<_>, Vec<_>) =
            observed.batch_jobs.iter().partition(|found| found.name_any() == wanted.name_any());
        let mut plan = match (current.first(), outdated.first()) {
            (Some(batch_job), _) => judge::judge(batch_job, observed).into(),
            (None, Some(_)) => {
                Verdict::new(Phase::Pending, "Waiting", "waiting for the outdated driver to stop")
                    .into()
            }
            (None, None) => Plan { create: Some(wanted), ..judge::starting().into() },
        };
        plan.delete = to_delete(outdated);
        plan.verdict.progress = plan.verdict.progress.or(before.progress);
        plan.again = (!plan.verdict.has_ended()).then_some(POLL);
        plan
    }

    fn next_status(&self, _: &Observed, verdict: &Verdict, now: Timestamp) -> JobStatus {
        verdict.status(self.status.as_ref(), self.metadata.generation.unwrap_or(0), now)
    }

    fn current_status(&self) -> Option<&JobStatus> {
        self.status.as_ref()
    }
}

fn verdict(job: &Job) -> Option<Verdict> {
    Verdict::read(job.status.as_ref(), job.metadata.generation)
}

pub(crate) fn has_ended(job: &Job) -> bool {
    verdict(job).is_some_and(|verdict| verdict.has_ended())
}

/// Refuses what works only on a machine with files of its own, or cannot be handed to a pod.
pub(crate) fn fits_a_cluster(spec: &JobSpec, task: &Task) -> Result<(), String> {
    // A pod's annotations end at 256 KiB.
    if serde_json::to_string(spec).is_ok_and(|json| json.len() > 240 << 10) {
        return Err(format!(
            "step `{}` is over 240 KiB; use patterns in `tables`, or several steps",
            task.name
        ));
    }
    if let Store::Folder(_) = task.storage.store {
        return Err(
            "spec.storage.url: a folder would vanish with the pod; use s3://, gs:// or az://"
                .into(),
        );
    }
    if let Some(files) =
        task.files_read().find(|files| matches!(files.location.store, Store::Folder(_)))
    {
        return Err(format!(
            "spec.files: a pod cannot reach the folder of `{}`; use s3://, gs:// or az://",
            files.name
        ));
    }
    match task.connection() {
        Some(connection)
            if connection.database.as_ref().is_some_and(|db| db.server().is_none()) =>
        {
            Err(format!(
                "spec.connections: `{}` is a SQLite file, which a pod cannot reach; use `lakelift run`",
                connection.name
            ))
        }
        _ => Ok(()),
    }
}
