//! Starts a run when its slot has come.
//!
//! Starting one is a single write: the slot goes into the status. Jobs follow from that, with names
//! that follow from the slot, so a leader may die at any point.

use std::time::Duration;

use jiff::Timestamp;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use lakelift_crds::status::{Phase, StepStatus};
use lakelift_crds::{Migration, Timetable};

use super::Plan;
use crate::events::Turn;
use crate::reconcile::Parent;
use crate::verdict::Verdict;

/// The wall clock may be set meanwhile.
const LONGEST_SLEEP: Duration = Duration::from_hours(1);

/// Amends the plan of the present run.
pub(super) fn keep(
    plan: &mut Plan,
    migration: &Migration,
    timetable: Option<&Timetable>,
    now: Timestamp,
) {
    let promised = plan.notes.next_schedule_time.take().map(|time| time.0);
    let Some(timetable) = timetable else { return };
    let last = plan.notes.last_schedule_time.as_ref().map(|time| time.0);
    // A slot counts only if this schedule was in force when it came.
    let is_new = migration.metadata.generation == Some(1) && migration.fresh_status().is_none();
    let created = migration.metadata.creation_timestamp.as_ref().filter(|_| is_new);
    let since = created.map_or(now, |time| time.0).max(last.unwrap_or(Timestamp::MIN));
    let promised = promised.filter(|&slot| timetable.has_slot(slot));
    let mut next = promised.into_iter().chain(timetable.after(since)).min();

    // The status tells of each ending before the next run begins.
    let told = migration.fresh_status().and_then(|status| status.phase);
    let is_idle = plan.verdict.is_at_rest() && plan.verdict.phase != Phase::Suspended;
    if let Some(due) =
        next.filter(|&slot| slot <= now && is_idle && told == Some(plan.verdict.phase))
    {
        let slot = timetable.latest(due, now);
        let (shown, late) = (timetable.show(slot), now.duration_since(slot).unsigned_abs());
        if timetable.starting_deadline.is_some_and(|most| late > most) {
            let message =
                format!("the run for {shown} is skipped, because its startingDeadline has passed");
            plan.turns.push(Turn::warning("SlotMissed", message));
        } else {
            let missed = match slot > due {
                true => format!(", and stands for all slots since {}", timetable.show(due)),
                false => String::new(),
            };
            plan.verdict =
                Verdict::new(Phase::Pending, "Due", format!("the run for {shown} starts{missed}"));
            (plan.notes.last_schedule_time, plan.notes.step) = (Some(Time(slot)), None);
            for step in &mut plan.notes.steps {
                *step = StepStatus { name: step.name.clone(), ..Default::default() };
            }
        }
        next = timetable.after(slot);
    }
    if let Some(next) = next.filter(|&slot| slot > now) {
        plan.look_again_within(Some(next.duration_since(now).unsigned_abs().min(LONGEST_SLEEP)));
        if matches!(plan.verdict.phase, Phase::Complete | Phase::Scheduled) {
            plan.verdict.message += &format!("; the next run is at {}", timetable.show(next));
        }
    }
    plan.notes.next_schedule_time = next.map(Time);
}
