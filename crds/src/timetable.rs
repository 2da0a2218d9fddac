//! The slots of a schedule.

use std::cmp::Ordering;
use std::time::Duration;

use croner::errors::CronError;
use croner::parser::{CronParser, FixedTimeRule, Seconds, Year};
use croner::{CivilDateTime, Cron, CronDateTime, Resolution, Weekday};
use jiff::tz::{AmbiguousOffset, TimeZone};
use jiff::{SignedDuration, Timestamp, Zoned, civil};

use crate::did_you_mean;

/// A checked `schedule`.
///
/// As in Vixie cron, a slot at a fixed time of day comes once when the clocks go back, and at the
/// end of the gap when they go forward. One with `*` or `/` in its time follows real time.
#[derive(Clone, Debug, PartialEq)]
pub struct Timetable {
    pub(crate) cron: Cron,
    pub(crate) zone: TimeZone,
    pub immediate: bool,
    pub starting_deadline: Option<Duration>,
}

impl Timetable {
    /// The first slot that is later than a time.
    pub fn after(&self, time: Timestamp) -> Option<Timestamp> {
        after(&self.cron, &self.zone, time)
    }

    /// The last slot that is no later than `now`, given one that is.
    pub fn latest(&self, known: Timestamp, now: Timestamp) -> Timestamp {
        // The search for the last second that still has a slot after it.
        let (mut latest, mut low, mut high) = (known, known.as_second(), now.as_second());
        while low < high {
            let middle = low.midpoint(high);
            let next = Timestamp::from_second(middle).ok().and_then(|time| self.after(time));
            match next.filter(|next| *next <= now) {
                Some(next) => (latest, low) = (next, next.as_second()),
                None => high = middle,
            }
        }
        latest
    }

    pub fn has_slot(&self, time: Timestamp) -> bool {
        let before = time.checked_sub(SignedDuration::from_secs(1));
        before.is_ok_and(|before| self.after(before) == Some(time))
    }

    /// A time as the schedule's own clock shows it.
    pub fn show(&self, time: Timestamp) -> String {
        time.to_zoned(self.zone.clone()).strftime("%Y-%m-%d %H:%M:%S %Z").to_string()
    }
}

fn after(cron: &Cron, zone: &TimeZone, time: Timestamp) -> Option<Timestamp> {
    let time = Local(Timestamp::from_second(time.as_second()).ok()?.to_zoned(zone.clone()));
    Some(cron.find_next_occurrence(&time, false).ok()?.0.timestamp())
}

pub(crate) fn cron(text: &str) -> Result<Cron, String> {
    let parser = CronParser::builder().seconds(Seconds::Optional).year(Year::Disallowed);
    // Kubernetes reads `5/15` as `5-59/15`.
    let parser = parser.sloppy_ranges(true).fixed_time_rule(FixedTimeRule::NoWildcard);
    let cron = parser.build().parse(text).map_err(|error| {
        let cause = error.to_string();
        format!(
            "`{text}` is no schedule ({}); write minute, hour, day, month and weekday, as in `0 2 * * *`",
            cause.trim_end_matches('.')
        )
    })?;
    match after(&cron, &TimeZone::UTC, Timestamp::UNIX_EPOCH) {
        Some(_) => Ok(cron),
        None => Err(format!("`{text}` never comes; check its day and month")),
    }
}

pub(crate) fn zone(name: &str) -> Result<TimeZone, String> {
    TimeZone::get(name).ok().filter(|zone| !zone.is_unknown()).ok_or_else(|| {
        let known: Vec<_> = jiff::tz::db().available().collect();
        let hint = did_you_mean(name, known.iter().map(|known| known.as_str()));
        format!("there is no time zone `{name}`; {hint}")
    })
}

/// The library's own support is for a later jiff than the one that Kubernetes' types use.
#[derive(Clone)]
struct Local(Zoned);

impl CronDateTime for Local {
    fn to_civil(&self) -> CivilDateTime {
        let time = &self.0;
        let [month, day, hour, minute, second] =
            [time.month(), time.day(), time.hour(), time.minute(), time.second()]
                .map(|part| part as u32);
        CivilDateTime::new(
            croner::CivilDate::from_parts_unchecked(time.year().into(), month, day),
            croner::CivilTime::from_parts_unchecked(hour, minute, second),
        )
    }

    fn civil_weekday(&self) -> Weekday {
        Weekday::from_days_from_sunday(self.0.weekday().to_sunday_zero_offset() as u32)
    }

    fn resolve_civil(&self, time: CivilDateTime) -> Result<Resolution<Self>, CronError> {
        let [month, day, hour, minute, second] =
            [time.month(), time.day(), time.hour(), time.minute(), time.second()]
                .map(|part| part as i8);
        let resolve = || {
            let time =
                civil::DateTime::new(time.year() as i16, month, day, hour, minute, second, 0);
            let zoned = self.0.time_zone().to_ambiguous_zoned(time?);
            Ok(match zoned.offset() {
                AmbiguousOffset::Unambiguous { .. } => Resolution::Single(Self(zoned.earlier()?)),
                AmbiguousOffset::Fold { .. } => {
                    Resolution::Ambiguous(Self(zoned.clone().earlier()?), Self(zoned.later()?))
                }
                AmbiguousOffset::Gap { .. } => Resolution::Gap,
            })
        };
        resolve().map_err(|_: jiff::Error| CronError::InvalidTime)
    }

    fn checked_add_seconds(&self, seconds: i64) -> Option<Self> {
        self.0.checked_add(SignedDuration::from_secs(seconds)).ok().map(Self)
    }

    fn cmp_instant(&self, other: &Self) -> Ordering {
        self.0.timestamp().cmp(&other.0.timestamp())
    }
}
