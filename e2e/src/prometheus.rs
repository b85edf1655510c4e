//! A real Prometheus, in the cluster's network.

use std::fs::{self, File};
use std::path::PathBuf;
use std::process::Child;

use serde_json::{Value, json};

use crate::Command;
use crate::cluster::{in_network, kubectl, state_dir, text};

const ADDRESS: &str = "127.0.0.1:9090";

pub struct Prometheus {
    process: Child,
    dir: PathBuf,
}

fn meta(name: &str) -> String {
    format!("__meta_kubernetes_{}", name.replace(['.', '/', '-'], "_"))
}

/// What Prometheus would discover of a namespace's pods now. Debian builds it without that part.
fn targets(namespace: &str) -> Vec<Value> {
    let (pods, mut targets) = (kubectl("get pods -o json --namespace").arg(namespace).json(), Vec::new());
    let items = |list: &Value| list.as_array().cloned().unwrap_or_default();
    for pod in items(&pods["items"]).iter().filter(|pod| pod["status"]["podIP"].is_string()) {
        let mut labels = json!({meta("namespace"): namespace, meta("pod_node_name"): pod["spec"]["nodeName"]});
        for (label, value) in pod["metadata"]["labels"].as_object().into_iter().flatten() {
            labels[meta(&format!("pod_label_{label}"))] = value.clone();
        }
        for port in items(&pod["spec"]["containers"]).iter().flat_map(|container| items(&container["ports"])) {
            labels[meta("pod_container_port_name")] = port["name"].clone();
            targets.push(json!({"targets": [format!("{}:{}", text(pod, "/status/podIP"), port["containerPort"])], "labels": labels}));
        }
    }
    targets
}

/// What the Prometheus Operator makes of a PodMonitor, for the fields that the chart uses.
fn scrape_config(monitor: &Value) -> Value {
    let (spec, endpoint) = (&monitor["spec"], &monitor["spec"]["podMetricsEndpoints"][0]);
    let keep = |label: &str, value: &Value| json!({"action": "keep", "source_labels": [meta(&format!("pod_{label}"))], "regex": value});
    let selector = spec["selector"]["matchLabels"].as_object().into_iter().flatten();
    let mut steps: Vec<_> = selector.map(|(label, value)| keep(&format!("label_{label}"), value)).collect();
    steps.push(keep("container_port_name", &endpoint["port"]));
    steps.push(json!({"source_labels": ["__meta_kubernetes_namespace"], "target_label": "namespace"}));
    for step in endpoint["relabelings"].as_array().into_iter().flatten() {
        let step = step.to_string().replace("targetLabel", "target_label").replace("sourceLabels", "source_labels");
        steps.push(serde_json::from_str(&step).expect("JSON"));
    }

    json!({
        "job_name": "podMonitor",
        "honor_labels": endpoint["honorLabels"],
        "static_configs": targets(text(monitor, "/metadata/namespace")),
        "relabel_configs": steps,
    })
}

impl Prometheus {
    /// It scrapes every second, as a PodMonitor says, and evaluates a PrometheusRule.
    pub fn start(monitor: &Value, rule: &Value) -> Self {
        let dir = state_dir().join(format!("prometheus-{}", std::process::id()));
        let global = json!({"scrape_interval": "1s", "evaluation_interval": "1s"});
        let config =
            json!({"global": global, "rule_files": ["rules.json"], "scrape_configs": [scrape_config(monitor)]});
        let start = || {
            fs::create_dir_all(&dir)?;
            fs::write(dir.join("rules.json"), rule["spec"].to_string())?;
            fs::write(dir.join("config.json"), config.to_string())?;
            let flags =
                ["--config.file=config.json", "--storage.tsdb.path=data", &format!("--web.listen-address={ADDRESS}")];
            std::process::Command::new("prometheus")
                .args(flags)
                .current_dir(&dir)
                .stderr(File::create(dir.join("log"))?)
                .spawn()
        };
        Self { process: in_network(start).expect("Prometheus starts"), dir }
    }

    /// Each series' labels and value. Empty if the query fails, as it does while Prometheus starts.
    pub fn query(&self, query: &str) -> Vec<(Value, f64)> {
        let ask = Command::new("promtool").words(&format!("query instant --format json http://{ADDRESS}")).arg(query);
        let found: Vec<Value> =
            in_network(|| ask.attempt()).ok().and_then(|text| serde_json::from_str(&text).ok()).unwrap_or_default();
        found
            .iter()
            .map(|series| (series["metric"].clone(), text(series, "/value/1").parse().expect("a number")))
            .collect()
    }
}

impl Drop for Prometheus {
    fn drop(&mut self) {
        let _ = self.process.kill().and_then(|()| self.process.wait());
        if std::thread::panicking() {
            eprintln!("Prometheus' log:\n{}", fs::read_to_string(self.dir.join("log")).unwrap_or_default());
        }
    }
}
