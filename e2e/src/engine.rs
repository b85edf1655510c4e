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

    pub fn stats(&self) -> Value {
        self.exec(&format!("larder stats --json --state-dir /var/lib/larder/pools/{}", self.pool)).json()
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
}
