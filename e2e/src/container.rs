//! The containers that Larder runs on a node, and ways to end them.

use serde_json::Value;

use crate::cluster::{system, system_pod, text};
use crate::{Command, Node, eventually};

pub struct Container {
    pub(crate) node: Node,
    /// Selects its pod.
    pub(crate) labels: String,
    pub(crate) name: &'static str,
}

/// Of a container's first process.
pub struct Usage {
    pub cpu_seconds: f64,
    pub mib: f64,
}

impl Node {
    pub fn container(self, component: &str, name: &'static str) -> Container {
        Container { node: self, labels: format!("app.kubernetes.io/component={component}"), name }
    }

    pub fn plugin(self) -> Container {
        self.container("node", "node")
    }

    pub fn keeper(self) -> Container {
        Container { name: "keeper", ..self.plugin() }
    }

    /// Sends each container its signal, in this order and with no time for the kubelet in between.
    #[track_caller]
    pub fn signal(self, signals: &[(&Container, &str)]) {
        let send = |(container, signal): &(&Container, &str)| {
            format!("ctr --namespace k8s.io tasks kill --all --signal {signal} {}", container.id())
        };
        self.shell(&signals.iter().map(send).collect::<Vec<_>>().join("\n")).run();
    }
}

impl Container {
    pub fn pod_name(&self) -> String {
        text(&system_pod(&self.labels, self.node), "/metadata/name").to_owned()
    }

    pub fn exec(&self, words: &str) -> Command {
        system(&format!("exec {} --container {} -- {words}", self.pod_name(), self.name))
    }

    /// Null unless it has exactly one pod, which is not being deleted.
    fn status(&self) -> Value {
        let selectors = format!("--selector {} --field-selector spec.nodeName={}", self.labels, self.node);
        let pods = system(&format!("get pods -o json {selectors}")).json();
        let Some([pod]) = pods["items"].as_array().map(Vec::as_slice) else { return Value::Null };
        let mut statuses = pod["status"]["containerStatuses"].as_array().into_iter().flatten();
        let status = statuses.find(|status| status["name"] == self.name);
        status.filter(|_| pod["metadata"]["deletionTimestamp"].is_null()).cloned().unwrap_or_default()
    }

    pub fn id(&self) -> String {
        text(&self.status(), "/containerID").replace("containerd://", "")
    }

    /// Runs a script on the node, in the `/proc` folder of the container's first process.
    pub fn in_proc(&self, script: &str) -> Command {
        let pid = format!("ctr --namespace k8s.io tasks list | awk '$1 == \"{}\" {{print $2}}'", self.id());
        self.node.shell(&format!("cd /proc/$({pid})/task/..; {script}"))
    }

    pub fn usage(&self) -> Usage {
        let found = self.in_proc("awk '{print $14 + $15}' stat; awk '/^VmRSS/ {print $2}' status").run();
        let numbers: Vec<f64> = found.lines().map(|line| line.parse().expect("a number")).collect();
        Usage { cpu_seconds: numbers[0] / 100.0, mib: numbers[1] / 1024.0 }
    }

    /// Does something that ends these containers, and waits until each has a successor that is ready.
    #[track_caller]
    pub fn replace(containers: &[&Self], end: impl FnOnce()) {
        let old: Vec<Value> = containers.iter().map(|container| container.status()["containerID"].take()).collect();
        end();
        for (container, old) in containers.iter().zip(old) {
            let is_new = |new: &Value| new["containerID"] != old && new["ready"] == true;
            eventually(&format!("{} has restarted", container.name), || container.status(), is_new);
        }
    }

    #[track_caller]
    pub fn restart_with(&self, signal: &str) {
        Self::replace(&[self], || self.node.signal(&[(self, signal)]));
    }

    /// Deletes the containers' pods with one command, and waits for the next ones.
    #[track_caller]
    pub fn delete_pods(containers: &[&Self]) {
        let pods: Vec<String> = containers.iter().map(|container| container.pod_name()).collect();
        Self::replace(containers, || drop(system("delete pods --wait=false").words(&pods.join(" ")).run()));
    }
}
