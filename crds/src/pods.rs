//! What Larder's programs must agree on about its pods.

use std::time::Duration;

use k8s_openapi::api::core::v1::Pod;

/// The label that all of them have, with the value `larder`, and the same as a selector.
pub const NAME_LABEL: &str = "app.kubernetes.io/name";
pub const SELECTOR: &str = "app.kubernetes.io/name=larder";

/// The label that tells their kinds apart.
pub const COMPONENT_LABEL: &str = "app.kubernetes.io/component";

/// An engine's component, and the name of its container.
pub const ENGINE: &str = "engine";

/// Where an engine's pod serves its metrics.
pub const METRICS_PORT: u16 = 9812;

/// How long an engine that is told to stop serves on while there is no keeper.
pub const ENGINE_PATIENCE: Duration = Duration::from_secs(270);

/// Until a DaemonSet's pod is scheduled, only its affinity names its node.
pub fn node_of(pod: &Pod) -> Option<&str> {
    let spec = pod.spec.as_ref()?;
    spec.node_name.as_deref().or_else(|| {
        let affinity = spec.affinity.as_ref()?.node_affinity.as_ref()?;
        let terms = &affinity.required_during_scheduling_ignored_during_execution.as_ref()?.node_selector_terms;
        Some(terms.first()?.match_fields.as_ref()?.first()?.values.as_ref()?.first()?)
    })
}
