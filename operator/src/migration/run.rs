//! Starts the steps that can start, and makes one verdict of all of theirs.

use kube::ResourceExt;
use lakelift_crds::status::{Phase, Pods};

use super::Plan;
use super::steps::{Step, Steps, starting};
use crate::job::has_ended;
use crate::verdict::Verdict;

/// Also gives the step that the status names.
pub(super) fn advance(steps: &Steps<'_>) -> (Plan, Option<String>) {
    let (mut create, mut told) = (Vec::new(), Vec::new());
    for step in steps.all.iter().filter(|step| step.phase() != Phase::Complete) {
        let is_unmet = |other: &Step| {
            other.phase() != Phase::Complete && step.needs.iter().any(|need| need == other.name())
        };
        let in_the_way = steps
            .earlier
            .iter()
            .find(|job| !has_ended(job) || job.metadata.name == step.job.metadata.name);
        let verdict = match (&step.verdict, in_the_way) {
            (Some(verdict), _) => verdict.clone(),
            _ if steps.all.iter().any(is_unmet) => continue,
            (None, Some(old)) => Verdict::new(
                Phase::Pending,
                "Waiting",
                format!("waiting for Job {} to end", old.name_any()),
            ),
            (None, None) => {
                create.push(step.job.clone());
                starting()
            }
        };
        told.push((step.name(), verdict));
    }
    let verdicts = || steps.all.iter().filter_map(|step| step.verdict.as_ref());
    let mut verdict = Verdict {
        progress: Some(verdicts().filter_map(|own| own.progress).sum()),
        rows_per_second: verdicts()
            .filter_map(|own| own.rows_per_second)
            .reduce(i64::saturating_add),
        time_left: verdicts().filter_map(|own| own.time_left).max(),
        pods: pods(&told),
        warnings: verdicts().flat_map(|own| own.warnings.clone()).collect(),
        ..summary(&told, steps.all.len())
    };
    // A Migration does not go back to waiting between its steps.
    if verdict.phase == Phase::Pending && verdicts().any(|own| own.phase != Phase::Pending) {
        verdict.phase = Phase::Running;
    }
    let rank =
        |verdict: &Verdict| (verdict.phase != Phase::Running, verdict.phase != Phase::Failed);
    let named = told.iter().min_by_key(|(_, verdict)| rank(verdict));
    (Plan { create, ..verdict.into() }, named.map(|(name, _)| (*name).into()))
}

/// The executors of all unfinished steps, and the sizes of the first that has any to tell.
fn pods(unfinished: &[(&str, Verdict)]) -> Option<Pods> {
    let all = unfinished.iter().filter_map(|(_, verdict)| verdict.pods.clone());
    all.reduce(|first, other| Pods { executors: first.executors + other.executors, ..first })
}

/// In the words of the step that most needs attention. Steps that do not read a failed one go on,
/// and the Migration fails when they have ended.
fn summary(unfinished: &[(&str, Verdict)], steps: usize) -> Verdict {
    let rank = |own: &Verdict| {
        (own.phase != Phase::Failed, !own.is_trouble(), own.phase != Phase::Running)
    };
    let Some((name, lead)) = unfinished.iter().min_by_key(|(_, verdict)| rank(verdict)) else {
        let message = match steps {
            1 => "the step is complete".into(),
            count => format!("all {count} steps are complete"),
        };
        return Verdict::new(Phase::Complete, "Complete", message);
    };
    let others =
        unfinished.iter().filter(|(other, verdict)| other != name && !verdict.has_ended()).count();
    let beside = match others {
        0 => String::new(),
        1 => " (1 other goes on)".into(),
        _ => format!(" ({others} others go on)"),
    };
    let phase =
        if others > 0 && lead.phase != Phase::Pending { Phase::Running } else { lead.phase };
    Verdict::new(phase, &lead.reason, format!("step `{name}`{beside}: {}", lead.message))
}
