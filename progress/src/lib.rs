//! The gRPC service through which a driver shows its progress to the operator.

use std::net::SocketAddr;
use std::time::Duration;

use lakelift_crds::report::Progress;
use tokio::net::TcpListener;
use tonic::transport::server::TcpIncoming;
use tonic::transport::{Endpoint, Server};
use tonic::{Request, Response, Status};

#[allow(unreachable_pub, reason = "generated")]
mod proto {
    tonic::include_proto!("lakelift.progress.v1");
}

use proto::driver_client::DriverClient;
use proto::driver_server::{Driver, DriverServer};
use proto::{GetProgressRequest, GetProgressResponse};

/// A reconcile waits for this call, so it is short.
const TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot reach the driver: {0}")]
    Transport(#[from] tonic::transport::Error),
    #[error("the driver gave no progress: {0}")]
    Refused(#[from] Status),
}

/// Answers on the listener until the future is dropped.
pub async fn serve(
    listener: TcpListener,
    progress: impl Fn() -> Progress + Send + Sync + 'static,
) -> Result<(), Error> {
    let service = DriverServer::new(Service(progress));
    Ok(Server::builder().serve_with_incoming(service, TcpIncoming::from(listener)).await?)
}

/// Asks a driver how far it has come.
pub async fn fetch(driver: SocketAddr) -> Result<Progress, Error> {
    let endpoint = Endpoint::from_shared(format!("http://{driver}"))?;
    let channel = endpoint.connect_timeout(TIMEOUT).timeout(TIMEOUT).connect().await?;
    Ok(DriverClient::new(channel).get_progress(GetProgressRequest {}).await?.into_inner().into())
}

struct Service<F>(F);

#[tonic::async_trait]
impl<F: Fn() -> Progress + Send + Sync + 'static> Driver for Service<F> {
    async fn get_progress(
        &self,
        _: Request<GetProgressRequest>,
    ) -> Result<Response<GetProgressResponse>, Status> {
        Ok(Response::new(self.0().into()))
    }
}

macro_rules! convert_both_ways {
    ($($field:ident),*) => {
        impl From<Progress> for GetProgressResponse {
            fn from(progress: Progress) -> Self {
                Self { $($field: progress.$field),* }
            }
        }

        impl From<GetProgressResponse> for Progress {
            fn from(response: GetProgressResponse) -> Self {
                Self { $($field: response.$field),* }
            }
        }
    };
}

convert_both_ways!(
    rows_read,
    rows_written,
    rows_set_aside,
    rows_dropped,
    rows_reused,
    rows_estimated,
    values_nulled,
    files,
    bytes,
    retries
);

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_client_reads_what_the_driver_serves_and_fails_once_it_is_gone() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        let progress = Progress { rows_read: 7, bytes: 1 << 40, ..Progress::default() };
        let server = tokio::spawn(serve(listener, move || progress));
        assert_eq!(fetch(address).await.unwrap(), progress);

        server.abort();
        server.await.unwrap_err();
        assert!(fetch(address).await.unwrap_err().to_string().contains("cannot reach the driver"));
    }
}
