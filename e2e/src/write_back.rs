//! What the tests of write-back share: keeping data dirty, losing nodes, and accepting the loss.

use std::path::PathBuf;

use serde_json::{Value, json};

use crate::cluster::{kubectl, state_dir, system, testbed, text};
use crate::{Claim, Digest, Format, Node, Pod, Scenario, Storage, eventually};

pub const OUT_OF_SERVICE: &str = "node.kubernetes.io/out-of-service=nodeshutdown:NoExecute";

/// A policy with L2 in write-back, under which data stays dirty until something needs it at the origin.
pub fn hoarding() -> Value {
    json!({
        "l1": {"size": "16Mi"},
        "l2": {"size": "256Mi", "mode": "WriteBack"},
        "writeBack": {"idleDelay": "1h", "maxAge": "1h", "maxDirty": "100%"},
    })
}

impl Pod<'_> {
    /// Writes data of which the origin has nothing. A log destages its first megabytes to learn how fast that goes, so
    /// those are written and flushed before.
    #[track_caller]
    pub fn hoard(&self, claim: &Claim<'_>, node: Node) -> Digest {
        self.write(claim);
        claim.engine(node).flush(claim);
        let written = self.write(claim);
        assert!(claim.engine(node).stats_of(claim)["dirtyBytes"].as_u64() >= Some(Self::DATA));
        written
    }
}

impl Claim<'_> {
    /// Waits until the CachedVolume shows at least this many dirty bytes.
    #[track_caller]
    pub fn await_dirty(&self, bytes: u64) {
        let dirty = || self.record()["status"]["statistics"]["dirtyBytes"].as_u64();
        eventually(&format!("{} shows its dirty data", self.name), dirty, |dirty| *dirty >= Some(bytes));
    }

    /// Waits until the volume says that data may be lost, and returns what it says.
    #[track_caller]
    pub fn await_stranded(&self) -> String {
        let problem = || text(&self.record(), "/status/problem").to_owned();
        eventually(&format!("{} is stranded", self.name), problem, |problem| problem.contains("accept-loss"))
    }

    /// Runs the command that the volume's status gives.
    #[track_caller]
    pub fn accept_loss(&self) {
        let problem = self.await_stranded();
        let command = problem.split('`').find_map(|part| part.strip_prefix("kubectl annotate"));
        kubectl("annotate").words(command.expect("the status gives a command")).run();
    }

    /// The same through the plugin, which changes nothing unless it is told twice.
    #[track_caller]
    pub fn accept_loss_with_plugin(&self) {
        self.await_stranded();
        let accept = || kubectl("larder accept-loss").arg(format!("cachedvolume/{}", self.volume()));
        assert!(accept().refused().contains("--yes"));
        assert!(accept().input("y\n").in_terminal().refused().contains("nothing was changed"));
        assert!(self.record()["metadata"]["annotations"]["larder.dev/accept-loss"].is_null());
        accept().arg("--yes").run();
    }
}

impl Node {
    /// The node that can be killed without the CSI controller, and the other.
    pub fn expendable_and_other() -> (Self, Self) {
        let controller = system("get pods --selector app.kubernetes.io/component=controller -o json").json();
        let other = Self::named(text(&controller, "/items/0/spec/nodeName"));
        (if other == Self::A { Self::B } else { Self::A }, other)
    }

    /// The node's `/var/lib/larder`, which can be reached while the node is off.
    pub fn larder_dir(self) -> PathBuf {
        state_dir().join(format!("{self}/var/lib/larder"))
    }

    /// Kills the node, and tells Kubernetes that it is off.
    pub fn lose(self) {
        testbed(&format!("kill {self}")).run();
        kubectl(&format!("taint node {self} {OUT_OF_SERVICE}")).run();
    }

    /// Undoes [`Self::lose`].
    pub fn bring_back(self) {
        kubectl(&format!("taint node {self} {OUT_OF_SERVICE}-")).run();
        testbed(&format!("start {self}")).run();
    }
}

impl Scenario {
    /// Adds a policy that allows write-back, and is slow to destage.
    pub fn with_any_mode(self) -> Self {
        self.with_policy_spec(
            json!({"writeBack": {"idleDelay": "1m", "maxAge": "4m"}, "claimLimits": {"allowWriteBack": true}}),
        )
    }

    /// Claims in write-through, in L1 write-back and in L2 write-back, each of another format.
    pub fn claims_in_each_mode(&self, storage: Storage) -> [Claim<'_>; 3] {
        let cases = [
            ("through", Format::Xfs, "larder.dev/l2-mode", "WriteThrough"),
            ("in-ram", Format::Block, "larder.dev/l1-mode", "WriteBack"),
            ("on-disk", Format::Ext4, "larder.dev/l2-mode", "WriteBack"),
        ];
        cases.map(|(name, format, key, mode)| {
            self.claim(name, &self.class(storage, format, &[]), format).also(key, mode).create()
        })
    }

    /// Waits until no file of the scenario's pool on the node is named after the volume, and no line is cached.
    #[track_caller]
    pub fn await_forgotten(&self, node: Node, volume: &str) {
        let folders = format!("/var/lib/larder/pools/{0} /var/lib/larder/cache/{0}", self.name);
        let files = || node.shell(&format!("find {folders} -name '*{volume}*'")).run();
        eventually(&format!("{node} keeps no file of {volume}"), files, String::is_empty);
        let used = || self.engine(node).stats()["pool"]["l2"]["usedBytes"].as_u64();
        eventually(&format!("{node} keeps no line"), used, |used| *used == Some(0));
    }
}
