//! One pool's engine on one node.

use serde_json::Value;

use crate::cluster::{system, system_pod, text};
use crate::{Claim, Command, Node, eventually};

pub struct Engine {
    pub(crate) pool: String,
    pub(crate) node: Node,
}

impl Engine {
    pub fn pod(&self) -> Value {
        system_pod(&format!("larder.dev/pool={},app.kubernetes.io/component=engine", self.pool), self.node)
    }

    pub fn exec(&self, words: &str) -> Command {
        system(&format!("exec {} -- {words}", text(&self.pod(), "/metadata/name")))
    }

    fn ask_for_stats(&self) -> Command {
        self.exec(&format!("larder stats --json --state-dir /var/lib/larder/pools/{}", self.pool))
    }

    pub fn stats(&self) -> Value {
        self.ask_for_stats().json()
    }

    #[track_caller]
    pub fn stats_of(&self, claim: &Claim<'_>) -> Value {
        let (stats, name) = (self.stats(), claim.volume());
        let found = stats["volumes"].as_array().into_iter().flatten().find(|volume| volume["name"] == name);
        found.unwrap_or_else(|| panic!("{} does not serve {name} on {}: {stats}", self.pool, self.node)).clone()
    }

    /// Returns once the origin has all that was written to the volume.
    #[track_caller]
    pub fn flush(&self, claim: &Claim<'_>) {
        self.exec(&format!("larder flush {} --state-dir /var/lib/larder/pools/{}", claim.volume(), self.pool)).run();
    }

    /// How many bytes of the volume's reads came from either tier.
    #[track_caller]
    pub fn hits(&self, claim: &Claim<'_>) -> u64 {
        let stats = self.stats_of(claim);
        ["l1HitBytes", "l2HitBytes"].iter().map(|counter| stats[counter].as_u64().expect("a counter")).sum()
    }

    /// Sends the engine a signal, and waits until the kubelet has started another that serves.
    #[track_caller]
    pub fn restart_with(&self, signal: &str) {
        let container = || text(&self.pod(), "/status/containerStatuses/0/containerID").replace("containerd://", "");
        let old = container();
        self.node.shell(&format!("ctr --namespace k8s.io tasks kill --signal {signal} {old}")).run();
        eventually("the engine has restarted", container, |new| *new != old);
        let _serving = eventually("the new engine serves", || self.ask_for_stats().attempt(), Result::is_ok);
    }
}
