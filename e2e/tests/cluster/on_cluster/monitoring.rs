//! The chart's PodMonitor, alerts and dashboard, under a real Prometheus.

use std::io::{Read, Write};
use std::net::TcpStream;

use larder_e2e::cluster::{helm, in_network, repository, system_pod, text};
use larder_e2e::{Command, Format, MIB, Node, Prometheus, Scenario, Storage, eventually, hoarding};
use serde_json::{Value, json};

/// The PodMonitor, the PrometheusRule and the dashboard's ConfigMap.
fn monitoring() -> [Value; 3] {
    let values = "monitoring.podMonitor=true,monitoring.alerts=true,monitoring.dashboard=true";
    let rendered = helm(&format!("template larder --set {values} --show-only templates/monitoring.yaml"));
    let rendered = rendered.arg(repository().join("charts/larder")).run();
    let documents: Vec<Value> =
        rendered.split("---\n").skip(1).map(|it| serde_saphyr::from_str(it).expect("YAML")).collect();
    ["PodMonitor", "PrometheusRule", "ConfigMap"]
        .map(|kind| documents.iter().find(|it| it["kind"] == kind).expect(kind).clone())
}

/// The status line and the body.
fn ask(address: &str, request: &str) -> (String, String) {
    let (mut stream, mut answer) = (in_network(|| TcpStream::connect(address)).expect("a connection"), String::new());
    write!(stream, "{request} HTTP/1.0\r\n\r\n").and_then(|()| stream.read_to_string(&mut answer)).expect("an answer");
    let (head, body) = answer.split_once("\r\n\r\n").expect("a head");
    (head.lines().next().unwrap_or_default().to_owned(), body.to_owned())
}

#[test]
#[ignore = "needs root and Prometheus: runs on a cluster"]
fn prometheus_scrapes_the_engines_and_every_query_of_the_dashboard_has_data() {
    let mut policy = hoarding();
    policy["rules"] = json!([{"match": {"claimNames": ["too-big"]}, "pin": true}]);
    policy["claimLimits"] = json!({"allowWriteBack": true});
    let scenario = Scenario::new("monitoring").with_policy_spec(policy);
    let [monitor, rule, dashboard] = monitoring();
    let prometheus = Prometheus::start(&monitor, &rule);

    let class = scenario.class(Storage::Local, Format::Block, &[]);
    let source = scenario.claim("source", &class, Format::Block).uncached().create();
    scenario.pod("author", Node::A, &[&source]).start().write(&source);
    source.snapshot("base");
    let clone = scenario.claim("clone", &class, Format::Block).restoring("base").create();
    let too_big = scenario
        .claim("too-big", &class, Format::Block)
        .size(512 * MIB)
        .also("larder.dev/l2-mode", "WriteThrough")
        .also("larder.dev/l1-mode", "WriteBack")
        .create();
    let pod = scenario.pod("user", Node::A, &[&clone, &too_big]).start();
    let series = format!(r#"larder_volume_miss_bytes_total{{namespace="{}", node="node-a"}}"#, scenario.name);
    eventually("each claim has its series, cached or not", || prometheus.query(&series).len(), |count| *count == 3);
    (0..2).for_each(|_| drop(pod.read(&clone)));
    pod.hoard(&clone, Node::A);
    pod.write_mib(&too_big, 224);

    let dirty = format!(r#"larder_volume_dirty_bytes{{namespace="{}", claim="clone"}} > 0"#, scenario.name);
    let dirty = eventually("dirty data shows", || prometheus.query(&dirty), |found| !found.is_empty());
    assert_eq!(text(&dirty[0].0, "/pool"), scenario.name);

    let dashboard: Value = serde_json::from_str(text(&dashboard, "/data/larder.json")).expect("JSON");
    let targets = dashboard["panels"]
        .as_array()
        .expect("panels")
        .iter()
        .flat_map(|panel| panel["targets"].as_array().expect("targets"));
    let mut count = 0;
    for query in targets.map(|target| text(target, "/expr")) {
        let query = query
            .replace("$pool", &scenario.name)
            .replace("$namespace", &scenario.name)
            .replace("$__rate_interval", "10m");
        let query = query.replace("$node", "node-a").replace("$claim", ".*");
        eventually(&query, || prometheus.query(&query), |found| found.iter().any(|(_, value)| value.is_finite()));
        count += 1;
    }
    println!("all {count} queries of the dashboard have data");

    for alert in rule["spec"]["groups"][0]["rules"].as_array().expect("rules") {
        let words = text(alert, "/expr").split(|c: char| !c.is_ascii_lowercase() && c != '_');
        for metric in words.filter(|word| word.starts_with("larder_")) {
            assert!(!prometheus.query(metric).is_empty(), "an alert reads {metric}, which no engine has");
        }
    }
    let alert = format!(r#"ALERTS{{alertname="LarderPinsDoNotFit", namespace="{}", claim="too-big"}}"#, scenario.name);
    eventually("a real trouble sets off its alert", || prometheus.query(&alert), |found| !found.is_empty());

    scenario.warning("too-big", "PinsDoNotFit");
    assert!(
        scenario.larder("accept-loss too-big --yes").refused().contains("is stranded"),
        "another problem is no loss"
    );

    let engine = system_pod(&format!("larder.dev/pool={}", scenario.name), Node::A);
    let address = format!("{}:9812", text(&engine, "/status/podIP"));
    Command::new("promtool").words("check metrics").input(ask(&address, "GET /metrics").1).run();
    for request in ["GET /stats", "GET /curves", "POST /metrics"] {
        assert!(ask(&address, request).0.contains("404"), "{request} from another pod");
    }
}
