use k8s_openapi::apimachinery::pkg::apis::meta::v1::OwnerReference;
use larder_crds::{CachePolicy, PoolSettings};
use serde_json::{Value, from_value, json};

use super::Workloads;
use crate::settings::Settings;

fn pool(spec: Value) -> PoolSettings {
    CachePolicy::new("fast", from_value(spec).unwrap()).settings().unwrap()
}

fn build<T: serde::Serialize>(make: impl FnOnce(Workloads) -> T) -> Value {
    json!(make(Workloads { settings: &Settings::example(), anchor: &OwnerReference::default() }))
}

fn engine_template(spec: Value) -> Value {
    build(|workloads| workloads.engines(&pool(spec)))["spec"]["template"].take()
}

#[test]
fn an_engine_asks_for_the_memory_it_will_use_and_has_no_limit() {
    for (spec, memory) in [
        (json!({"l1": {"size": "1Gi"}, "l2": {"size": "200Gi"}}), "1488Mi"),
        (json!({"l1": {"size": 0}, "l2": {"size": 0}}), "64Mi"),
        (json!({"l1": {"size": "100k"}, "l2": {"size": "50%"}}), "1089Mi"),
    ] {
        let resources = &engine_template(spec)["spec"]["containers"][0]["resources"];
        assert_eq!(*resources, json!({"requests": {"cpu": "50m", "memory": memory}}));
    }
}

#[test]
fn an_engine_reads_back_the_policy_that_its_pod_carries() {
    let spec =
        json!({"lineSize": 4096, "l1": {"eviction": "LRU"}, "l2": {"path": "/mnt/$(HOME) \"é\": #", "size": "9%"}});
    let template = engine_template(spec.clone());
    let manifest = template["metadata"]["annotations"]["larder.dev/manifest"].as_str().unwrap();
    assert_eq!(CachePolicy::from_manifest(manifest.as_bytes()).unwrap().settings().unwrap(), pool(spec));
    assert!(!template["spec"].to_string().contains("HOME"), "a path must not reach arguments, which are expanded");
}

#[test]
fn only_an_edit_that_an_engine_acts_on_changes_its_pod() {
    let plain = engine_template(json!({}));
    let same = json!({
        "nodeSelector": {"disk": "nvme"}, "tolerations": [{"operator": "Exists"}], "allowedNamespaces": ["db"],
        "l1": {"size": "0.25Gi"},
    });
    assert_eq!(engine_template(same), plain);
    assert_ne!(engine_template(json!({"l2": {"mode": "ReadOnly"}})), plain);
}

#[test]
fn the_uncached_pool_runs_on_every_node_without_a_token() {
    let set = build(|workloads| workloads.engines(&CachePolicy::uncached().settings().unwrap()));
    let pod = &set["spec"]["template"]["spec"];
    assert_eq!(pod["nodeSelector"], json!({"kubernetes.io/os": "linux"}));
    assert_eq!(pod["tolerations"], json!([{"operator": "Exists"}]));
    assert_eq!(pod["automountServiceAccountToken"], false);
}

#[test]
fn no_pod_keeps_a_private_copy_of_a_volumes_mount() {
    let node = build(|workloads| workloads.node_plugin())["spec"]["template"].take();
    let sweeper = build(|workloads| workloads.sweeper(&pool(json!({})), "a"));
    let propagation = |pod: &Value, path: &str| {
        let mounts = pod["spec"]["containers"][0]["volumeMounts"].as_array().unwrap();
        mounts.iter().find(|mount| mount["mountPath"] == path).unwrap()["mountPropagation"].clone()
    };
    for pod in [&node, &sweeper, &engine_template(json!({}))] {
        assert_eq!(propagation(pod, "/host"), "HostToContainer");
    }
    assert_eq!(propagation(&node, "/data/kubelet"), "Bidirectional");
}

#[test]
fn the_plugin_and_the_engines_see_devices_that_appear_later() {
    let node = build(|workloads| workloads.node_plugin())["spec"]["template"].take();
    for pod in [node, engine_template(json!({}))] {
        let container = &pod["spec"]["containers"][0];
        let has = |list: &Value, pointer: &str| {
            list.as_array().unwrap().iter().any(|it| it.pointer(pointer) == Some(&json!("/dev")))
        };
        assert!(has(&pod["spec"]["volumes"], "/hostPath/path") && has(&container["volumeMounts"], "/mountPath"));
        assert_eq!(container["securityContext"]["privileged"], true);
    }
}
