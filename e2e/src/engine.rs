//! One pool's engine on one node.

use serde_json::Value;

use crate::{Claim, Command, Container, Node};

pub struct Engine {
    pub(crate) pool: String,
    pub(crate) node: Node,
}

impl Engine {
    pub fn container(&self) -> Container {
        let labels = format!("larder.dev/pool={},app.kubernetes.io/component=engine", self.pool);
        Container { node: self.node, labels, name: "engine" }
    }

    pub fn exec(&self, words: &str) -> Command {
        self.container().exec(words)
    }

    /// Runs a command of `larder` against this engine.
    pub fn larder(&self, words: &str) -> Command {
        self.exec(&format!("larder {words} --state-dir /var/lib/larder/pools/{}", self.pool))
    }

    pub fn stats(&self) -> Value {
        self.larder("stats --json").json()
    }

    #[track_caller]
    pub fn stats_of(&self, claim: &Claim<'_>) -> Value {
        let (stats, name) = (self.stats(), claim.volume());
        let found = stats["volumes"].as_array().into_iter().flatten().find(|volume| volume["name"] == name);
        found.unwrap_or_else(|| panic!("{} does not serve {name} on {}: {stats}", self.pool, self.node)).clone()
    }

    #[track_caller]
    pub fn count(&self, claim: &Claim<'_>, counter: &str) -> u64 {
        self.stats_of(claim)[counter].as_u64().expect("a counter")
    }

    /// Returns once the origin has all that was written to the volume.
    #[track_caller]
    pub fn flush(&self, claim: &Claim<'_>) {
        self.larder(&format!("flush {}", claim.volume())).run();
    }

    /// How many bytes of the volume's reads came from either tier.
    #[track_caller]
    pub fn hits(&self, claim: &Claim<'_>) -> u64 {
        let stats = self.stats_of(claim);
        ["l1HitBytes", "l2HitBytes"].iter().map(|counter| stats[counter].as_u64().expect("a counter")).sum()
    }
}
