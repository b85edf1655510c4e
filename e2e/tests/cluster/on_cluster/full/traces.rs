//! One trace, from the controller through the node plugin into the engine.

use std::net::TcpListener;

use larder_e2e::cluster::{GATEWAY, in_network, system, testbed};
use larder_e2e::otlp::{Collector, Span};
use larder_e2e::{Format, Node, Scenario, eventually};
use serde_json::{Value, json};

/// Upgrades the chart, and waits until the nodes' pods are all of the new kind.
fn install(telemetry: &Value) {
    testbed("install --set-json").arg(format!("telemetry={telemetry}")).run();
    let pods = || {
        system("get pods -o json --selector")
            .arg("app.kubernetes.io/component in (operator, controller, node, engine)")
            .json()["items"]
            .take()
    };
    let is_done = |pod: &Value| {
        let format = json!({"name": "LARDER_LOG_FORMAT", "value": telemetry["logFormat"]});
        let has = |pointer: &str, wanted: &dyn Fn(&Value) -> bool| {
            pod.pointer(pointer).and_then(Value::as_array).is_some_and(|all| all.iter().any(wanted))
        };
        has("/spec/containers/0/env", &|it| *it == format)
            && has("/status/conditions", &|it| it["type"] == "Ready" && it["status"] == "True")
    };
    let behind = || pods().as_array().expect("pods").iter().filter(|pod| !is_done(pod)).count();
    for _ in 0..2 {
        eventually("all pods are new", behind, |count| *count == 0);
    }
}

fn draw(spans: &[Span], parent: &str, depth: usize) -> String {
    let children = spans.iter().filter(|span| span.parent == parent);
    children
        .map(|it| format!("{:depth$}{} ({})\n", "", it.name, it.service) + &draw(spans, &it.id, depth + 2))
        .collect()
}

#[test]
#[ignore = "needs root: runs on a cluster"]
fn a_claims_making_and_its_stage_are_one_connected_trace_and_logs_are_json() {
    let scenario = Scenario::alone("traces");
    let listener = in_network(|| TcpListener::bind((GATEWAY, 0))).expect("a port");
    let endpoint = format!("http://{}", listener.local_addr().expect("an address"));
    let collector = Collector::http(listener);
    let env = [
        json!({"name": "OTEL_EXPORTER_OTLP_ENDPOINT", "value": endpoint}),
        json!({"name": "OTEL_RESOURCE_ATTRIBUTES", "value": "k8s.node.name=$(NODE_NAME)"}),
    ];
    install(&json!({"logFormat": "json", "env": env}));
    let scenario = scenario.with_policy();
    let claim = scenario.claim("data", "larder", Format::Ext4).create();
    let pod = scenario.pod("user", Node::B, &[&claim]).start();

    let volume = claim.volume();
    let trace = || {
        let mut spans = collector.spans();
        let trace = spans.iter().find(|it| it.name == "attach" && it.volume == volume).map(|it| it.trace.clone());
        spans.retain(|span| Some(&span.trace) == trace.as_ref());
        (draw(&spans, "", 0), spans.len())
    };
    let wanted = [
        "CreateVolume (larder-controller)",
        "  NodeStageVolume (larder-node)",
        "    attach (larder-engine)",
        "      export (larder-engine)",
    ];
    let is_whole = |(tree, all): &(String, usize)| {
        tree.lines().count() == *all && wanted.iter().all(|line| tree.lines().any(|it| it == *line))
    };
    println!("{}", eventually("the trace is connected", trace, is_whole).0);

    assert_eq!(Node::B.plugin().exec("printenv OTEL_RESOURCE_ATTRIBUTES").run(), "k8s.node.name=node-b");
    let log = system("logs").arg(scenario.engine(Node::B).container().pod_name()).run();
    let lines: Vec<Value> = log.lines().map(|line| serde_json::from_str(line).expect("a line of JSON")).collect();
    assert!(lines.iter().any(|line| line["message"] == "serving" && line["volume"] == volume), "{log}");
    pod.delete();
    drop(scenario);
    let _alone = Scenario::alone("no-traces");
    install(&json!({"logFormat": "text", "env": []}));
}
