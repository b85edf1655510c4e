//! Leader election by a Lease. Clocks are never compared between machines: a lease has run out when this process has
//! seen it unchanged for its whole duration.

use std::convert::Infallible;
use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

use k8s_openapi::api::coordination::v1::{Lease, LeaseSpec};
use k8s_openapi::api::core::v1::ConfigMap;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::MicroTime;
use k8s_openapi::jiff::Timestamp;
use kube::api::PostParams;
use kube::{Api, Client, Resource};
use tokio::time::{Instant, sleep, timeout, timeout_at};
use tracing::{info, warn};

use crate::health::Health;
use crate::{ANCHOR, Error};

const LEASE: &str = "larder-operator";
const DURATION: Duration = Duration::from_secs(20);
/// A leader that could not renew for this long stops, well before another may start.
const DEADLINE: Duration = Duration::from_secs(14);
const RENEW: Duration = Duration::from_secs(4);
const RETRY: Duration = Duration::from_secs(2);

pub struct Election {
    leases: Api<Lease>,
    anchors: Api<ConfigMap>,
    health: Health,
    candidate: Candidate,
}

impl Election {
    pub fn new(client: Client, namespace: &str, health: Health) -> Self {
        let host = std::env::var("HOSTNAME").unwrap_or_default();
        let identity = format!("{host}_{:016x}", RandomState::new().hash_one(std::process::id()));
        Self {
            leases: Api::namespaced(client.clone(), namespace),
            anchors: Api::namespaced(client, namespace),
            health,
            candidate: Candidate { identity, seen: None },
        }
    }

    /// Runs `work` whenever this process leads, and drops it when it no longer does.
    pub async fn lead<F: Future<Output = Infallible>>(&mut self, work: impl Fn() -> F) -> Infallible {
        loop {
            let asked = Instant::now();
            if self.attempt(asked + DEADLINE).await != Some(true) {
                sleep(RETRY).await;
                continue;
            }
            info!(identity = self.candidate.identity, "leading");
            tokio::select! {
                never = work() => match never {},
                () = self.hold(asked) => warn!("lost the lease; standing by"),
            }
        }
    }

    /// Lets a successor start at once.
    pub async fn resign(&self) {
        let release = async {
            let mut lease = self.leases.get(LEASE).await?;
            let spec = lease.spec.get_or_insert_default();
            if spec.holder_identity.take().is_some_and(|holder| holder == self.candidate.identity) {
                self.leases.replace(LEASE, &PostParams::default(), &lease).await?;
            }
            Ok::<_, kube::Error>(())
        };
        if !matches!(timeout(RETRY, release).await, Ok(Ok(()))) {
            info!("could not release the lease; it will run out");
        }
    }

    async fn hold(&mut self, mut renewed: Instant) {
        while Instant::now() + RENEW < renewed + DEADLINE {
            sleep(RENEW).await;
            let asked = Instant::now();
            match self.attempt(renewed + DEADLINE).await {
                Some(true) => renewed = asked,
                Some(false) => return,
                None => {}
            }
        }
    }

    /// Whether this process holds the lease, if that could be found out in time.
    async fn attempt(&mut self, deadline: Instant) -> Option<bool> {
        let outcome = timeout_at(deadline, self.claim()).await.unwrap_or(Err(Error::Timeout));
        self.health.beat(outcome.is_ok());
        outcome.inspect_err(|error| warn!(%error, "cannot claim the lease")).ok()
    }

    async fn claim(&mut self) -> Result<bool, Error> {
        let found = self.leases.get_opt(LEASE).await?;
        let old = found.as_ref().and_then(|lease| lease.spec.clone()).unwrap_or_default();
        let Some(spec) = self.candidate.bid(old, Instant::now()) else { return Ok(false) };
        let mut lease = Lease { spec: Some(spec), ..found.clone().unwrap_or_default() };
        if found.is_some() {
            self.leases.replace(LEASE, &PostParams::default(), &lease).await?;
        } else {
            lease.metadata.name = Some(LEASE.to_owned());
            lease.metadata.owner_references = self.anchors.get(ANCHOR).await?.owner_ref(&()).map(|owner| vec![owner]);
            self.leases.create(&PostParams::default(), &lease).await?;
        }
        Ok(true)
    }
}

struct Candidate {
    identity: String,
    /// Another's lease, and when it was first seen just so.
    seen: Option<(LeaseSpec, Instant)>,
}

impl Candidate {
    /// The lease to write, unless another holds it.
    fn bid(&mut self, old: LeaseSpec, now: Instant) -> Option<LeaseSpec> {
        let time = Some(MicroTime(Timestamp::now()));
        let holder = old.holder_identity.as_deref().unwrap_or_default();
        if holder == self.identity {
            return Some(LeaseSpec { renew_time: time, ..old });
        }
        self.seen.take_if(|(seen, _)| *seen != old);
        let (_, since) = self.seen.get_or_insert((old.clone(), now));
        let duration = old.lease_duration_seconds.map_or(DURATION, |s| Duration::from_secs(s.unsigned_abs().into()));
        (holder.is_empty() || now.duration_since(*since) >= duration).then(|| LeaseSpec {
            holder_identity: Some(self.identity.clone()),
            lease_duration_seconds: Some(DURATION.as_secs() as i32),
            acquire_time: time.clone(),
            renew_time: time,
            lease_transitions: Some(old.lease_transitions.map_or(0, |count| count.saturating_add(1))),
            ..old
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn candidate(identity: &str) -> Candidate {
        Candidate { identity: identity.to_owned(), seen: None }
    }

    #[test]
    fn a_lease_is_taken_only_after_it_was_seen_unchanged_for_its_duration() {
        let (mut standby, start) = (candidate("b"), Instant::now());
        let mut lease = candidate("a").bid(LeaseSpec::default(), start).unwrap();
        assert_eq!(standby.bid(lease.clone(), start), None);
        // The holder's clock is decades behind, yet it is renewing.
        lease.renew_time = Some(MicroTime(Timestamp::UNIX_EPOCH));
        assert_eq!(standby.bid(lease.clone(), start + DURATION), None);
        assert_eq!(standby.bid(lease.clone(), start + DURATION + DEADLINE), None);
        let taken = standby.bid(lease, start + 2 * DURATION).unwrap();
        assert_eq!((taken.holder_identity.as_deref(), taken.lease_transitions), (Some("b"), Some(1)));
    }

    #[test]
    fn a_released_lease_is_taken_at_once() {
        let lease = candidate("a").bid(LeaseSpec::default(), Instant::now()).unwrap();
        assert!(candidate("b").bid(LeaseSpec { holder_identity: None, ..lease }, Instant::now()).is_some());
    }
}
