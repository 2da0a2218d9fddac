//! A Migration runs its steps as Jobs, each once those that it reads are complete.

mod calendar;
mod run;
mod steps;
#[cfg(test)]
mod tests;

use jiff::Timestamp;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use kube::ResourceExt;
use kube::core::DeserializeGuard;
use lakelift_crds::status::{JobStatus, MigrationStatus, Phase};
use lakelift_crds::task::Limits;
use lakelift_crds::{Job, Migration};

use crate::Settings;
use crate::children::{is_owned, labelled, to_delete};
use crate::events::Turn;
use crate::halt::{Halt, time_left};
use crate::job::has_ended;
use crate::reconcile::{Context, Parent};
use crate::verdict::Verdict;
use steps::Steps;

/// Its notes are the status, less the part that the verdict decides.
type Plan = crate::reconcile::Plan<Job, MigrationStatus>;

pub(crate) struct Observed {
    jobs: Vec<Job>,
    now: Timestamp,
}

impl Parent for Migration {
    type Child = Job;
    type Observed = Observed;
    type Notes = MigrationStatus;
    type Status = MigrationStatus;
    const SHAPES_ITS_CHILD: bool = false;

    async fn observe(&self, context: &Context) -> kube::Result<Observed> {
        let jobs = labelled::<DeserializeGuard<Job>>(&context.client, self).await?.into_iter();
        let jobs = jobs.filter_map(|job| job.0.ok()).filter(|job| is_owned(job, self)).collect();
        Ok(Observed { jobs, now: Timestamp::now() })
    }

    fn plan(&self, observed: &Observed, _: &Settings) -> Plan {
        let before = self.status.clone().unwrap_or_default();
        let limits = self.spec.limits().map_err(|problems| problems.to_string());
        match Steps::of(self, &before, &observed.jobs).and_then(|steps| Ok((steps, limits?))) {
            Ok((steps, limits)) => {
                let mut plan = follow(self, &steps, &limits, &before, observed);
                calendar::keep(&mut plan, self, limits.timetable.as_ref(), observed.now);
                plan
            }
            Err(problems) => Plan {
                delete: to_delete(observed.jobs.iter().filter(|job| !has_ended(job))),
                notes: MigrationStatus { step: None, steps: Vec::new(), ..before },
                ..Verdict::invalid(problems).into()
            },
        }
    }

    fn status_of(overall: JobStatus, notes: MigrationStatus) -> MigrationStatus {
        let failure =
            overall.completion_time.clone().filter(|_| overall.phase == Some(Phase::Failed));
        MigrationStatus { overall, last_failure_time: failure.or(notes.last_failure_time), ..notes }
    }

    fn current_status(&self) -> Option<&MigrationStatus> {
        self.status.as_ref()
    }

    fn overall(status: &MigrationStatus) -> &JobStatus {
        &status.overall
    }
}

/// The plan for the present run, whatever the schedule has next.
fn follow(
    migration: &Migration,
    steps: &Steps<'_>,
    limits: &Limits,
    before: &MigrationStatus,
    Observed { jobs, now }: &Observed,
) -> Plan {
    let has_never_run = jobs.is_empty()
        && before.last_schedule_time.is_none()
        && before.last_success_time.is_none();
    let waits = has_never_run && limits.timetable.as_ref().is_some_and(|own| !own.immediate);
    let (mut plan, step) = match waits {
        true => (Verdict::new(Phase::Scheduled, "Scheduled", "it has not run yet").into(), None),
        false => run::advance(steps),
    };
    let left = time_left(limits.deadline, migration.fresh_status(), *now)
        .filter(|_| !plan.verdict.is_at_rest());
    let unfinished = || jobs.iter().filter(|job| !has_ended(job));
    match Halt::of(migration.spec.suspend, limits.deadline, left) {
        Some(halt) => {
            let verdict = halt.verdict(unfinished().next().is_some());
            let verdict = Verdict { progress: before.overall.progress, ..verdict };
            plan = Plan { delete: to_delete(unfinished()), ..verdict.into() };
        }
        None => {
            let outdated = steps.earlier.iter().filter(|job| !has_ended(job));
            plan.delete = to_delete(outdated.copied());
            let stopped = |name| {
                Turn::normal(
                    "Outdated",
                    format!("Job {name} is stopped, because the spec has changed"),
                )
            };
            plan.turns.extend(plan.delete.iter().map(stopped));
            plan.again = left;
        }
    }
    plan.delete.extend(to_delete(steps.beyond_history(limits.history)));
    plan.notes = MigrationStatus {
        step,
        steps: steps.all.iter().map(steps::Step::status).collect(),
        last_success_time: steps.completion_time().map(Time).or(before.last_success_time.clone()),
        ..before.clone()
    };
    for step in steps.all.iter().filter(|step| step.is_news(before)) {
        if let Some(verdict) = step.verdict.as_ref().filter(|own| own.phase == Phase::Complete) {
            let message = format!(
                "step `{}` (Job {}): {}",
                step.name(),
                step.job.name_any(),
                verdict.message
            );
            plan.turns.push(Turn::normal("StepComplete", message));
        }
    }
    plan
}
