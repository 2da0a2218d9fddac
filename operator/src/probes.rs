//! The operator's one port: health probes and metrics.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;

use axum::Router;
use axum::http::{StatusCode, header};
use axum::routing::get;
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio::time::Instant;

use crate::metrics::Metrics;

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

/// A replica that stands by is ready too, or a rollout would never end.
pub(crate) async fn serve(
    port: u16,
    contact: watch::Receiver<Instant>,
    metrics: Arc<Metrics>,
) -> std::io::Result<()> {
    let any = [Ipv6Addr::UNSPECIFIED.into(), Ipv4Addr::UNSPECIFIED.into()];
    let listener =
        TcpListener::bind(&any.map(|address| SocketAddr::new(address, port))[..]).await?;
    let ready = move || async move {
        match Instant::now() < *contact.borrow() {
            true => (StatusCode::OK, "ok\n"),
            false => (StatusCode::SERVICE_UNAVAILABLE, "the lease cannot be read\n"),
        }
    };
    let scrape = move || async move { ([(header::CONTENT_TYPE, OPEN_METRICS)], metrics.encode()) };
    let routes = Router::new()
        .route("/healthz", get("ok\n"))
        .route("/readyz", get(ready))
        .route("/metrics", get(scrape));
    tokio::spawn(axum::serve(listener, routes).into_future());
    Ok(())
}
