//! The cluster as a whole, and its nodes.

use std::fmt;
use std::fs::File;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};
use serde_json::{Value, json};

use crate::Command;
use crate::command::PATIENCE;

/// Where the chart is installed.
pub const SYSTEM: &str = "larder-system";

pub fn repository() -> &'static Path {
    Path::new(concat!(env!("CARGO_MANIFEST_DIR"), "/.."))
}

pub(crate) fn state_dir() -> PathBuf {
    std::env::var_os("LARDER_CLUSTER").unwrap_or_else(|| "/var/tmp/larder-cluster".into()).into()
}

fn client(name: &str) -> Command {
    let program = state_dir().join("bin").join(name);
    assert!(program.exists(), "there is no cluster at {}: run hack/test e2e", program.display());
    Command::new(program)
}

pub fn kubectl(words: &str) -> Command {
    client("kubectl").words(words)
}

/// Runs kubectl in the chart's namespace.
pub fn system(words: &str) -> Command {
    kubectl(&format!("--namespace {SYSTEM} {words}"))
}

pub fn helm(words: &str) -> Command {
    client("helm").words(&format!("--namespace {SYSTEM} {words}"))
}

/// The address at which pods reach what [`in_network`] listens on.
pub const GATEWAY: &str = "10.200.0.254";

/// Runs `work` on a thread in the cluster's own network, where the sockets and the processes that it makes then stay.
pub fn in_network<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    let network = File::open(testbed("network").run()).expect("the cluster's network");
    let enter = || move_into_link_name_space(network.as_fd(), Some(LinkNameSpaceType::Network)).expect("root");
    std::thread::scope(|threads| {
        threads
            .spawn(|| {
                enter();
                work()
            })
            .join()
    })
    .expect("the work succeeds")
}

/// Runs `hack/cluster`.
pub fn testbed(words: &str) -> Command {
    Command::new(repository().join("hack/cluster")).words(words)
}

pub fn example(name: &str) -> PathBuf {
    repository().join("examples").join(name)
}

pub fn policy(name: &str, spec: Value) -> Value {
    json!({"apiVersion": "larder.dev/v1alpha1", "kind": "CachePolicy", "metadata": {"name": name}, "spec": spec})
}

pub fn apply(manifest: &Value) -> Command {
    kubectl("apply --server-side --filename -").input(manifest)
}

/// Makes a `kubectl wait` or `kubectl delete` wait as long as the tests do.
pub fn patiently(command: Command) -> Command {
    command.arg(format!("--timeout={}s", PATIENCE.as_secs()))
}

#[track_caller]
pub fn await_policy(name: &str) {
    patiently(kubectl(&format!("wait --for condition=Ready cachepolicy/{name}"))).run();
}

/// The one pod of the chart's namespace that has these labels and runs on this node.
#[track_caller]
pub fn system_pod(labels: &str, node: Node) -> Value {
    let mut pods =
        system(&format!("get pods -o json --selector {labels} --field-selector spec.nodeName={node}")).json();
    assert_eq!(pods["items"].as_array().map(Vec::len), Some(1), "pods with {labels} on {node}");
    pods["items"][0].take()
}

/// The string at a JSON pointer, or an empty one.
pub fn text<'a>(object: &'a Value, pointer: &str) -> &'a str {
    object.pointer(pointer).and_then(Value::as_str).unwrap_or_default()
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Node {
    A,
    B,
}

impl Node {
    #[track_caller]
    pub fn named(name: &str) -> Self {
        [Self::A, Self::B].into_iter().find(|node| node.to_string() == name).expect("the name of a node")
    }

    /// Runs a script on the node itself, outside any pod.
    pub fn shell(self, script: &str) -> Command {
        testbed(&format!("on {self} bash -euo pipefail -c")).arg(script)
    }
}

impl fmt::Display for Node {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::A => "node-a",
            Self::B => "node-b",
        })
    }
}
