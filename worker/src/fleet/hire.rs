//! One executor, while the driver has it at work.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use futures::TryStreamExt;
use lakelift_crds::driver::Member;
use lakelift_crds::report::Reason;
use serde::de::DeserializeOwned;
use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};

use super::Fleet;
use super::assignment::{Answer, Assignment, Event, Work};
use super::roster::Standing;
use crate::ledger::Names;
use crate::{Meter, Result, internal};

/// How long an executor has to start listening, or to stop what it was doing.
const GREETING: Duration = Duration::from_secs(15);

/// Dropping it stops the work, and frees the executor once that has said so.
pub(crate) struct Hire {
    fleet: Fleet,
    member: Member,
    after: Standing,
}

impl Hire {
    pub(super) fn new(fleet: Fleet, member: Member) -> Self {
        Self { fleet, member, after: Standing::Idle(Instant::now()) }
    }

    pub(crate) fn id(&self) -> &str {
        &self.member.id
    }

    pub(crate) fn address(&self) -> SocketAddr {
        self.member.address
    }

    /// Its rows count in the meter as they are read, and no longer if it fails.
    pub(crate) async fn perform<R: DeserializeOwned>(
        self,
        work: &Work,
        names: &Names,
        meter: &Meter,
    ) -> Result<R> {
        self.announce(work, names, meter, oneshot::channel().0).await
    }

    /// As `perform`, and tells `ready` when the work has begun.
    pub(crate) async fn announce<R: DeserializeOwned>(
        mut self,
        work: &Work,
        names: &Names,
        meter: &Meter,
        ready: oneshot::Sender<()>,
    ) -> Result<R> {
        self.after = Standing::Unheard;
        let (mut tally, mut ready) = (Tally { meter, rows: 0, retries: 0 }, Some(ready));
        let assignment = Assignment { work: work.clone(), names: names.lend() };
        let (mut is_draining, timer) =
            (false, meter.span(&self.member.name, None, work.describe()));
        let heard = converse(&self.fleet, self.member.address, &assignment, |event| match event {
            Event::Ready => drop(ready.take().map(|ready| ready.send(()))),
            Event::Progress { rows, retries, usage } => {
                tally.set(rows, retries);
                meter.executor_holds(&self.member.name, usage);
            }
            Event::Journal(journal) => timer.absorb(journal),
            Event::Warning(warning) => meter.warn(warning),
            Event::Draining => is_draining = true,
            Event::Done(_) => {}
        });
        let done = heard.await.map_err(|cause| {
            if cause.contains("keep-alive timed out") || cause.contains("operation timed out") {
                self.after = Standing::Dismissed;
            }
            Reason::ExecutorLost.because(format!("executor {} was lost: {cause}", self.member.name))
        });
        if done.is_ok() {
            self.after =
                if is_draining { Standing::Dismissed } else { Standing::Idle(Instant::now()) };
        }
        let done = done.flatten();
        timer.end(tally.rows.max(0) as u64, &done);
        let Answer { value, units } = done?;
        let result = serde_json::from_value(value).map_err(internal)?;
        let (name, rows) = (&self.member.name, std::mem::take(&mut tally.rows));
        self.fleet.roster.send_modify(|roster| {
            let done = roster.done.entry(name.clone()).or_default();
            (done.name, done.units, done.rows) =
                (name.clone(), done.units + units, done.rows + rows as u64);
        });
        Ok(result)
    }
}

impl Drop for Hire {
    fn drop(&mut self) {
        self.fleet.roster.send_modify(|roster| roster.set(&self.member.id, self.after));
        if self.after == Standing::Unheard {
            tokio::spawn(greet(self.fleet.clone(), self.member.clone(), false));
        }
    }
}

/// The part of a meter's figures that one try has added. Rows that it still has when dropped go.
struct Tally<'a> {
    meter: &'a Meter,
    rows: i64,
    retries: i64,
}

impl Tally<'_> {
    fn set(&mut self, rows: i64, retries: i64) {
        self.meter.update(|progress| {
            progress.rows_read += rows - self.rows;
            progress.retries += retries - self.retries;
        });
        (self.rows, self.retries) = (rows, retries);
    }
}

impl Drop for Tally<'_> {
    fn drop(&mut self) {
        self.set(0, self.retries);
    }
}

/// Makes an executor idle if it answers in time, and otherwise dismisses it.
pub(super) async fn greet(fleet: Fleet, member: Member, is_new: bool) {
    let assignment = Assignment::greeting();
    let mut cause = "there was no reply".to_owned();
    let greeting = async {
        while fleet.roster.borrow().has(&member.id) {
            match converse(&fleet, member.address, &assignment, drop).await {
                Ok(_) => return true,
                Err(latest) => cause = latest,
            }
            sleep(Duration::from_millis(100)).await;
        }
        false
    };
    let has_answered = timeout(GREETING, greeting).await == Ok(true);
    fleet.roster.send_modify(|roster| match has_answered {
        true => {
            roster.unanswered.clear();
            roster.set(&member.id, Standing::Idle(Instant::now()));
        }
        false => {
            roster
                .unanswered
                .extend(is_new.then(|| format!("{} at {}: {cause}", member.name, member.address)));
            roster.set(&member.id, Standing::Dismissed);
        }
    });
}

/// The outer error says why the executor gave no result.
pub(super) async fn converse(
    fleet: &Fleet,
    executor: SocketAddr,
    assignment: &Assignment,
    mut hear: impl FnMut(Event),
) -> Result<Result<Answer>, String> {
    let words = |error: &dyn std::error::Error| error.to_string();
    let request = serde_json::to_vec(assignment).map_err(|error| words(&error))?;
    let events = lakelift_rpc::executor::call(executor, &fleet.identity, request).await;
    let mut events = events.map_err(|error| words(&error))?;
    while let Some(event) = events.try_next().await.map_err(|error| words(&error))? {
        match serde_json::from_slice(&event).map_err(|error| words(&error))? {
            Event::Done(Err(failure)) if failure.reason == Reason::Interrupted => break,
            Event::Done(done) => return Ok(done),
            event => hear(event),
        }
    }
    Err("it stopped".into())
}
