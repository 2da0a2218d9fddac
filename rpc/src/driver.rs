//! The service through which the operator follows a driver, and tells it of its executors.

use std::net::SocketAddr;
use std::time::Duration;

use lakelift_crds::driver::{Member, Needs, Standing};
use lakelift_crds::report::Progress;
use tokio::net::TcpListener;
use tonic::service::Routes;
use tonic::{Request, Response, Status};

use crate::proto::driver_client::DriverClient;
use crate::proto::driver_server::{Driver, DriverServer};
use crate::proto::{self, PollRequest, PollResponse};
use crate::{Error, Identity};

/// A reconcile waits for this call, so it is short.
const TIMEOUT: Duration = Duration::from_secs(2);

/// Answers on the listener until the future is dropped.
pub async fn serve(
    listener: TcpListener,
    identity: Identity,
    answer: impl Fn(Vec<Member>) -> Standing + Send + Sync + 'static,
) -> Result<(), Error> {
    identity.serve(listener, Routes::new(DriverServer::new(Service(answer)))).await
}

pub async fn poll(
    driver: SocketAddr,
    identity: &Identity,
    executors: Vec<Member>,
) -> Result<Standing, Error> {
    let member =
        |Member { id, name, address }| proto::Member { id, name, address: address.to_string() };
    let request = PollRequest { executors: executors.into_iter().map(member).collect() };
    let call = async {
        Ok::<_, Error>(DriverClient::new(identity.connect(driver).await?).poll(request).await?)
    };
    let late = |_| Status::deadline_exceeded("there was no answer in time");
    let answer = tokio::time::timeout(TIMEOUT, call).await.map_err(late)??.into_inner();
    let needs = Needs { wanted: answer.executors_wanted as usize, dismissed: answer.dismissed };
    let progress = answer.progress.unwrap_or_default().into();
    Ok(Standing { progress, rows_per_second: answer.rows_per_second, needs })
}

struct Service<F>(F);

#[tonic::async_trait]
impl<F: Fn(Vec<Member>) -> Standing + Send + Sync + 'static> Driver for Service<F> {
    async fn poll(&self, request: Request<PollRequest>) -> Result<Response<PollResponse>, Status> {
        let member = |proto::Member { id, name, address }| {
            Some(Member { id, name, address: address.parse().ok()? })
        };
        let members = request.into_inner().executors.into_iter().filter_map(member).collect();
        let Standing { progress, rows_per_second, needs } = self.0(members);
        Ok(Response::new(PollResponse {
            progress: Some(progress.into()),
            rows_per_second,
            executors_wanted: needs.wanted as u32,
            dismissed: needs.dismissed,
        }))
    }
}

macro_rules! convert_both_ways {
    ($($field:ident),*) => {
        impl From<Progress> for proto::Progress {
            fn from(progress: Progress) -> Self {
                Self { $($field: progress.$field),* }
            }
        }

        impl From<proto::Progress> for Progress {
            fn from(progress: proto::Progress) -> Self {
                Self { $($field: progress.$field),* }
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
    use std::time::SystemTime;

    use super::*;
    use crate::{Authority, Credentials};

    fn credentials(job: &str, hours_ago: u64) -> Credentials {
        let time = SystemTime::now() - Duration::from_hours(hours_ago);
        Authority::new(b"secret").credentials(job, time).unwrap()
    }

    #[tokio::test]
    async fn only_a_client_with_the_jobs_current_credentials_is_answered() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        let progress = Progress { rows_read: 7, bytes: 1 << 40, ..Progress::default() };
        let answer = move |members: Vec<Member>| {
            let needs =
                Needs { wanted: 3, dismissed: members.into_iter().map(|own| own.id).collect() };
            Standing { progress, rows_per_second: 5, needs }
        };
        let own = credentials("ours", 0);
        tokio::spawn(serve(listener, Identity::Given(own.clone()), answer));
        let member = Member { id: "7".into(), name: "a".into(), address };
        let ask = async |with| poll(address, &Identity::Given(with), vec![member.clone()]).await;

        let needs = Needs { wanted: 3, dismissed: vec!["7".into()] };
        assert_eq!(
            ask(credentials("ours", 15)).await.unwrap(),
            Standing { progress, rows_per_second: 5, needs }
        );
        // Each of these trusts the server, so it is the server that refuses.
        for other in [credentials("theirs", 0), credentials("ours", 25)] {
            ask(Credentials { authority: own.authority.clone(), ..other }).await.unwrap_err();
        }
        let refusal = ask(credentials("theirs", 0)).await.unwrap_err().to_string();
        assert!(refusal.contains("UnknownIssuer"), "{refusal}");
    }

    #[tokio::test]
    async fn the_credentials_of_a_local_run_still_hold_after_a_month() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (address, start) =
            (listener.local_addr().unwrap(), SystemTime::now() - Duration::from_hours(24 * 31));
        let identity = Identity::Given(Authority::for_one_run("ours", start).unwrap());
        let standing = |_| Standing {
            progress: Progress::default(),
            rows_per_second: 5,
            needs: Needs::default(),
        };
        tokio::spawn(serve(listener, identity.clone(), standing));
        assert_eq!(poll(address, &identity, Vec::new()).await.unwrap().rows_per_second, 5);
    }

    #[test]
    fn a_renewal_changes_only_the_certificate() {
        let (old, new) = (credentials("ours", 8), credentials("ours", 0));
        assert_ne!(old.certificate, new.certificate);
        assert_eq!(Credentials { certificate: new.certificate.clone(), ..old }, new);
    }
}
