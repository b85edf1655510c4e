//! The YAML in the manual's pages.

use larder_e2e::cluster::{helm, kubectl, repository};
use larder_e2e::manual::pages;
use serde_json::{Value, json};

/// The object that a block is, or is a part of.
fn whole(block: Value) -> Value {
    let metadata = json!({"name": "manual"});
    match () {
        _ if block["kind"].is_string() => block,
        _ if block["affinity"].is_object() => {
            let spec = json!({"affinity": block["affinity"], "containers": [{"name": "main", "image": "none"}]});
            json!({"apiVersion": "v1", "kind": "Pod", "metadata": metadata, "spec": spec})
        }
        _ => {
            json!({"apiVersion": "larder.dev/v1alpha1", "kind": "CachePolicy", "metadata": metadata, "spec": block.get("spec").unwrap_or(&block)})
        }
    }
}

#[test]
#[ignore = "needs root: runs on a cluster"]
fn the_api_server_or_the_chart_takes_every_block_of_yaml() {
    let mut count = 0;
    for (page, text) in pages() {
        let blocks = text.split("```yaml\n").skip(1).filter_map(|rest| rest.split("```").next());
        for document in blocks.flat_map(|block| block.split("---\n")) {
            let block: Value =
                serde_saphyr::from_str(document).unwrap_or_else(|error| panic!("{}: {error}", page.display()));
            if block["telemetry"].is_object() {
                helm("template --values - larder").arg(repository().join("charts/larder")).input(block).run();
            } else {
                let mut object = whole(block);
                // Other tests make objects of the manual's names.
                object["metadata"]["name"] = json!("manual");
                kubectl("create --dry-run=server --validate=strict --filename -").input(object).run();
            }
            count += 1;
        }
    }
    assert!(count >= 10, "only {count} blocks were found");
}
