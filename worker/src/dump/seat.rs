//! A place for one session. There are at most `maxSessions` seats, and a seat ends its session
//! before it opens another, so the server never sees more.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;

use futures::future::BoxFuture;
use lakelift_crds::report::{Failure, Reason};
use tokio::time::{sleep, timeout};

use crate::backoff::backoff;
use crate::source::{Dialect, Pulse, Session, Source};
use crate::{Meter, Result, internal};

/// Tries to reach a server that has not answered yet, when the manifest is probably wrong.
const FIRST_CONTACT_TRIES: u32 = 4;
/// Tries to reach one that has: about two minutes, which a restart or a failover fits into.
const RECONNECT_TRIES: u32 = 18;
/// How long a server gets to stop a query or end a session.
const GRACE: Duration = Duration::from_secs(5);

/// What all the seats of a pass share.
pub(super) struct Crew {
    source: Arc<dyn Source>,
    stall_timeout: Duration,
    meter: Meter,
    connected: AtomicUsize,
    was_reached: AtomicBool,
}

impl Crew {
    pub(super) fn new(
        source: Arc<dyn Source>,
        stall_timeout: Duration,
        meter: Meter,
        was_reached: bool,
    ) -> Self {
        Self { source, stall_timeout, meter, connected: 0.into(), was_reached: was_reached.into() }
    }
}

pub(super) struct Seat {
    crew: Arc<Crew>,
    session: Option<Box<dyn Session>>,
    pulse: Pulse,
    /// Whether a call failed or was dropped, and the session has not been put right since.
    unsettled: bool,
}

/// How often one piece of work has failed.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Tries {
    failures: u32,
    stalls: u32,
}

impl Tries {
    const MOST_FAILURES: u32 = 12;
    const MOST_STALLS: u32 = 3;

    /// Counts a failure, and gives the wait before another try if there is to be one.
    pub(super) fn after(&mut self, failure: &Failure) -> Option<Duration> {
        match failure.reason {
            Reason::SourceUnavailable => self.failures += 1,
            Reason::SourceStalled => self.stalls += 1,
            _ => return None,
        }
        (self.failures < Self::MOST_FAILURES && self.stalls < Self::MOST_STALLS)
            .then(|| backoff(self.count()))
    }

    /// Stalls are slow to find, so they are never forgiven.
    pub(super) fn only_stalls(self) -> Self {
        Self { failures: 0, ..self }
    }

    pub(super) fn count(self) -> u32 {
        self.failures + self.stalls
    }
}

/// Ends a wait during which the server delivers nothing for `stallTimeout`.
#[derive(Clone)]
pub(super) struct Watchdog {
    pulse: Pulse,
    patience: Duration,
}

impl Watchdog {
    pub(super) async fn watch<T>(&self, call: impl Future<Output = Result<T>>) -> Result<T> {
        const LOOKS: u32 = 8;
        let mut call = std::pin::pin!(call);
        let (mut heard, mut silent) = (self.pulse.count(), 0);
        while silent < LOOKS {
            if let Ok(result) = timeout(self.patience / LOOKS, &mut call).await {
                return result;
            }
            let count = self.pulse.count();
            silent = if std::mem::replace(&mut heard, count) == count { silent + 1 } else { 0 };
        }
        Err(Reason::SourceStalled
            .because(format!("the server delivered nothing for {:?}", self.patience)))
    }
}

impl Seat {
    pub(super) fn new(crew: Arc<Crew>) -> Self {
        Self { crew, session: None, pulse: Pulse::default(), unsettled: false }
    }

    pub(super) fn dialect(&self) -> &'static dyn Dialect {
        self.crew.source.dialect()
    }

    pub(super) fn watchdog(&self) -> Watchdog {
        Watchdog { pulse: self.pulse.clone(), patience: self.crew.stall_timeout }
    }

    /// The seat's session, ready for a call. While any other seat has a session, this waits for
    /// one as long as it takes, so a seat must not hold work when it asks.
    pub(super) async fn session(&mut self) -> Result<&mut dyn Session> {
        self.settle().await;
        let mut failures = 0;
        while self.session.is_none() {
            let crew = &self.crew;
            match self.watchdog().watch(crew.source.connect(self.pulse.clone())).await {
                Ok(session) => {
                    crew.connected.fetch_add(1, Ordering::SeqCst);
                    crew.was_reached.store(true, Ordering::SeqCst);
                    self.session = Some(session);
                }
                Err(failure) => {
                    failures += 1;
                    self.bear(failure, failures)?;
                    sleep(backoff(failures)).await;
                }
            }
        }
        match &mut self.session {
            Some(session) => Ok(session.as_mut()),
            None => Err(internal("a seat has no session")),
        }
    }

    /// Gives a failure to connect back, unless it is worth waiting.
    fn bear(&self, failure: Failure, failures: u32) -> Result<()> {
        let crew = &self.crew;
        let others_work = crew.connected.load(Ordering::SeqCst) > 0;
        let was_reached = crew.was_reached.load(Ordering::SeqCst);
        let tries = if was_reached { RECONNECT_TRIES } else { FIRST_CONTACT_TRIES };
        match failure.reason {
            Reason::SnapshotUnavailable if others_work => {}
            Reason::SourceUnavailable | Reason::SourceStalled
                if others_work || failures < tries => {}
            _ => return Err(failure),
        }
        if was_reached && failures == 1 {
            crew.meter
                .warn(format!("a session could not be opened, and is tried again: {failure}"));
        }
        Ok(())
    }

    pub(super) fn has_session(&self) -> bool {
        self.session.is_some()
    }

    /// Notes that a call on the session failed or was dropped.
    pub(super) fn unsettle(&mut self) {
        self.unsettled = true;
    }

    /// Stops whatever a failed call left running. The session goes if that does not work.
    pub(super) async fn settle(&mut self) {
        if let Some(session) = self.session.as_mut().filter(|_| self.unsettled)
            && !matches!(timeout(GRACE, session.recover()).await, Ok(Ok(())))
        {
            self.leave().await;
        }
        self.unsettled = false;
    }

    /// Makes one call under the watchdog.
    pub(super) async fn call<C: ?Sized, T>(
        &mut self,
        context: &C,
        call: &impl for<'a> Fn(&'a mut dyn Session, &'a C) -> BoxFuture<'a, Result<T>>,
    ) -> Result<T> {
        let watchdog = self.watchdog();
        self.session().await?;
        self.unsettled = true;
        let session =
            self.session.as_deref_mut().ok_or_else(|| internal("a seat has no session"))?;
        let result = watchdog.watch(call(session, context)).await;
        self.unsettled = result.is_err();
        self.settle().await;
        result
    }

    /// Makes a call until it works or its tries are used up. Only for a seat that works alone.
    pub(super) async fn retry<C: ?Sized, T>(
        &mut self,
        context: &C,
        call: impl for<'a> Fn(&'a mut dyn Session, &'a C) -> BoxFuture<'a, Result<T>>,
    ) -> Result<T> {
        let mut tries = Tries::default();
        loop {
            self.session().await?;
            match self.call(context, &call).await {
                Err(failure) => sleep(self.note(&mut tries, "planning", failure)?).await,
                success => return success,
            }
        }
    }

    /// Counts and logs a failure that will be tried again, and gives back one that will not.
    pub(super) fn note(
        &self,
        tries: &mut Tries,
        doing: &str,
        failure: Failure,
    ) -> Result<Duration> {
        let Some(wait) = tries.after(&failure) else { return Err(failure) };
        self.crew.meter.update(|progress| progress.retries += 1);
        self.crew.meter.warn(format!("{doing}: {failure}; trying again"));
        Ok(wait)
    }

    /// Ends the session, and leaves no query running.
    pub(super) async fn leave(&mut self) {
        if let Some(mut session) = self.session.take() {
            self.crew.connected.fetch_sub(1, Ordering::SeqCst);
            // A server that stays silent is hung up on.
            let _ = timeout(GRACE, session.close()).await;
        }
    }

    /// Waits, and meanwhile keeps the session, and so the snapshot, alive.
    pub(super) async fn idle<T>(&mut self, until: impl Future<Output = T>) -> T {
        const EVERY: Duration = Duration::from_millis(500);
        let mut until = std::pin::pin!(until);
        loop {
            if let Ok(value) = timeout(EVERY, &mut until).await {
                return value;
            }
            if self.has_session() {
                // A dead session is closed by this, and the next call opens another.
                let _ = self.call(&(), &|session, ()| session.ping()).await;
            }
        }
    }
}
