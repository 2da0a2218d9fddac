//! The one shape of a reconcile: observe, plan, apply, and write the status once.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use jiff::Timestamp;
use kube::api::{DeleteParams, Patch, PatchParams, PostParams};
use kube::core::DeserializeGuard;
use kube::runtime::controller::Action;
use kube::{Client, Resource, ResourceExt};
use lakelift_crds::Job;
use lakelift_crds::status::{JobStatus, Phase};
use lakelift_rpc::Authority;
use serde::Serialize;
use serde_json::json;
use tracing::Instrument;

use crate::Settings;
use crate::children::{Object, api};
use crate::chore::{Chore, create_once};
use crate::controllers::Cache;
use crate::events::{Turn, has_just_ended, turns};
use crate::metrics::Metrics;
use crate::verdict::Verdict;

const MANAGER: &str = "lakelift-operator";
const AFTER_REFUSAL: Duration = Duration::from_secs(5);
const LONGEST_RECONCILE: Duration = Duration::from_secs(20);
const LONGEST_BACKOFF: Duration = Duration::from_secs(60);

pub(crate) struct Context {
    pub(crate) client: Client,
    pub(crate) settings: Settings,
    pub(crate) authority: Arc<Authority>,
    pub(crate) metrics: Arc<Metrics>,
    pub(crate) jobs: Cache<Job>,
    /// Held from counting a database's sessions until they are taken.
    pub(crate) admission: Arc<tokio::sync::Mutex<()>>,
    /// By uid: how many reconciles in a row have failed, and when the last did.
    pub(crate) errors: Mutex<HashMap<String, (u32, Instant)>>,
}

/// What to do, and what to say.
#[derive(Debug)]
pub(crate) struct Plan<Child, Notes = ()> {
    pub(crate) create: Vec<Child>,
    /// The names of children that the spec no longer wants.
    pub(crate) delete: Vec<String>,
    /// What is to be done to objects of other kinds, before children are made.
    pub(crate) chores: Vec<Chore>,
    pub(crate) verdict: Verdict,
    /// What the status holds besides the verdict.
    pub(crate) notes: Notes,
    /// Told once the status is written, before what the verdict has to tell.
    pub(crate) turns: Vec<Turn>,
    /// When to look again though nothing has changed.
    pub(crate) again: Option<Duration>,
}

impl<Child, Notes: Default> From<Verdict> for Plan<Child, Notes> {
    fn from(verdict: Verdict) -> Self {
        let (create, delete, chores, notes, turns) = Default::default();
        Self { create, delete, chores, verdict, notes, turns, again: None }
    }
}

impl<Child, Notes> Plan<Child, Notes> {
    pub(crate) fn look_again_within(&mut self, time: Option<Duration>) {
        self.again = self.again.into_iter().chain(time).min();
    }
}

/// A resource that makes children and reports on them.
pub(crate) trait Parent: Object {
    type Child: Object + Serialize;
    type Observed;
    type Notes;
    type Status: Serialize + PartialEq;
    /// Whether a child that the API server calls invalid shows a fault in the spec.
    const SHAPES_ITS_CHILD: bool;

    fn observe(
        &self,
        context: &Context,
    ) -> impl Future<Output = kube::Result<Self::Observed>> + Send;
    /// Pure, so tests need no server.
    fn plan(
        &self,
        observed: &Self::Observed,
        settings: &Settings,
    ) -> Plan<Self::Child, Self::Notes>;
    fn status_of(overall: JobStatus, notes: Self::Notes) -> Self::Status;
    fn current_status(&self) -> Option<&Self::Status>;
    fn overall(status: &Self::Status) -> &JobStatus;

    /// The status, if it speaks of the spec as it is now.
    fn fresh_status(&self) -> Option<&JobStatus> {
        let is_fresh =
            |status: &&JobStatus| Some(status.observed_generation) == self.meta().generation;
        self.current_status().map(Self::overall).filter(is_fresh)
    }

    fn next_status(&self, verdict: &Verdict, notes: Self::Notes, now: Timestamp) -> Self::Status {
        let (before, generation) =
            (self.current_status().map(Self::overall), self.meta().generation);
        Self::status_of(verdict.status(before, generation.unwrap_or(0), now), notes)
    }
}

pub(crate) async fn reconcile<K: Parent>(
    guard: Arc<DeserializeGuard<K>>,
    context: Arc<Context>,
) -> kube::Result<Action> {
    let (kind, namespace, name) = (K::kind(&()), guard.namespace(), guard.name_any());
    let (span, start) =
        (tracing::error_span!("reconcile", %kind, namespace, resource = name), Instant::now());
    let work = tokio::time::timeout(LONGEST_RECONCILE, reconcile_once(&guard, &context));
    let late = |_| Err(kube::Error::Service("the API server did not answer in time".into()));
    let result = work.instrument(span).await.unwrap_or_else(late);
    context.metrics.reconciled(&kind, result.is_ok(), start.elapsed());
    if result.is_ok() {
        context
            .errors
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .remove(&guard.uid().unwrap_or_default());
    }
    Ok(result?.map_or_else(Action::await_change, Action::requeue))
}

/// Gives the time until the next look.
async fn reconcile_once<K: Parent>(
    guard: &DeserializeGuard<K>,
    context: &Context,
) -> kube::Result<Option<Duration>> {
    let client = &context.client;
    if guard.meta().deletion_timestamp.is_some() {
        return Ok(None);
    }
    let resource = match &guard.0 {
        Ok(resource) => resource,
        Err(malformed) => {
            let meta = &malformed.metadata;
            // The old status cannot be read either, so a fixed time keeps this write from repeating.
            let time = meta.creation_timestamp.as_ref().map(|time| time.0).unwrap_or_default();
            let status =
                Verdict::invalid(&malformed.error).status(None, meta.generation.unwrap_or(0), time);
            return write_status(client, guard, &status).await.map(|_| None);
        }
    };
    let observed = resource.observe(context).await?;
    let mut plan = resource.plan(&observed, &context.settings);
    let tended = tend(client, resource, &plan).await;
    let is_final = K::SHAPES_ITS_CHILD && tended.is_ok();
    match async {
        tended?;
        create(client, resource, &plan.create).await
    }
    .await
    {
        Err(kube::Error::Api(refusal)) if refusal.code == 422 && is_final => {
            let message =
                format!("the API server refuses what this spec asks for: {}", refusal.message);
            (plan.verdict, plan.again) = (Verdict::invalid(message), None);
        }
        // A quota or a policy: the user must hear of it.
        Err(kube::Error::Api(refusal)) if (400..429).contains(&refusal.code) => {
            if plan.verdict.is_at_rest() {
                plan.verdict.phase = Phase::Pending;
            }
            (plan.verdict.reason, plan.verdict.message) = ("FailedCreate".into(), refusal.message);
            plan.again = Some(AFTER_REFUSAL);
        }
        applied => applied?,
    }
    drop(observed);
    // A watch that lists again does not tell of a child that went meanwhile.
    plan.look_again_within((!plan.verdict.is_at_rest()).then_some(LONGEST_BACKOFF));
    let (now, before) = (Timestamp::now(), resource.current_status());
    let status = resource.next_status(&plan.verdict, plan.notes, now);
    if before != Some(&status) && write_status(client, guard, &status).await? {
        let (before, after) = (before.map(K::overall), K::overall(&status));
        if has_just_ended(before, after) {
            context.metrics.ended(&K::kind(&()), after);
        }
        for turn in plan.turns.into_iter().chain(turns(before, after, &plan.verdict)) {
            tracing::info!(reason = turn.reason, "{}", turn.message);
            let event = turn.event(resource, &resource.resource_version(), now);
            if let Err(error) = create_once(api(client, resource), &event).await {
                tracing::warn!(%error, "cannot make an Event");
            }
        }
    }
    Ok(plan.again)
}

async fn tend<K: Parent>(
    client: &Client,
    parent: &K,
    plan: &Plan<K::Child, K::Notes>,
) -> kube::Result<()> {
    let children = api::<K::Child>(client, parent);
    for name in &plan.delete {
        // In the foreground, so that the child is gone only once its pods are.
        unless_gone(children.delete(name, &DeleteParams::foreground()).await.map(drop))?;
        tracing::info!(kind = %K::Child::kind(&()), name, "deleted");
    }
    for chore in &plan.chores {
        chore.apply(client, parent).await?;
    }
    Ok(())
}

async fn create<K: Parent>(client: &Client, parent: &K, children: &[K::Child]) -> kube::Result<()> {
    for child in children {
        api::<K::Child>(client, parent).create(&PostParams::default(), child).await?;
        tracing::info!(kind = %K::Child::kind(&()), name = child.name_any(), "created");
    }
    Ok(())
}

/// `false` means that the resource has changed or gone since it was read, and another reconcile
/// follows. So a slot is started once and a turn told once, however stale the cache.
async fn write_status<K: Object>(
    client: &Client,
    resource: &DeserializeGuard<K>,
    status: &impl Serialize,
) -> kube::Result<bool> {
    let patch = json!({
        "apiVersion": K::api_version(&()),
        "kind": K::kind(&()),
        "metadata": {"resourceVersion": resource.resource_version()},
        "status": status,
    });
    let (api, parameters) =
        (api::<DeserializeGuard<K>>(client, resource), PatchParams::apply(MANAGER).force());
    match api.patch_status(&resource.name_any(), &parameters, &Patch::Apply(patch)).await {
        Err(kube::Error::Api(status)) if matches!(status.code, 404 | 409) => Ok(false),
        written => written.map(|_| true),
    }
}

pub(crate) fn unless_gone(result: kube::Result<()>) -> kube::Result<()> {
    match result {
        Err(kube::Error::Api(status)) if status.code == 404 => Ok(()),
        result => result,
    }
}

pub(crate) fn on_error<K: Object>(
    resource: Arc<DeserializeGuard<K>>,
    error: &kube::Error,
    context: Arc<Context>,
) -> Action {
    let (namespace, name) = (resource.namespace(), resource.name_any());
    tracing::warn!(kind = %K::kind(&()), namespace, resource = name, %error, "cannot reconcile; trying again");
    let mut errors = context.errors.lock().unwrap_or_else(PoisonError::into_inner);
    // Those of resources that have been deleted.
    errors.retain(|_, (_, last)| last.elapsed() < LONGEST_BACKOFF * 3);
    let uid = resource.uid().unwrap_or_default();
    let before = errors.get(&uid).map_or(0, |(count, _)| *count);
    errors.insert(uid, (before + 1, Instant::now()));
    let wait = Duration::from_secs(1 << before.min(6)).min(LONGEST_BACKOFF);
    Action::requeue(wait.mul_f64(0.5 + fastrand::f64() / 2.0))
}
