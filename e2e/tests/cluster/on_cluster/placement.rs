//! Nodes say which parents they have warm, and a pod may prefer them.

use larder_e2e::cluster::{SYSTEM, example, kubectl, text};
use larder_e2e::{Format, Node, Pod, Scenario, Storage, eventually};
use serde_json::json;

#[test]
#[ignore = "needs root: runs on a cluster"]
fn the_pod_of_the_example_goes_to_whichever_node_has_its_snapshot() {
    let scenario = Scenario::new("placement").with_policy();
    let (name, class) = (&scenario.name, scenario.class(Storage::Shared, Format::Ext4, &[]));
    let source = scenario.claim("db", &class, Format::Ext4).uncached().create();
    scenario.pod("author", Node::A, &[&source]).start().write(&source);
    source.snapshot("db-snapshot");
    let manifest = std::fs::read_to_string(example("prefer-warm.yaml")).expect("the example");
    let manifest = manifest.replace("storageClassName: larder", &format!("storageClassName: {class}"));
    let manifest = manifest.replace("default.", &format!("{name}.")).replace("fast", name).replace("1Gi", "64Mi");
    let warm = || {
        kubectl(&format!(
            "get nodes -o jsonpath={{.items[*].metadata.name}} --selector parent.larder.dev/{name}.db-snapshot={name}"
        ))
        .run()
    };

    for node in [Node::B, Node::A] {
        let (node, copy) = (node.to_string(), format!("copy-{node}"));
        scenario.warm(&node, "db-snapshot", json!({"nodeSelector": {"kubernetes.io/hostname": node}}));
        scenario.await_warmup(&node, "Warm");
        eventually("only that node says that it is warm", warm, |found| *found == node);

        scenario.kubectl("apply --filename -").input(manifest.replace("db-copy", &copy)).run();
        let pod = Pod::named(&scenario, &copy);
        pod.await_ready();
        assert_eq!(text(&scenario.kubectl("get pod -o json").arg(&copy).json(), "/spec/nodeName"), node);
        pod.delete();
        scenario.larder(&format!("purge --policy {name} --node {node}")).run();
    }
    eventually("no node says so after a purge", warm, String::is_empty);
}

#[test]
#[ignore = "needs root: runs on a cluster"]
fn a_node_plugin_may_change_only_the_parents_labels_of_its_own_node() {
    let plugin = format!(
        "--as system:serviceaccount:{SYSTEM}:larder-node --as-user-extra authentication.kubernetes.io/node-name=node-a"
    );
    let change = |words: &str| kubectl(&format!("{words} --dry-run=server {plugin}"));
    change("label node node-a parent.larder.dev/x=y").run();
    assert!(change("label node node-b parent.larder.dev/x=y").refused().contains("only its own node"));
    for words in [
        "label node node-a a=b",
        "label node node-a kubernetes.io/os-",
        "annotate node node-a a=b",
        "taint node node-a a=b:NoSchedule",
    ] {
        assert!(change(words).refused().contains("only the labels"), "{words}");
    }
}
