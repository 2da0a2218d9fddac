//! The gRPC services between the operator, a driver and its executors. Every call is under mutual
//! TLS, with an authority for each Job.

mod authority;
pub mod driver;
pub mod executor;
mod tls;

#[allow(unreachable_pub, reason = "generated")]
mod proto {
    tonic::include_proto!("lakelift.v1");
}

pub use authority::Authority;
pub use tls::{Credentials, Identity};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot read the pod's credentials: {0}")]
    Unreadable(#[from] std::io::Error),
    #[error("cannot make a certificate: {0}")]
    Unsigned(#[from] rcgen::Error),
    #[error("the connection failed: {}", innermost(.0))]
    Transport(#[from] tonic::transport::Error),
    #[error("the call failed: {}", innermost(.0))]
    Call(#[from] tonic::Status),
}

fn innermost(error: &(dyn std::error::Error + 'static)) -> String {
    let last = std::iter::successors(Some(error), |&cause| cause.source()).last().unwrap_or(error);
    last.downcast_ref::<tonic::Status>()
        .map_or_else(|| last.to_string(), |own| own.message().into())
}
