//! A step's executors, as its driver sees them.
//!
//! Work goes to one executor at a time as an assignment, whose result is whole files. One that is
//! lost is given to another. Whoever starts the executors says which run, and is told what is needed.

mod assignment;
mod executor;
mod hire;
mod roster;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use lakelift_crds::driver::{Member, Needs};
use lakelift_crds::report::{ExecutorReport, Failure, Reason};
use lakelift_rpc::Identity;
use serde::de::DeserializeOwned;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use crate::backoff::backoff;
use crate::ledger::Names;
use crate::{Meter, Result};
pub(crate) use assignment::{Answer, Work};
pub use executor::serve;
pub(crate) use hire::Hire;
use roster::Roster;

/// How long the first executor waits for those that start beside it.
const STRAGGLERS: Duration = Duration::from_secs(5);
const MOST_TRIES: u32 = 10;

/// Clones share their executors.
#[derive(Clone, Debug)]
pub struct Fleet {
    identity: Identity,
    roster: Arc<watch::Sender<Roster>>,
}

impl Fleet {
    /// It asks for `least` executors once there is work, and for up to `most` while work waits.
    pub fn new(identity: Identity, least: usize, most: usize) -> Self {
        Self { identity, roster: Arc::new(watch::Sender::new(Roster::new(least, most))) }
    }

    /// Takes all the executors that run now. Call it within the runtime, every few seconds.
    pub fn update(&self, members: Vec<Member>) -> Needs {
        let (mut newcomers, mut needs) = Default::default();
        self.roster
            .send_modify(|roster| (newcomers, needs) = roster.update(members, Instant::now()));
        for member in newcomers {
            tokio::spawn(hire::greet(self.clone(), member, true));
        }
        needs
    }

    pub(crate) fn most(&self) -> usize {
        self.roster.borrow().most
    }

    pub(crate) fn idle(&self) -> usize {
        self.roster.borrow().idle()
    }

    /// Says how many executors could be at work.
    pub(crate) fn demand(&self, executors: usize) {
        self.roster.send_modify(|roster| roster.demand = Some(executors));
    }

    /// Waits for one executor, and a little longer for the others that are wanted.
    pub(crate) async fn muster(&self, executors: usize) {
        self.demand(executors.max(1));
        self.until(|roster| roster.idle() > 0).await;
        let all = self.until(|roster| roster.idle() >= roster.wanted().min(executors));
        let _ = timeout(STRAGGLERS, all).await;
    }

    /// Waits until every executor that was left in mid-work has stopped it, or has ended.
    pub(crate) async fn settle(&self) {
        self.until(Roster::is_settled).await;
    }

    /// As `settle`, for one executor.
    pub(crate) async fn settle_one(&self, id: &str) {
        self.until(|roster| !roster.is_astray(id)).await;
    }

    /// Returns when one new executor after another has failed to answer, and none is at work.
    pub(crate) async fn until_hopeless(&self) -> Failure {
        self.until(|roster| {
            roster.unanswered.len() >= MOST_TRIES as usize && !roster.has_workers()
        })
        .await;
        let cause = self.roster.borrow().unanswered.last().cloned().unwrap_or_default();
        Reason::ExecutorLost.because(format!(
            "{MOST_TRIES} executors in a row have not answered; the last time, {cause}. Look at their \
             logs, and allow the Job's pods to reach each other"
        ))
    }

    async fn until(&self, is_met: impl FnMut(&Roster) -> bool) {
        // We hold the sender, so this cannot fail.
        let _ = self.roster.subscribe().wait_for(is_met).await;
    }

    /// Waits for an executor that is idle.
    pub(crate) async fn hire(&self, is_retry: bool) -> Hire {
        loop {
            self.until(|roster| roster.idle() > 0).await;
            if let Some(hire) = self.try_hire(is_retry) {
                return hire;
            }
        }
    }

    pub(crate) fn try_hire(&self, is_retry: bool) -> Option<Hire> {
        let mut member = None;
        self.roster.send_if_modified(|roster| {
            member = roster.take(is_retry);
            member.is_some()
        });
        member.map(|member| Hire::new(self.clone(), member))
    }

    /// Has work done by whichever executor is free, and by another if that one is lost.
    pub(crate) async fn perform<R: DeserializeOwned>(
        &self,
        work: Work,
        names: &Names,
        meter: &Meter,
    ) -> Result<R> {
        let mut tries = 0;
        loop {
            match self.hire(tries > 0).await.perform(&work, names, meter).await {
                Err(failure) => sleep(after_setback(failure, &mut tries, meter)?).await,
                done => return done,
            }
        }
    }

    /// Ends the work of an executor that waits to be told so.
    pub(crate) async fn recall(&self, executor: SocketAddr) {
        // If this fails, so does the call that is waiting for that work.
        let _ = hire::converse(self, executor, &assignment::Assignment::greeting(), drop).await;
    }

    pub(crate) fn report(&self) -> Vec<ExecutorReport> {
        self.roster.borrow().done.values().cloned().collect()
    }
}

/// Counts a try, and gives the wait before the next. A failure that would recur is given back.
pub(crate) fn after_setback(failure: Failure, tries: &mut u32, meter: &Meter) -> Result<Duration> {
    *tries += 1;
    match failure.reason {
        Reason::ExecutorLost if *tries == MOST_TRIES => Err(failure.reason.because(format!(
            "the same work lost its executor {MOST_TRIES} times; the last time, {failure}. \
             If they are killed for memory, raise executors.maxMemory"
        ))),
        Reason::ExecutorLost | Reason::StorageUnavailable if *tries < MOST_TRIES => {
            meter.update(|progress| progress.retries += 1);
            meter.warn(format!("{failure}; trying again"));
            Ok(backoff(*tries))
        }
        _ => Err(failure),
    }
}
