//! What the chart tells the operator about the pods that it makes.

use k8s_openapi::api::core::v1::{EnvVar, LocalObjectReference, ResourceRequirements};
use serde::Deserialize;

#[derive(Clone, Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Settings {
    pub image: String,
    pub image_pull_policy: String,
    pub image_pull_secrets: Vec<LocalObjectReference>,
    pub kubelet_dir: String,
    pub priority_class_name: String,
    pub node_resources: ResourceRequirements,
    #[serde(default)]
    pub env: Vec<EnvVar>,
}

impl Settings {
    pub fn parse(json: &str) -> Result<Self, serde_json::Error> {
        serde_json::from_str(json)
    }

    #[cfg(test)]
    pub fn example() -> Self {
        Self {
            image: "larder:1".into(),
            image_pull_policy: "IfNotPresent".into(),
            image_pull_secrets: Vec::new(),
            kubelet_dir: "/data/kubelet".into(),
            priority_class_name: "system-node-critical".into(),
            node_resources: ResourceRequirements::default(),
            env: Vec::new(),
        }
    }
}
