//! The operator: makes Jobs from Migrations, runs each Job in pods, and writes their status.
//!
//! It speaks only to the API server and to drivers. It reads no user's Secret, database or store.

mod api_server;
mod children;
mod chore;
mod controllers;
mod events;
mod halt;
mod job;
mod key;
mod leader;
mod metrics;
mod migration;
mod probes;
mod reconcile;
mod self_test;
mod settings;
mod verdict;

use std::sync::Arc;
use std::time::Duration;

use anyhow::Context as _;
use clap::Parser;
use kube::Client;
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;
use tracing_subscriber::EnvFilter;

use leader::Election;
use metrics::Metrics;
use settings::{Arguments, Command, Settings};

/// Within the 30 seconds that Kubernetes allows, with time to give up the lease.
const DRAIN: Duration = Duration::from_secs(22);

#[tokio::main(worker_threads = 2)]
async fn main() -> anyhow::Result<()> {
    let Arguments { command, settings } = Arguments::parse();
    let filter = EnvFilter::try_from_env("LAKELIFT_LOG").unwrap_or_else(|_| "info".into());
    let log = tracing_subscriber::fmt().json().flatten_event(true).with_span_list(false);
    log.with_env_filter(filter).init();
    let client = api_server::connect().await.context("cannot reach a Kubernetes API server")?;
    match (command, settings) {
        (Some(Command::Test { namespace }), _) => self_test::run(client, &namespace).await,
        (None, settings) => operate(client, settings.context("no settings were given")?).await,
    }
}

async fn operate(client: Client, settings: Settings) -> anyhow::Result<()> {
    let stop = on_signal()?;
    let authority =
        key::authority(&client, &settings).await.context("cannot get the operator's key")?;
    let (mut election, metrics) = (Election::new(&client, &settings), Arc::new(Metrics::new()));
    probes::serve(settings.port, election.contact(), metrics.clone())
        .await
        .with_context(|| format!("cannot listen on port {}", settings.port))?;
    tracing::info!(version = env!("CARGO_PKG_VERSION"), "started");
    if stop.run_until_cancelled(election.win()).await.is_some() {
        metrics.lead();
        let drained = async {
            stop.cancelled().await;
            tokio::time::sleep(DRAIN).await;
        };
        tokio::select! {
            () = controllers::run(client, settings, authority, metrics, &stop) => {}
            () = drained => tracing::warn!("not every reconcile ended in time"),
            // Another may lead by now, so nothing is finished first.
            cause = election.until_lost() => anyhow::bail!("lost the lease: {cause}"),
        }
    }
    election.resign().await;
    tracing::info!("stopped");
    Ok(())
}

fn on_signal() -> std::io::Result<CancellationToken> {
    let stop = CancellationToken::new();
    for kind in [SignalKind::terminate(), SignalKind::interrupt()] {
        let (mut signal, stop) = (signal(kind)?, stop.clone());
        tokio::spawn(async move {
            signal.recv().await;
            stop.cancel();
        });
    }
    Ok(stop)
}
