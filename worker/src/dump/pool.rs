//! Shares read-only jobs among the seats, and tries each again as far as that is allowed.

use std::cell::{Cell, RefCell};
use std::time::Duration;

use futures::future::try_join_all;
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::seat::{Seat, Tries};
use crate::Result;

/// Jobs that are waiting or under way. A job may add more.
pub(super) struct Pool<J> {
    waiting: RefCell<Vec<(J, Tries)>>,
    unfinished: Cell<usize>,
    added: Notify,
    done: CancellationToken,
}

impl<J> Pool<J> {
    /// Returns when every job has been done once. `work` must leave no trace when it fails.
    pub(super) async fn run(
        seats: &mut [Seat],
        doing: &str,
        jobs: Vec<J>,
        work: impl AsyncFn(&mut Seat, &mut J, &Self) -> Result<()>,
    ) -> Result<()> {
        if jobs.is_empty() {
            return Ok(());
        }
        let (waiting, unfinished, added, done) = Default::default();
        let pool = Self { waiting, unfinished, added, done };
        jobs.into_iter().rev().for_each(|job| pool.add(job));
        try_join_all(seats.iter_mut().map(|seat| pool.serve(seat, doing, &work))).await.map(drop)
    }

    pub(super) fn add(&self, job: J) {
        self.unfinished.update(|count| count + 1);
        self.offer(job, Tries::default());
    }

    fn offer(&self, job: J, tries: Tries) {
        self.waiting.borrow_mut().push((job, tries));
        self.added.notify_waiters();
    }

    async fn serve(
        &self,
        seat: &mut Seat,
        doing: &str,
        work: &impl AsyncFn(&mut Seat, &mut J, &Self) -> Result<()>,
    ) -> Result<()> {
        while self.done.run_until_cancelled(seat.session()).await.transpose()?.is_some() {
            let next = self.waiting.borrow_mut().pop();
            let Some((mut job, mut tries)) = next else {
                // Wakes now and then, to replace a session that has died while idle.
                let change = self.done.run_until_cancelled(self.added.notified());
                let _ = seat.idle(timeout(Duration::from_millis(600), change)).await;
                continue;
            };
            if let Err(failure) = work(seat, &mut job, self).await {
                seat.unsettle();
                seat.settle().await;
                let wait = seat.note(&mut tries, doing, failure)?;
                self.offer(job, tries);
                seat.idle(sleep(wait)).await;
                continue;
            }
            self.unfinished.update(|count| count - 1);
            if self.unfinished.get() == 0 {
                self.done.cancel();
            }
        }
        Ok(())
    }
}
