//! Checks the fields that say when a run starts, and when it is given up.

use std::time::Duration;

use crate::spec::{JobSpec, MigrationSpec, Schedule};
use crate::task::Limits;
use crate::timetable::{self, Timetable};
use crate::{Problems, quantity};

/// With Kubernetes' back-off, these tries span about half an hour.
const DEFAULT_RETRIES: i32 = 9;
const DEFAULT_HISTORY: i32 = 3;
/// A slot is never started in the very second that it is due.
const LEAST_STARTING_DEADLINE: Duration = Duration::from_secs(10);

impl MigrationSpec {
    pub fn limits(&self) -> Result<Limits, Problems> {
        let mut problems = Problems::default();
        let limits = Limits {
            timetable: self.schedule.as_ref().and_then(|own| schedule(own, &mut problems)),
            history: count(self.history_limit, "historyLimit", 100, &mut problems)
                .unwrap_or(DEFAULT_HISTORY) as usize,
            ..of_both(&self.deadline, self.retry_limit, &mut problems)
        };
        problems.or(Some(limits))
    }
}

impl JobSpec {
    pub fn limits(&self) -> Result<Limits, Problems> {
        let mut problems = Problems::default();
        let limits = of_both(&self.deadline, self.retry_limit, &mut problems);
        problems.or(Some(limits))
    }
}

fn of_both(deadline: &Option<String>, retries: Option<i32>, problems: &mut Problems) -> Limits {
    Limits {
        timetable: None,
        history: 0,
        deadline: deadline
            .as_deref()
            .and_then(|text| problems.note("spec.deadline", quantity::duration(text))),
        retries: count(retries, "retryLimit", 1000, problems).unwrap_or(DEFAULT_RETRIES),
    }
}

fn count(given: Option<i32>, field: &str, most: i32, problems: &mut Problems) -> Option<i32> {
    let given = given?;
    let checked = (0..=most).contains(&given).then_some(given);
    let checked = checked.ok_or(format!("`{given}` is out of range; give from 0 to {most}"));
    problems.note(&format!("spec.{field}"), checked)
}

fn schedule(schedule: &Schedule, problems: &mut Problems) -> Option<Timetable> {
    let cron = problems.note("spec.schedule.cron", timetable::cron(&schedule.cron));
    let zone = timetable::zone(schedule.time_zone.as_deref().unwrap_or("UTC"));
    let zone = problems.note("spec.schedule.timeZone", zone);
    let starting_deadline = schedule.starting_deadline.as_deref().and_then(|text| {
        let parsed = quantity::duration(text).and_then(|time| match time {
            _ if time < LEAST_STARTING_DEADLINE => Err("give 10s or more".into()),
            _ => Ok(time),
        });
        problems.note("spec.schedule.startingDeadline", parsed)
    });
    let immediate = schedule.immediate.unwrap_or(false);
    Some(Timetable { cron: cron?, zone: zone?, immediate, starting_deadline })
}
