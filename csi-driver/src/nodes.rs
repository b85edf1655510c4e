//! The cluster's nodes: their topology, which of them can do work, and when one is gone for good.

use std::collections::BTreeSet;

use k8s_openapi::api::core::v1::Node;
use k8s_openapi::api::storage::v1::CSINode;
use kube::api::ListParams;
use kube::{Api, Client, ResourceExt};
use larder_crds::VolumeOwner;
use larder_crds::names::DRIVER;

use crate::error::{Error, Result};
use crate::id::digest;
use crate::proto::csi::Topology;
use crate::records::ask;

/// The label that the kubelet gives its Node when the plugin registers.
pub const TOPOLOGY_KEY: &str = "topology.larder.dev/node";
const OUT_OF_SERVICE: &str = "node.kubernetes.io/out-of-service";
const MAX_LABEL: usize = 63;

/// A node's name as a label's value, for which it may be too long.
pub fn label_of(node: &str) -> String {
    if node.len() <= MAX_LABEL {
        return node.to_owned();
    }
    let digest = digest(node);
    format!("{}_{digest}", &node[..node.floor_char_boundary(MAX_LABEL - digest.len() - 1)])
}

pub fn topology(label: &str) -> Topology {
    Topology { segments: [(TOPOLOGY_KEY.to_owned(), label.to_owned())].into() }
}

pub fn labels_in(topologies: &[Topology]) -> impl Iterator<Item = &str> {
    topologies.iter().filter_map(|topology| topology.segments.get(TOPOLOGY_KEY)).map(String::as_str)
}

#[derive(Clone)]
pub struct Nodes {
    nodes: Api<Node>,
    plugins: Api<CSINode>,
}

impl Nodes {
    pub fn new(client: &Client) -> Self {
        Self { nodes: Api::all(client.clone()), plugins: Api::all(client.clone()) }
    }

    pub async fn get(&self, name: &str) -> Result<Node> {
        ask(self.nodes.get(name)).await
    }

    pub async fn has_lost(&self, owner: &VolumeOwner) -> Result<bool> {
        Ok(is_gone(owner, ask(self.nodes.get_opt(&owner.node)).await?.as_ref()))
    }

    pub async fn has_label(&self, label: &str) -> Result<bool> {
        let labelled = ListParams::default().labels(&format!("{TOPOLOGY_KEY}={label}"));
        Ok(!ask(self.nodes.list_metadata(&labelled)).await?.items.is_empty())
    }

    /// The label of a Ready node with a node plugin, taken at random, and other than `avoid` if there is a choice.
    pub async fn pick(&self, avoid: Option<&str>) -> Result<String> {
        let mut labels = self.able().await?;
        fastrand::shuffle(&mut labels);
        labels.into_iter().min_by_key(|label| Some(label.as_str()) == avoid).ok_or(Error::NoNode)
    }

    /// The labels of all Ready nodes with a node plugin.
    pub async fn able(&self) -> Result<Vec<String>> {
        let cached = ListParams::default().match_any();
        let plugins = ask(self.plugins.list(&cached)).await?.into_iter();
        let registered: BTreeSet<String> =
            plugins.filter(|node| node.spec.drivers.iter().any(|d| d.name == DRIVER)).map(|n| n.name_any()).collect();
        let nodes = ask(self.nodes.list(&cached)).await?.into_iter();
        let able = nodes.filter(|node| is_ready(node) && registered.contains(&node.name_any()));
        Ok(able.map(|node| label_of(&node.name_any())).collect())
    }
}

fn is_ready(node: &Node) -> bool {
    let mut conditions = node.status.iter().flat_map(|status| status.conditions.iter().flatten());
    conditions.any(|condition| condition.type_ == "Ready" && condition.status == "True")
}

/// A node that has merely stopped reporting may still be writing, so silence proves nothing. Somebody must have said
/// that it is off: by deleting its Node, or by the taint, which Kubernetes too heeds only on a node that is not Ready.
pub fn is_gone(owner: &VolumeOwner, node: Option<&Node>) -> bool {
    let Some(node) = node.filter(|node| node.metadata.uid.as_ref() == Some(&owner.node_uid)) else { return true };
    let mut taints = node.spec.iter().flat_map(|spec| spec.taints.iter().flatten());
    !is_ready(node) && taints.any(|taint| taint.key == OUT_OF_SERVICE)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn gone(uid: &str, ready: &str, taint: &str) -> bool {
        let node = json!({
            "metadata": {"name": "a", "uid": uid},
            "spec": {"taints": [{"key": taint, "effect": "NoExecute"}]},
            "status": {"conditions": [{"type": "Ready", "status": ready}]},
        });
        is_gone(&owner(), Some(&serde_json::from_value(node).unwrap()))
    }

    fn owner() -> VolumeOwner {
        VolumeOwner { node: "a".into(), node_uid: "1".into(), ..VolumeOwner::default() }
    }

    #[test]
    fn an_owner_is_gone_once_deleted_replaced_or_declared_out_of_service() {
        assert!(is_gone(&owner(), None));
        assert!(gone("2", "True", "other"));
        assert!(gone("1", "Unknown", OUT_OF_SERVICE));
    }

    #[test]
    fn an_owner_that_is_silent_or_still_reporting_is_not_gone() {
        assert!(!gone("1", "Unknown", "node.kubernetes.io/unreachable"));
        assert!(!gone("1", "True", OUT_OF_SERVICE));
    }

    #[test]
    fn long_node_names_get_labels_that_fit_and_differ() {
        let (a, b) = (label_of(&format!("{}.a", "n".repeat(200))), label_of(&format!("{}.b", "n".repeat(200))));
        assert_ne!(a, b);
        assert_eq!(a.len(), MAX_LABEL);
        assert_eq!(label_of("node-a"), "node-a");
    }
}
