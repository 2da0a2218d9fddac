//! An executor: does a driver's assignments, one after another.

use std::time::Duration;

use lakelift_crds::task::{self, Task};
use lakelift_rpc::Identity;
use lakelift_rpc::executor::Call;
use tokio::net::TcpListener;
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};
use tokio_util::sync::CancellationToken;

use super::assignment::{Answer, Assignment, Event, Work};
use crate::derive::Helper;
use crate::dump::{Catalog, Dump};
use crate::history::Usage;
use crate::load::Prepared;
use crate::storage::Storage;
use crate::{Context, Result, internal};

const REPORT_EVERY: Duration = Duration::from_millis(500);

/// Works for any driver of the step until `context.stop` is cancelled, and then finishes the
/// assignment in hand.
pub async fn serve(
    listener: TcpListener,
    identity: Identity,
    task: &Task,
    context: &Context,
) -> Result<()> {
    let storage = Storage::open(&task.storage, context)?;
    let (helper, (calls, mut queue)) = (Helper::new(identity.clone()), unbounded_channel());
    tokio::spawn(lakelift_rpc::executor::serve(listener, identity, calls, helper.routes()));
    let mut executor = Executor {
        task,
        storage,
        helper,
        catalog: Catalog::default(),
        prepared: Prepared::default(),
        draining: context.stop.clone(),
    };
    let mut next = None;
    while !context.stop.is_cancelled() {
        let call = match next.take() {
            Some(call) => call,
            None => match context.stop.run_until_cancelled(queue.recv()).await {
                Some(call) => call.ok_or_else(|| internal("the executor's port has closed"))?,
                None => break,
            },
        };
        let own =
            Context { stop: Default::default(), meter: Default::default(), ..context.clone() };
        own.meter.begin();
        next = executor.answer(call, &own, &mut queue).await;
    }
    // The last answer is on its way.
    tokio::time::sleep(Duration::from_millis(100)).await;
    Ok(())
}

struct Executor<'a> {
    task: &'a Task,
    storage: Storage,
    helper: Helper,
    catalog: Catalog,
    prepared: Prepared,
    draining: CancellationToken,
}

impl Executor<'_> {
    /// Stops early if the caller goes or another call comes, and then gives that call.
    async fn answer(
        &mut self,
        Call { request, replies }: Call,
        context: &Context,
        queue: &mut UnboundedReceiver<Call>,
    ) -> Option<Call> {
        let (mut next, draining) = (None, self.draining.clone());
        // If the driver has gone, so has the need to tell it.
        let tell =
            |event: Event| drop(replies.send(serde_json::to_vec(&event).unwrap_or_default()));
        let ready = || tell(Event::Ready);
        let (mut work, mut told) = (std::pin::pin!(self.perform(&request, context, &ready)), 0);
        loop {
            let done = tokio::select! {
                done = &mut work => Some(done),
                () = tokio::time::sleep(REPORT_EVERY) => None,
                () = replies.closed(), if !context.stop.is_cancelled() => {
                    context.stop.cancel();
                    None
                }
                Some(call) = queue.recv(), if next.is_none() => {
                    next = Some(call);
                    context.stop.cancel();
                    None
                }
            };
            let (progress, warnings) = (context.meter.progress(), context.meter.warnings());
            tell(Event::Progress {
                rows: progress.rows_read,
                retries: progress.retries,
                usage: Usage::now(),
            });
            let new = std::mem::replace(&mut told, warnings.len());
            warnings.into_iter().skip(new).map(Event::Warning).for_each(tell);
            if let Some(done) = done {
                if draining.is_cancelled() {
                    tell(Event::Draining);
                }
                tell(Event::Journal(context.meter.journal()));
                tell(Event::Done(done));
                return next;
            }
        }
    }

    async fn perform(
        &mut self,
        request: &[u8],
        context: &Context,
        ready: &dyn Fn(),
    ) -> Result<Answer> {
        tracing::trace!(assignment = %String::from_utf8_lossy(request));
        let Assignment { work, names } = serde_json::from_slice(request).map_err(internal)?;
        let (task, storage) = (self.task, &self.storage);
        match (work, &task.work) {
            (Work::Greet, _) => Answer::of(()),
            (Work::Dump(lease), task::Work::Dump(dump)) => {
                let dump = Dump::new(task, dump, context, lease.bases.clone())?;
                let units =
                    dump.read_lease(lease, storage, names.into(), &mut self.catalog).await?;
                Answer::of(units)
            }
            (Work::Derive { input, position, part }, task::Work::Derive(derivation)) => {
                let derive =
                    self.helper.derive(task, derivation, context, storage, &input, position);
                let derive = context.unless_stopped(derive).await?;
                self.helper.perform(&derive, part, names.into(), ready).await
            }
            (Work::Load(part), task::Work::Load(load)) => {
                let rows = self.prepared.perform(part, (task, load), context, storage);
                Answer::of(context.unless_stopped(rows).await?)
            }
            _ => Err(internal("an executor was given work of another step")),
        }
    }
}
