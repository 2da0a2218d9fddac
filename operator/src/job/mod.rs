//! A Job runs in a driver pod, through a batch Job that replaces the pod if it dies. The
//! driver says how many executor pods it wants beside it.

mod driver;
mod executors;
mod growth;
mod judge;
mod observe;
#[cfg(test)]
mod tests;
mod trust;

use std::time::Duration;

use jiff::Timestamp;
use k8s_openapi::api::batch::v1 as batch;
use kube::ResourceExt;
use lakelift_crds::location::Store;
use lakelift_crds::report::Reason;
use lakelift_crds::status::{JobStatus, Phase};
use lakelift_crds::task::Task;
use lakelift_crds::{Job, JobSpec};

use crate::Settings;
use crate::children::to_delete;
use crate::reconcile::{Context, Parent, Plan};
use crate::verdict::Verdict;
use growth::Sizes;
use observe::Observed;
pub(crate) use trust::CERTIFICATE_ANNOTATION;

/// How often progress is fetched, and the events of a waiting pod. Neither is watched.
const POLL: Duration = Duration::from_secs(2);

impl Parent for Job {
    type Child = batch::Job;
    type Observed = Observed;
    type Status = JobStatus;

    async fn observe(&self, context: &Context) -> kube::Result<Observed> {
        match has_ended(self) {
            true => Ok(Observed::default()),
            false => observe::observe(context, self).await,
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
                let (delete, chores) =
                    (to_delete(&observed.batch_jobs), executors::end_all(observed));
                return Plan { delete, chores, ..Verdict::invalid(problems).into() };
            }
        };
        let sizes = Sizes::of(&task, before.pods.as_ref());
        let mut driver = task.clone();
        driver.resources.memory = sizes.driver;
        let wanted = driver::batch_job(self, &driver, &observed.credentials, settings);
        let (current, outdated): (Vec<_>, Vec<_>) =
            observed.batch_jobs.iter().partition(|found| found.name_any() == wanted.name_any());
        let mut plan = match (current.first(), outdated.is_empty()) {
            (Some(batch_job), _) => follow(self, &task, batch_job, sizes, observed),
            (None, true) if observed.executors.is_empty() => {
                let chores = trust::objects(self, &task, &observed.credentials, settings);
                Plan { create: Some(wanted), chores, ..judge::starting().into() }
            }
            (None, _) => {
                let verdict = Verdict::new(
                    Phase::Pending,
                    "Waiting",
                    "waiting for the outdated pods to stop",
                );
                Plan { chores: executors::end_all(observed), ..verdict.into() }
            }
        };
        plan.delete = to_delete(outdated);
        plan.verdict.progress = plan.verdict.progress.or(before.progress);
        plan.verdict.pods = plan.verdict.pods.or_else(|| sizes.status(&task, 0));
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

/// Follows the batch Job that the spec wants.
fn follow(
    job: &Job,
    task: &Task,
    batch_job: &batch::Job,
    before: Sizes,
    observed: &Observed,
) -> Plan<batch::Job> {
    let mut verdict = judge::judge(batch_job, observed);
    let (sizes, mut chores) = match verdict.phase {
        Phase::Complete => (before, Vec::new()),
        _ => before.after_kills(job, task, observed),
    };
    if sizes.driver > before.driver {
        verdict = Verdict::new(
            Phase::Running,
            Reason::OutOfMemory,
            "the driver starts again with more memory",
        );
    }
    let mut running = 0;
    if verdict.has_ended() {
        chores.extend(executors::end_all(observed));
    } else {
        chores.extend(trust::renewals(observed));
        // A pod that was killed stays until the status has its successor's size.
        if sizes == before {
            chores.extend(executors::tend(job, task, batch_job, sizes.executors, observed));
        }
        running = executors::members(&observed.executors).len();
        if task.resources.max_instances > 0 {
            verdict = executors::held_up(observed, running, verdict);
        }
    }
    Plan { chores, ..Verdict { pods: sizes.status(task, running), ..verdict }.into() }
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
            "spec.storage.url: a folder would vanish with the pod, and no other pod would see it; use s3://, gs:// or az://"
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
