//! A Migration runs its steps in order, each as a Job.

#[cfg(test)]
mod tests;

use jiff::Timestamp;
use kube::ResourceExt;
use kube::core::DeserializeGuard;
use lakelift_crds::status::{MigrationStatus, Phase, StepStatus};
use lakelift_crds::{Job, Migration};

use crate::Settings;
use crate::children::{is_owned, labelled, metadata, to_delete};
use crate::job::{fits_a_cluster, has_ended};
use crate::reconcile::{Context, Parent, Plan};
use crate::verdict::Verdict;

/// A step: the Job that it should have, and what that Job says if it exists.
struct Step {
    job: Job,
    verdict: Option<Verdict>,
}

impl Step {
    fn phase(&self) -> Phase {
        self.verdict.as_ref().map_or(Phase::Pending, |verdict| verdict.phase)
    }
}

impl Parent for Migration {
    type Child = Job;
    type Observed = Vec<Job>;
    type Status = MigrationStatus;

    async fn observe(&self, context: &Context) -> kube::Result<Vec<Job>> {
        let jobs = labelled::<DeserializeGuard<Job>>(&context.client, self).await?.into_iter();
        Ok(jobs.filter_map(|job| job.0.ok()).filter(|job| is_owned(job, self)).collect())
    }

    fn plan(&self, jobs: &Vec<Job>, _: &Settings) -> Plan<Job> {
        let steps = match steps(self, jobs) {
            Ok(steps) => steps,
            Err(problems) => {
                let delete = to_delete(jobs.iter().filter(|job| !has_ended(job)));
                return Plan { delete, ..Verdict::invalid(problems).into() };
            }
        };
        let outdated: Vec<_> = jobs
            .iter()
            .filter(|job| steps.iter().all(|step| step.job.name_any() != job.name_any()))
            .collect();
        let verdicts = || steps.iter().filter_map(|step| step.verdict.as_ref());
        let mut plan = match steps.iter().find(|step| step.phase() != Phase::Complete) {
            None => {
                let message = match steps.len() {
                    1 => "the step is complete".into(),
                    count => format!("all {count} steps are complete"),
                };
                Plan::from(Verdict::new(Phase::Complete, "Complete", message))
            }
            Some(step) => {
                let busy = jobs.iter().find(|job| !has_ended(job));
                advance(step, outdated.first().copied().or(busy))
            }
        };
        plan.delete = to_delete(outdated);
        // A Migration does not go back to waiting between its steps.
        if plan.verdict.phase == Phase::Pending
            && verdicts().any(|step| step.phase == Phase::Complete)
        {
            plan.verdict.phase = Phase::Running;
        }
        plan.verdict.progress = Some(verdicts().filter_map(|verdict| verdict.progress).sum());
        plan.verdict.warnings = verdicts().flat_map(|verdict| verdict.warnings.clone()).collect();
        plan
    }

    fn next_status(&self, jobs: &Vec<Job>, verdict: &Verdict, now: Timestamp) -> MigrationStatus {
        let status = |step: Step| StepStatus {
            phase: step.phase(),
            job: step.verdict.is_some().then(|| step.job.name_any()),
            progress: step.verdict.and_then(|verdict| verdict.progress),
            name: step.job.spec.step.name,
        };
        let steps: Vec<_> = steps(self, jobs).unwrap_or_default().into_iter().map(status).collect();
        let previous = self.status.as_ref().map(|status| &status.overall);
        MigrationStatus {
            overall: verdict.status(previous, self.metadata.generation.unwrap_or(0), now),
            step: steps
                .iter()
                .find(|step| step.phase != Phase::Complete)
                .map(|step| step.name.clone()),
            steps,
        }
    }

    fn current_status(&self) -> Option<&MigrationStatus> {
        self.status.as_ref()
    }
}

fn steps(migration: &Migration, jobs: &[Job]) -> Result<Vec<Step>, String> {
    let tasks = migration.spec.check().map_err(|problems| problems.to_string())?;
    let mut steps = Vec::<Step>::new();
    for (task, spec) in
        tasks.iter().filter_map(|task| Some((task, migration.spec.job(&task.name)?)))
    {
        fits_a_cluster(&spec, task)?;
        // A step gets a new Job when one that it reads does. Its driver finds out whether that matters.
        let read = steps.iter().filter(|step| task.needs.contains(&step.job.spec.step.name));
        let content = (&spec, read.map(|step| step.job.name_any()).collect::<Vec<_>>());
        let metadata = metadata(
            migration,
            &format!("{}-{}", migration.name_any(), task.name),
            &task.name,
            &content,
        );
        let job = Job { metadata, spec, status: None };
        let verdict = jobs.iter().find(|found| found.name_any() == job.name_any()).map(|found| {
            Verdict::read(found.status.as_ref(), found.metadata.generation).unwrap_or_else(starting)
        });
        steps.push(Step { job, verdict });
    }
    Ok(steps)
}

fn starting() -> Verdict {
    Verdict::new(Phase::Pending, "Starting", "its Job is starting")
}

/// Starts or follows the first step that is not complete. One runs at a time, so that steps that
/// share a database stay within its `maxSessions` together.
fn advance(step: &Step, in_the_way: Option<&Job>) -> Plan<Job> {
    let mut plan = match (&step.verdict, in_the_way) {
        (Some(verdict), _) => Plan::from(verdict.clone()),
        (None, Some(old)) => {
            let message = format!("waiting for Job {} to end", old.name_any());
            Verdict::new(Phase::Pending, "Waiting", message).into()
        }
        (None, None) => Plan { create: Some(step.job.clone()), ..starting().into() },
    };
    plan.verdict.message = format!("step `{}`: {}", step.job.spec.step.name, plan.verdict.message);
    plan
}
