//! A Job runs in a driver pod, through a batch Job that replaces the pod if it dies. The
//! driver says how many executor pods it wants beside it.

mod driver;
mod executors;
mod growth;
mod judge;
mod observe;
mod pod;
mod reach;
mod sessions;
#[cfg(test)]
mod tests;
mod trust;

use std::time::Duration;

use jiff::SignedDuration;
use k8s_openapi::api::batch::v1 as batch;
use kube::ResourceExt;
use lakelift_crds::Job;
use lakelift_crds::report::Reason;
use lakelift_crds::status::{JobStatus, Phase};
use lakelift_crds::task::{Limits, Task};

use crate::Settings;
use crate::children::to_delete;
use crate::halt::{Halt, time_left};
use crate::reconcile::{Context, Parent};
use crate::verdict::Verdict;
use growth::Sizes;
use observe::Observed;
pub(crate) use reach::fits_a_cluster;
use sessions::{Server, Share};
pub(crate) use trust::CERTIFICATE_ANNOTATION;

type Plan = crate::reconcile::Plan<batch::Job>;

/// How often progress is fetched, and the events of a waiting pod. Neither is watched.
const POLL: Duration = Duration::from_secs(2);
/// A Job that has waited long, or is far back in a queue, is looked at less often.
const SLOWEST_POLL: Duration = Duration::from_secs(60);

impl Parent for Job {
    type Child = batch::Job;
    type Observed = Observed;
    type Notes = ();
    type Status = JobStatus;
    const SHAPES_ITS_CHILD: bool = true;

    async fn observe(&self, context: &Context) -> kube::Result<Observed> {
        match has_ended(self) {
            true => Ok(Observed::default()),
            false => observe::observe(context, self).await,
        }
    }

    fn plan(&self, observed: &Observed, settings: &Settings) -> Plan {
        // An ending stands, even after its pods are cleaned away.
        let before = self.fresh_status().and_then(Verdict::read).unwrap_or_default();
        if before.has_ended() {
            return before.into();
        }
        let (task, limits) = match checked(self) {
            Ok(checked) => checked,
            Err(problems) => return stop(observed, Verdict::invalid(problems)),
        };
        let sizes = Sizes::of(&task, before.pods.as_ref());
        let mut plan = advance(self, &task, &limits, sizes, observed, settings);
        if !plan.verdict.has_ended() {
            let left = time_left(limits.deadline, self.fresh_status(), observed.now);
            match Halt::of(self.spec.suspend, limits.deadline, left) {
                Some(halt) => plan = stop(observed, halt.verdict(observed.has_children())),
                None => plan.look_again_within(left),
            }
        }
        let earlier = self.status.as_ref().filter(|_| self.spec.suspend == Some(true));
        plan.verdict.progress =
            plan.verdict.progress.or(before.progress).or(earlier.and_then(|own| own.progress));
        plan.verdict.pods = plan.verdict.pods.or_else(|| sizes.status(&task, 0));
        plan
    }

    fn status_of(overall: JobStatus, (): ()) -> JobStatus {
        overall
    }

    fn current_status(&self) -> Option<&JobStatus> {
        self.status.as_ref()
    }

    fn overall(status: &JobStatus) -> &JobStatus {
        status
    }
}

fn checked(job: &Job) -> Result<(Task, Limits), String> {
    let both = job.spec.check().and_then(|task| Ok((task, job.spec.limits()?)));
    let (task, limits) = both.map_err(|problems| problems.to_string())?;
    fits_a_cluster(&job.spec, &task).map(|()| (task, limits))
}

fn stop(observed: &Observed, verdict: Verdict) -> Plan {
    let (delete, chores) = (to_delete(&observed.batch_jobs), executors::end_all(observed));
    Plan { delete, chores, ..verdict.into() }
}

/// Starts or follows the batch Job that the spec wants, and stops any other.
fn advance(
    job: &Job,
    task: &Task,
    limits: &Limits,
    sizes: Sizes,
    observed: &Observed,
    settings: &Settings,
) -> Plan {
    let mut driver = task.clone();
    driver.resources.memory = sizes.driver;
    let wanted = driver::metadata_of(job, &driver, &observed.credentials).name;
    let (current, outdated): (Vec<_>, Vec<_>) =
        observed.batch_jobs.iter().partition(|found| found.metadata.name == wanted);
    // One that is being deleted was stopped by a `suspend` that has since been lifted.
    let mut plan = match current.first().filter(|own| own.metadata.deletion_timestamp.is_none()) {
        Some(batch_job) => follow(job, task, batch_job, sizes, observed),
        None if !observed.has_children() => start(job, &driver, limits, observed, settings),
        None => {
            let verdict =
                Verdict::new(Phase::Pending, "Waiting", "waiting for the outdated pods to stop");
            Plan { chores: executors::end_all(observed), ..verdict.into() }
        }
    };
    plan.delete = to_delete(outdated);
    let patience = match (&observed.queue.behind, current.first()) {
        (Some((place, _)), _) => POLL * (*place as u32).div_ceil(4),
        (None, Some(batch_job)) if plan.verdict.phase == Phase::Pending => {
            let since = batch_job.creation_timestamp().map_or(observed.now, |time| time.0);
            observed.now.duration_since(since).unsigned_abs() / 10
        }
        _ => POLL,
    };
    plan.again = (!plan.verdict.has_ended()).then_some(patience.clamp(POLL, SLOWEST_POLL));
    plan
}

fn start(
    job: &Job,
    task: &Task,
    limits: &Limits,
    observed: &Observed,
    settings: &Settings,
) -> Plan {
    let admit = |server: Server| server.admit(&observed.queue).map(|share| (server, share));
    let share = match Server::of(&job.spec).map(admit).transpose() {
        Ok(share) => share,
        Err(message) => return Verdict::new(Phase::Pending, "WaitingForSessions", message).into(),
    };
    let (sessions, credentials) =
        (share.as_ref().map(|(_, share)| share.sessions), &observed.credentials);
    Plan {
        create: vec![driver::batch_job(job, task, limits.retries, share, credentials, settings)],
        chores: trust::objects(job, task, credentials, settings),
        ..Verdict { sessions, ..judge::starting() }.into()
    }
}

/// Follows the batch Job that the spec wants.
fn follow(
    job: &Job,
    task: &Task,
    batch_job: &batch::Job,
    before: Sizes,
    observed: &Observed,
) -> Plan {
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
        verdict.sessions = Share::read(&batch_job.metadata).map(|share| share.sessions);
        if let Some((progress, rate)) = verdict.progress.zip(observed.rows_per_second) {
            let left = progress.rows_estimated - progress.rows_read;
            verdict.rows_per_second = Some(rate);
            verdict.time_left =
                (left > 0 && rate > 0).then(|| SignedDuration::from_secs(left / rate));
        }
        running = executors::members(&observed.executors).len();
        if task.resources.max_instances > 0 {
            verdict = executors::held_up(observed, running, verdict);
        }
    }
    Plan { chores, ..Verdict { pods: sizes.status(task, running), ..verdict }.into() }
}

pub(crate) fn has_ended(job: &Job) -> bool {
    job.fresh_status().is_some_and(|status| status.completion_time.is_some())
}
