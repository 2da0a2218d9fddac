//! The Job that each step should have, matched with the Jobs that there are.

use std::cmp::Reverse;

use jiff::Timestamp;
use kube::ResourceExt;
use lakelift_crds::status::{MigrationStatus, Phase, StepStatus};
use lakelift_crds::{Job, Migration};

use crate::children::{RUN_LABEL, metadata, run_id};
use crate::job::{fits_a_cluster, has_ended};
use crate::reconcile::Parent;
use crate::verdict::Verdict;

/// The generation of the Migration that a Job was made for.
const GENERATION_ANNOTATION: &str = "lakelift.dev/generation";

pub(super) struct Steps<'a> {
    /// Each after those that it reads.
    pub(super) all: Vec<Step>,
    /// The Jobs that are no step's present one, newest first.
    pub(super) earlier: Vec<&'a Job>,
}

pub(super) struct Step {
    pub(super) job: Job,
    pub(super) needs: Vec<String>,
    /// What the Job says, if it exists.
    pub(super) verdict: Option<Verdict>,
    completion_time: Option<Timestamp>,
}

impl Step {
    pub(super) fn name(&self) -> &str {
        &self.job.spec.step.name
    }

    pub(super) fn phase(&self) -> Phase {
        self.verdict.as_ref().map_or(Phase::Pending, |verdict| verdict.phase)
    }

    pub(super) fn status(&self) -> StepStatus {
        StepStatus {
            name: self.name().into(),
            phase: self.phase(),
            job: self.verdict.is_some().then(|| self.job.name_any()),
            progress: self.verdict.as_ref().and_then(|verdict| verdict.progress),
        }
    }

    pub(super) fn is_news(&self, before: &MigrationStatus) -> bool {
        let now = self.status();
        before.steps.iter().all(|step| (&step.job, step.phase) != (&now.job, now.phase))
    }
}

pub(super) fn starting() -> Verdict {
    Verdict::new(Phase::Pending, "Starting", "its Job is starting")
}

fn generation(job: &Job) -> Option<i64> {
    job.annotations().get(GENERATION_ANNOTATION)?.parse().ok()
}

impl<'a> Steps<'a> {
    pub(super) fn of(
        migration: &Migration,
        status: &MigrationStatus,
        jobs: &'a [Job],
    ) -> Result<Self, String> {
        let tasks = migration.spec.check().map_err(|problems| problems.to_string())?;
        let (slot, present) = (&status.last_schedule_time, migration.metadata.generation);
        // When an edit is undone, the Job of the old spec may still be there, but not its result.
        let is_superseded = |job: &Job| {
            let is_later = |other: &Job| {
                other.spec.step.name == job.spec.step.name && generation(other) > generation(job)
            };
            let is_listed = status.steps.iter().any(|step| step.job == job.metadata.name);
            jobs.iter().any(is_later) || has_ended(job) && !is_listed && generation(job) != present
        };
        let mut steps = Self { all: Vec::new(), earlier: jobs.iter().collect() };
        for task in tasks {
            let Some(mut spec) = migration.spec.job(&task.name) else { continue };
            spec.schedule_time = slot.clone();
            fits_a_cluster(&spec, &task)?;
            // A step gets a new Job when one that it reads does. Its driver finds out whether that matters.
            let read =
                steps.all.iter().filter(|step| task.needs.iter().any(|need| need == step.name()));
            let content = (&spec, read.map(|step| step.job.name_any()).collect::<Vec<_>>());
            let stem = format!("{}-{}", migration.name_any(), task.name);
            let mut job = Job {
                metadata: metadata(migration, &stem, &task.name, &content),
                spec,
                status: None,
            };
            job.labels_mut().insert(RUN_LABEL.into(), run_id(migration, slot));
            job.annotations_mut()
                .insert(GENERATION_ANNOTATION.into(), present.unwrap_or(0).to_string());

            let is_it = |found: &mut &Job| {
                found.metadata.name == job.metadata.name
                    && found.metadata.deletion_timestamp.is_none()
                    && !is_superseded(found)
            };
            let found = steps.earlier.extract_if(.., is_it).next();
            let status = found.and_then(Job::fresh_status);
            steps.all.push(Step {
                verdict: found.map(|_| status.and_then(Verdict::read).unwrap_or_else(starting)),
                completion_time: status.and_then(|status| Some(status.completion_time.as_ref()?.0)),
                needs: task.needs,
                job,
            });
        }
        let age =
            |job: &&Job| Reverse((generation(job), job.spec.schedule_time.clone(), job.name_any()));
        steps.earlier.sort_by_cached_key(age);
        Ok(steps)
    }

    /// The ended Jobs that are too old, or of a step that is gone, or whose name is needed.
    pub(super) fn beyond_history(&self, history: usize) -> impl Iterator<Item = &'a Job> {
        let ended: Vec<_> = self.earlier.iter().copied().filter(|job| has_ended(job)).collect();
        let of_step = |step: &'_ Step| {
            let is_kept = |job: &&&Job| {
                job.spec.step.name == step.name() && job.metadata.name != step.job.metadata.name
            };
            ended.iter().filter(is_kept).take(history).map(|job| job.name_any()).collect::<Vec<_>>()
        };
        let kept: Vec<_> = self.all.iter().flat_map(of_step).collect();
        ended.into_iter().filter(move |job| !kept.contains(&job.name_any()))
    }

    /// When the last step ended, if all are complete.
    pub(super) fn completion_time(&self) -> Option<Timestamp> {
        let is_complete = self.all.iter().all(|step| step.phase() == Phase::Complete);
        self.all.iter().filter_map(|step| step.completion_time).max().filter(|_| is_complete)
    }
}
