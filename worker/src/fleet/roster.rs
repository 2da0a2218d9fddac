//! Which executors there are, and what each is doing. No I/O, and no clock.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use lakelift_crds::driver::{Member, Needs};
use lakelift_crds::report::ExecutorReport;

/// An executor that is not wanted is kept this long, because demand dips between phases.
const LINGER: Duration = Duration::from_secs(5);

#[derive(Debug)]
pub(super) struct Roster {
    least: usize,
    pub(super) most: usize,
    /// Absent until the step has work to give.
    pub(super) demand: Option<usize>,
    executors: BTreeMap<String, Executor>,
    /// Why each executor failed to answer, since the last that did.
    pub(super) unanswered: Vec<String>,
    /// By name.
    pub(super) done: BTreeMap<String, ExecutorReport>,
}

#[derive(Debug)]
struct Executor {
    member: Member,
    standing: Standing,
    /// Whether it may still be at work that nobody waits for, and so hold sessions.
    is_astray: bool,
    joined: Instant,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Standing {
    /// It has yet to say that it is ready.
    Unheard,
    Idle(Instant),
    Busy,
    Dismissed,
}

impl Roster {
    pub(super) fn new(least: usize, most: usize) -> Self {
        Self {
            least,
            most,
            demand: None,
            executors: BTreeMap::new(),
            unanswered: Vec::new(),
            done: BTreeMap::new(),
        }
    }

    /// Also gives the members that are new.
    pub(super) fn update(&mut self, members: Vec<Member>, now: Instant) -> (Vec<Member>, Needs) {
        self.executors.retain(|id, _| members.iter().any(|member| member.id == *id));
        let newcomers =
            members.into_iter().filter(|member| !self.executors.contains_key(&member.id));
        let newcomers: Vec<_> = newcomers.collect();
        for member in newcomers.iter().cloned() {
            // It may have worked for an earlier driver.
            let new =
                Executor { member, standing: Standing::Unheard, is_astray: true, joined: now };
            self.executors.insert(new.member.id.clone(), new);
        }
        let kept = self.count(|standing| standing != Standing::Dismissed);
        let spare = self.demand.map_or(0, |_| kept.saturating_sub(self.wanted()));
        let has_lingered = |own: &&mut Executor| matches!(own.standing, Standing::Idle(since) if now.duration_since(since) >= LINGER);
        for executor in self.executors.values_mut().filter(has_lingered).take(spare) {
            executor.standing = Standing::Dismissed;
        }
        let dismissed =
            self.executors.iter().filter(|(_, own)| own.standing == Standing::Dismissed);
        let dismissed = dismissed.map(|(id, _)| id.clone()).collect();
        (newcomers, Needs { wanted: self.wanted(), dismissed })
    }

    pub(super) fn wanted(&self) -> usize {
        self.demand.map_or(0, |demand| demand.max(self.least).min(self.most))
    }

    fn count(&self, passes: impl Fn(Standing) -> bool) -> usize {
        self.executors.values().filter(|own| passes(own.standing)).count()
    }

    pub(super) fn idle(&self) -> usize {
        self.count(|standing| matches!(standing, Standing::Idle(_)))
    }

    pub(super) fn is_settled(&self) -> bool {
        self.executors.values().all(|own| !own.is_astray)
    }

    pub(super) fn has(&self, id: &str) -> bool {
        self.executors.contains_key(id)
    }

    pub(super) fn is_astray(&self, id: &str) -> bool {
        self.executors.get(id).is_some_and(|own| own.is_astray)
    }

    pub(super) fn has_workers(&self) -> bool {
        self.count(|standing| matches!(standing, Standing::Idle(_) | Standing::Busy)) > 0
    }

    /// Gives work to the executor that has waited longest. Work that has lost one goes to the
    /// newest, which has the most memory.
    pub(super) fn take(&mut self, is_retry: bool) -> Option<Member> {
        let idle = self.executors.values_mut().filter_map(|own| match own.standing {
            Standing::Idle(since) => Some((since, own)),
            _ => None,
        });
        let (_, executor) = match is_retry {
            true => idle.max_by_key(|(_, own)| own.joined)?,
            false => idle.min_by_key(|(since, _)| *since)?,
        };
        executor.standing = Standing::Busy;
        Some(executor.member.clone())
    }

    pub(super) fn set(&mut self, id: &str, standing: Standing) {
        if let Some(executor) = self.executors.get_mut(id) {
            executor.standing = standing;
            executor.is_astray = !matches!(standing, Standing::Idle(_));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn members(ids: &str) -> Vec<Member> {
        let address = ([127, 0, 0, 1], 1).into();
        ids.chars().map(|id| Member { id: id.into(), name: id.into(), address }).collect()
    }

    #[test]
    fn executors_follow_demand_within_their_bounds_and_only_idle_ones_are_dismissed() {
        let (mut roster, start) = (Roster::new(1, 3), Instant::now());
        assert_eq!(roster.update(members("abc"), start).1, Needs::default());
        roster.demand = Some(50);
        "abc".chars().for_each(|id| roster.set(&id.to_string(), Standing::Idle(start)));
        assert_eq!(
            roster.update(members("abc"), start + LINGER).1,
            Needs { wanted: 3, dismissed: vec![] }
        );

        assert_eq!(roster.take(false).unwrap().id, "a");
        roster.demand = Some(0);
        assert_eq!(roster.update(members("abc"), start).1, Needs { wanted: 1, dismissed: vec![] });
        assert_eq!(roster.update(members("abc"), start + LINGER).1.dismissed, ["b", "c"]);
        assert!(roster.is_settled() && roster.take(false).is_none());
    }

    #[test]
    fn work_that_lost_its_executor_goes_to_the_newest() {
        let (mut roster, start) = (Roster::new(2, 2), Instant::now());
        for (ids, time) in [("a", start), ("ab", start + LINGER)] {
            roster.update(members(ids), time);
            roster.set(&ids[ids.len() - 1..], Standing::Idle(time));
        }
        assert_eq!(roster.take(true).unwrap().id, "b");
    }

    #[test]
    fn an_executor_that_fell_silent_may_hold_sessions_until_it_is_gone() {
        let (mut roster, now) = (Roster::new(1, 1), Instant::now());
        roster.update(members("a"), now);
        roster.set("a", Standing::Dismissed);
        assert_eq!(roster.update(members("a"), now).1.dismissed, ["a"]);
        assert!(!roster.is_settled());
        roster.update(Vec::new(), now);
        assert!(roster.is_settled());
    }
}
