//! The watches and caches that drive the reconciles: one set for the cluster, or for each namespace.
//!
//! Only Migrations and Jobs are cached. Of other kinds, the watches see just the metadata of what
//! the operator made.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, TryStreamExt};
use k8s_openapi::api::batch::v1 as batch;
use k8s_openapi::api::core::v1::Pod;
use kube::core::{DeserializeGuard, PartialObjectMeta};
use kube::runtime::reflector::{self, ObjectRef};
use kube::runtime::{Controller, WatchStreamExt, controller, watcher};
use kube::{Api, Client, Resource, ResourceExt};
use lakelift_crds::{Job, Migration};
use lakelift_rpc::Authority;
use tokio_util::sync::CancellationToken;

use crate::Settings;
use crate::children::{JOB_NAME_ANNOTATION, MANAGED, Object};
use crate::metrics::Metrics;
use crate::reconcile::{Context, on_error, reconcile};

/// How many resources of one kind are reconciled at once.
const CONCURRENCY: u16 = 16;
/// Makes one reconcile of a burst of changes, and lets Jobs that are made together see each other.
const DEBOUNCE: Duration = Duration::from_millis(50);
/// A page is held whole while it is read.
const PAGE: u32 = 100;

/// The guard turns a malformed resource into a status, where it would otherwise end the watch.
pub(crate) type Cache<K> = reflector::Store<DeserializeGuard<K>>;

struct Scope<'a> {
    client: &'a Client,
    namespace: Option<&'a str>,
    stop: &'a CancellationToken,
}

/// Returns when `stop` is cancelled and the reconciles in hand have ended.
pub(crate) async fn run(
    client: Client,
    settings: Settings,
    authority: Authority,
    metrics: Arc<Metrics>,
    stop: &CancellationToken,
) {
    let mut namespaces: BTreeSet<_> =
        settings.watch_namespaces.iter().map(|name| Some(&**name)).collect();
    if namespaces.is_empty() {
        namespaces.insert(None);
    }
    let authority = Arc::new(authority);
    let each = namespaces.into_iter().map(|namespace| {
        let scope = Scope { client: &client, namespace, stop };
        let ours = watcher::Config::default().page_size(PAGE).labels(MANAGED);
        let job_of = |pod: PartialObjectMeta<Pod>| {
            let name = pod.annotations().get(JOB_NAME_ANNOTATION)?;
            Some(ObjectRef::new(name).within(&pod.namespace()?))
        };
        let migrations = scope
            .controller::<Migration>()
            .owns(scope.api::<PartialObjectMeta<Job>>(), ours.clone());
        let jobs = scope
            .controller::<Job>()
            .owns(scope.api::<PartialObjectMeta<batch::Job>>(), ours.clone())
            .watches(scope.api(), ours, job_of);
        metrics.watch(migrations.store(), jobs.store());
        let context = Arc::new(Context {
            client: client.clone(),
            settings: settings.clone(),
            authority: authority.clone(),
            metrics: metrics.clone(),
            jobs: jobs.store(),
            admission: Arc::default(),
            errors: Default::default(),
        });
        let migrations = migrations.run(reconcile, on_error, context.clone()).map_ok(drop);
        let jobs = jobs.run(reconcile, on_error, context).map_ok(drop);
        futures::stream::select(migrations, jobs).for_each(async |result| log(result, &metrics))
    });
    futures::future::join_all(each).await;
}

impl Scope<'_> {
    fn api<K: Object>(&self) -> Api<K> {
        match self.namespace {
            Some(namespace) => Api::namespaced(self.client.clone(), namespace),
            None => Api::all(self.client.clone()),
        }
    }

    fn controller<K: Object + Send + Sync + 'static>(&self) -> Controller<DeserializeGuard<K>> {
        // Each of these is about as large as the rest of the resource, and neither is read.
        let slim = |resource: &mut DeserializeGuard<K>| {
            let metadata = resource.meta_mut();
            (metadata.managed_fields, metadata.annotations) = (None, None);
        };
        let (cache, writer) = reflector::store();
        let changes = watcher(self.api(), watcher::Config::default().page_size(PAGE));
        let changes = changes.default_backoff().modify(slim).reflect(writer);
        let listed = cache.clone();
        let changed = move |event| match event {
            watcher::Event::Apply(resource) => vec![Arc::new(resource)],
            // The cache takes a new list only when that is whole. A reconcile before then would see the old.
            watcher::Event::InitDone => listed.state(),
            _ => Vec::new(),
        };
        let each = move |event| {
            futures::stream::iter(changed(event)).map(|resource| Ok(Arc::unwrap_or_clone(resource)))
        };
        let changes = changes.map_ok(each).try_flatten();
        Controller::for_stream(changes, cache)
            .with_config(controller::Config::default().concurrency(CONCURRENCY).debounce(DEBOUNCE))
            .graceful_shutdown_on(self.stop.clone().cancelled_owned())
    }
}

fn log(result: Result<(), controller::Error<kube::Error, watcher::Error>>, metrics: &Metrics) {
    match result {
        // A child's last events outlive its deleted owner, and `on_error` has logged the others.
        Ok(())
        | Err(controller::Error::ObjectNotFound(_) | controller::Error::ReconcilerFailed(..)) => {}
        // A watch that has fallen behind lists again, as a matter of course.
        Err(controller::Error::QueueError(watcher::Error::WatchError(status)))
            if status.code == 410 => {}
        Err(error) => {
            metrics.watch_failed();
            tracing::warn!(?error, "a watch failed, and starts again");
        }
    }
}
