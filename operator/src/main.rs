//! The operator: makes Jobs from Migrations, runs each Job in pods, and writes their status.
//!
//! It speaks only to the API server and to drivers. It reads no user's Secret, database or store.

mod api_server;
mod children;
mod chore;
mod job;
mod key;
mod migration;
mod reconcile;
mod verdict;

use anyhow::Context as _;
use clap::Parser;
use futures::StreamExt;
use k8s_openapi::api::batch::v1 as batch;
use k8s_openapi::api::core::v1::Pod;
use kube::core::DeserializeGuard;
use kube::runtime::reflector::ObjectRef;
use kube::runtime::{Controller, controller, watcher};
use kube::{Api, ResourceExt};
use lakelift_crds::{Job, Migration};
use tracing_subscriber::EnvFilter;

use children::{JOB_NAME_ANNOTATION, MANAGED};
use reconcile::{Context, on_error, reconcile};

/// How many resources of one kind are reconciled at once.
const CONCURRENCY: u16 = 16;

/// Runs Lakelift's Migrations and Jobs in a cluster.
#[derive(Parser, Clone, Debug, Default)]
#[command(version)]
struct Settings {
    /// The image of driver and executor pods
    #[arg(long, env = "LAKELIFT_IMAGE")]
    image: String,

    /// Their image pull policy
    #[arg(long, env = "LAKELIFT_IMAGE_PULL_POLICY")]
    image_pull_policy: Option<String>,

    /// The names of their image pull Secrets, in each Migration's own namespace
    #[arg(long = "image-pull-secret", env = "LAKELIFT_IMAGE_PULL_SECRETS", value_delimiter = ',')]
    image_pull_secrets: Vec<String>,

    /// The operator's own namespace
    #[arg(long, env = "LAKELIFT_NAMESPACE")]
    namespace: String,

    /// The label app.kubernetes.io/instance of the operator's pods, by which a Job's pods admit them
    #[arg(long, env = "LAKELIFT_INSTANCE")]
    instance: String,

    /// The Secret in that namespace from which each Job's certificates are derived. It is made if need be
    #[arg(long, env = "LAKELIFT_KEY_SECRET")]
    key_secret: String,
}

#[tokio::main(worker_threads = 2)]
async fn main() -> anyhow::Result<()> {
    let settings = Settings::parse();
    let filter = EnvFilter::try_from_env("LAKELIFT_LOG").unwrap_or_else(|_| "info".into());
    tracing_subscriber::fmt().json().with_env_filter(filter).init();
    let client = api_server::connect().await.context("cannot reach a Kubernetes API server")?;
    let authority =
        key::authority(&client, &settings).await.context("cannot get the operator's key")?;
    let context = std::sync::Arc::new(Context { client: client.clone(), settings, authority });
    let (all, ours) = (watcher::Config::default(), watcher::Config::default().labels(MANAGED));
    let limits = controller::Config::default().concurrency(CONCURRENCY);

    // The guard turns a malformed resource into a status, where it would otherwise end the watch.
    let migrations =
        Controller::new(Api::<DeserializeGuard<Migration>>::all(client.clone()), all.clone())
            .owns(Api::<DeserializeGuard<Job>>::all(client.clone()), ours.clone())
            .with_config(limits.clone())
            .shutdown_on_signal()
            .run(reconcile, on_error, context.clone())
            .for_each(log);
    let job_of = |pod: Pod| {
        let name = pod.annotations().get(JOB_NAME_ANNOTATION)?;
        Some(ObjectRef::new(name).within(&pod.namespace()?))
    };
    let jobs = Controller::new(Api::<DeserializeGuard<Job>>::all(client.clone()), all)
        .owns(Api::<batch::Job>::all(client.clone()), ours.clone())
        .watches(Api::<Pod>::all(client), ours, job_of)
        .with_config(limits)
        .shutdown_on_signal()
        .run(reconcile, on_error, context)
        .for_each(log);
    tracing::info!(version = env!("CARGO_PKG_VERSION"), "started");
    tokio::join!(migrations, jobs);
    Ok(())
}

async fn log<T>(result: Result<T, controller::Error<kube::Error, watcher::Error>>) {
    match result {
        // A child's last events outlive its deleted owner, and `on_error` has logged the others.
        Ok(_)
        | Err(controller::Error::ObjectNotFound(_) | controller::Error::ReconcilerFailed(..)) => {}
        Err(error) => tracing::warn!(?error, "a watch failed, and starts again"),
    }
}
