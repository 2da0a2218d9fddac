//! The one shape of a reconcile: observe, plan, apply, and write the status once.

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use kube::api::{DeleteParams, Patch, PatchParams, PostParams};
use kube::core::DeserializeGuard;
use kube::runtime::controller::Action;
use kube::{Client, Resource, ResourceExt};
use lakelift_crds::status::Phase;
use lakelift_rpc::Authority;
use serde::Serialize;
use serde_json::json;

use crate::Settings;
use crate::children::{Object, api};
use crate::chore::Chore;
use crate::verdict::Verdict;

const MANAGER: &str = "lakelift-operator";
const AFTER_ERROR: Duration = Duration::from_secs(5);

pub(crate) struct Context {
    pub(crate) client: Client,
    pub(crate) settings: Settings,
    pub(crate) authority: Authority,
}

/// What to do, and what to say.
#[derive(Debug)]
pub(crate) struct Plan<Child> {
    pub(crate) create: Option<Child>,
    /// The names of children that the spec no longer wants.
    pub(crate) delete: Vec<String>,
    /// What is to be done to objects of other kinds, before the child is made.
    pub(crate) chores: Vec<Chore>,
    pub(crate) verdict: Verdict,
    /// When to look again though nothing has changed.
    pub(crate) again: Option<Duration>,
}

impl<Child> From<Verdict> for Plan<Child> {
    fn from(verdict: Verdict) -> Self {
        Self { create: None, delete: Vec::new(), chores: Vec::new(), verdict, again: None }
    }
}

/// A resource that makes children and reports on them.
pub(crate) trait Parent: Object {
    type Child: Object + Serialize;
    type Observed;
    type Status: Serialize + PartialEq;

    fn observe(
        &self,
        context: &Context,
    ) -> impl Future<Output = kube::Result<Self::Observed>> + Send;
    /// Pure, so tests need no server.
    fn plan(&self, observed: &Self::Observed, settings: &Settings) -> Plan<Self::Child>;
    fn next_status(
        &self,
        observed: &Self::Observed,
        verdict: &Verdict,
        now: Timestamp,
    ) -> Self::Status;
    fn current_status(&self) -> Option<&Self::Status>;
}

pub(crate) async fn reconcile<K: Parent>(
    guard: Arc<DeserializeGuard<K>>,
    context: Arc<Context>,
) -> kube::Result<Action> {
    let client = &context.client;
    if guard.meta().deletion_timestamp.is_some() {
        return Ok(Action::await_change());
    }
    let resource = match &guard.0 {
        Ok(resource) => resource,
        Err(malformed) => {
            let meta = &malformed.metadata;
            // The old status cannot be read either, so a fixed time keeps this write from repeating.
            let time = meta.creation_timestamp.as_ref().map(|time| time.0).unwrap_or_default();
            let status =
                Verdict::invalid(&malformed.error).status(None, meta.generation.unwrap_or(0), time);
            return write_status(client, &*guard, &status).await.map(|()| Action::await_change());
        }
    };
    let observed = resource.observe(&context).await?;
    let mut plan = resource.plan(&observed, &context.settings);
    match apply(client, resource, &plan).await {
        // A quota or a policy: the user must hear of it.
        Err(kube::Error::Api(refusal)) if (400..500).contains(&refusal.code) => {
            if plan.verdict.has_ended() {
                plan.verdict.phase = Phase::Pending;
            }
            (plan.verdict.reason, plan.verdict.message) = ("FailedCreate".into(), refusal.message);
            plan.again = Some(AFTER_ERROR);
        }
        applied => applied?,
    }
    let status = resource.next_status(&observed, &plan.verdict, Timestamp::now());
    if resource.current_status() != Some(&status) {
        write_status(client, &*guard, &status).await?;
    }
    Ok(plan.again.map_or_else(Action::await_change, Action::requeue))
}

async fn apply<K: Parent>(client: &Client, parent: &K, plan: &Plan<K::Child>) -> kube::Result<()> {
    let children = api::<K::Child>(client, parent);
    for name in &plan.delete {
        // In the foreground, so that the child is gone only once its pods are.
        unless_gone(children.delete(name, &DeleteParams::foreground()).await.map(drop))?;
        tracing::info!(kind = %K::Child::kind(&()), name, "deleted an outdated child");
    }
    for chore in &plan.chores {
        chore.apply(client, parent).await?;
    }
    if let Some(child) = &plan.create {
        children.create(&PostParams::default(), child).await?;
        tracing::info!(kind = %K::Child::kind(&()), name = child.name_any(), "created");
    }
    Ok(())
}

async fn write_status<K: Object>(
    client: &Client,
    resource: &DeserializeGuard<K>,
    status: &impl Serialize,
) -> kube::Result<()> {
    // The uid keeps this from landing on a resource that was re-created under the same name.
    let patch = json!({
        "apiVersion": K::api_version(&()),
        "kind": K::kind(&()),
        "metadata": {"uid": resource.uid()},
        "status": status,
    });
    let (api, parameters) =
        (api::<DeserializeGuard<K>>(client, resource), PatchParams::apply(MANAGER).force());
    unless_gone(
        api.patch_status(&resource.name_any(), &parameters, &Patch::Apply(patch)).await.map(drop),
    )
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
    _: Arc<Context>,
) -> Action {
    let (namespace, name) = (resource.namespace(), resource.name_any());
    tracing::warn!(kind = %K::kind(&()), namespace, name, %error, "cannot reconcile; trying again");
    Action::requeue(
        AFTER_ERROR.mul_f64(1.0 + Timestamp::now().subsec_millisecond() as f64 / 1000.0),
    )
}
