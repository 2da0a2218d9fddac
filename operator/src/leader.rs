//! Chooses one leader among the replicas, by a Lease, as client-go does.
//!
//! A lease has run out when it has not changed for its duration by this process's own clock, so
//! clocks need not agree. A leader that cannot renew gives up before that, which the session
//! budget depends on and the crates for this job do not do.

use std::time::Duration;

use jiff::Timestamp;
use k8s_openapi::api::coordination::v1::{Lease, LeaseSpec};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::MicroTime;
use kube::api::{ObjectMeta, PostParams};
use kube::{Api, Client};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use crate::Settings;

pub(crate) struct Election {
    leases: Api<Lease>,
    name: String,
    candidate: Candidate,
    /// When the request that last renewed the lease was sent.
    renewed: Instant,
    /// Until when the last answer of the API server shows that this replica could lead.
    contact: watch::Sender<Instant>,
}

struct Candidate {
    identity: String,
    duration: Duration,
    /// The lease, and since when it has been so.
    seen: Option<(LeaseSpec, Instant)>,
}

impl Candidate {
    /// The lease to write, unless another holds it.
    fn claim(&mut self, found: LeaseSpec, now: Instant, time: Timestamp) -> Option<LeaseSpec> {
        self.seen.take_if(|(seen, _)| *seen != found);
        let since = self.seen.get_or_insert((found.clone(), now)).1;
        let lasts = Duration::from_secs(found.lease_duration_seconds.unwrap_or(0).max(0) as u64);
        let (holder, time) = (found.holder_identity.as_deref().unwrap_or(""), MicroTime(time));
        let mut claimed = LeaseSpec {
            holder_identity: Some(self.identity.clone()),
            lease_duration_seconds: Some(self.duration.as_secs() as i32),
            renew_time: Some(time.clone()),
            ..found.clone()
        };
        if holder != self.identity {
            if !holder.is_empty() && now < since + lasts {
                return None;
            }
            claimed.acquire_time = Some(time);
            claimed.lease_transitions =
                Some(found.lease_transitions.map_or(0, |count| count.saturating_add(1)));
        }
        Some(claimed)
    }
}

impl Election {
    pub(crate) fn new(client: &Client, settings: &Settings) -> Self {
        let host = std::env::var("HOSTNAME").unwrap_or_default();
        Self {
            leases: Api::namespaced(client.clone(), &settings.namespace),
            name: settings.lease.clone(),
            candidate: Candidate {
                identity: format!("{host}_{:08x}", fastrand::u32(..)),
                duration: Duration::from_secs(settings.lease_seconds.into()),
                seen: None,
            },
            renewed: Instant::now(),
            contact: watch::Sender::new(Instant::now()),
        }
    }

    pub(crate) fn contact(&self) -> watch::Receiver<Instant> {
        self.contact.subscribe()
    }

    /// Returns when this replica leads.
    pub(crate) async fn win(&mut self) {
        let duration = self.candidate.duration;
        loop {
            match timeout(duration / 3, self.try_claim()).await {
                Ok(Ok(true)) => return tracing::info!(identity = self.candidate.identity, "leads"),
                Ok(Ok(false)) => {}
                Ok(Err(kube::Error::Api(status))) if status.code == 409 => {}
                Ok(Err(error)) => tracing::warn!(%error, "cannot read or take the lease"),
                Err(_) => tracing::warn!("the API server is slow to answer for the lease"),
            }
            sleep(duration / 10).await;
        }
    }

    /// Renews the lease, and returns with the cause when it can no longer be counted on.
    pub(crate) async fn until_lost(&mut self) -> String {
        let (duration, mut cause) = (self.candidate.duration, None);
        loop {
            let deadline = self.renewed + duration * 2 / 3;
            let renewal = async {
                sleep(duration / 6).await;
                self.try_claim().await
            };
            match timeout_at(deadline, renewal).await {
                Ok(Ok(true)) => cause = None,
                Ok(Ok(false)) => return "another replica holds it".into(),
                Ok(Err(error)) => cause = Some(error.to_string()),
                Err(_) => return cause.unwrap_or("it was not renewed in time".into()),
            }
        }
    }

    async fn try_claim(&mut self) -> kube::Result<bool> {
        let (sent, post) = (Instant::now(), PostParams::default());
        let found = self.leases.get_opt(&self.name).await?;
        self.contact.send_replace(Instant::now() + self.candidate.duration);
        let spec = found.as_ref().and_then(|lease| lease.spec.clone()).unwrap_or_default();
        let spec @ Some(_) = self.candidate.claim(spec, Instant::now(), Timestamp::now()) else {
            return Ok(false);
        };
        let metadata = ObjectMeta { name: Some(self.name.clone()), ..ObjectMeta::default() };
        match found {
            // Its resourceVersion makes this fail if another has written since.
            Some(lease) => self.leases.replace(&self.name, &post, &Lease { spec, ..lease }).await?,
            None => self.leases.create(&post, &Lease { metadata, spec }).await?,
        };
        self.renewed = sent;
        Ok(true)
    }

    /// Lets another take over at once. If this fails, it does so when the lease runs out.
    pub(crate) async fn resign(&self) {
        let release = async {
            let mut lease = self.leases.get(&self.name).await?;
            let holder = &mut lease.spec.get_or_insert_default().holder_identity;
            if holder.take_if(|holder| *holder == self.candidate.identity).is_some() {
                self.leases.replace(&self.name, &PostParams::default(), &lease).await?;
            }
            kube::Result::<()>::Ok(())
        };
        if let Ok(Err(error)) = timeout(Duration::from_secs(5), release).await {
            tracing::warn!(%error, "cannot give up the lease");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn candidate(identity: &str) -> Candidate {
        Candidate { identity: identity.into(), duration: Duration::from_secs(15), seen: None }
    }

    #[test]
    fn a_lease_is_taken_only_after_it_has_stood_still_for_its_duration_whatever_its_clock_says() {
        let (mut a, mut b, start) = (candidate("a"), candidate("b"), Instant::now());
        let at = |second| start + Duration::from_secs(second);
        let long_ago = |second| Timestamp::from_second(second).unwrap();
        let first = a.claim(LeaseSpec::default(), at(0), long_ago(0)).unwrap();
        assert_eq!(b.claim(first.clone(), at(0), Timestamp::MAX), None);

        let renewed = a.claim(first, at(10), long_ago(10)).unwrap();
        assert_eq!(b.claim(renewed.clone(), at(16), Timestamp::MAX), None);
        assert_eq!(b.claim(renewed.clone(), at(30), Timestamp::MAX), None);
        let taken = b.claim(renewed, at(31), Timestamp::MAX).unwrap();
        assert_eq!(
            (taken.holder_identity.as_deref(), taken.lease_transitions),
            (Some("b"), Some(1))
        );
        assert_eq!(a.claim(taken.clone(), at(32), long_ago(32)), None);

        let resigned = LeaseSpec { holder_identity: None, ..taken };
        assert!(a.claim(resigned, at(33), long_ago(33)).is_some());
    }
}
