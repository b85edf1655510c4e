//! What a warm-up's status should be. Nothing here talks to the cluster.

use std::collections::BTreeMap;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use k8s_openapi::jiff::Timestamp;
use kube::ResourceExt;
use larder_crds::{CachePolicy, CacheWarmup, CacheWarmupStatus, NodeWarmup, WarmupPhase};

use super::Obstacle;
use crate::view::NodeView;

const COMPLETE: &str = "Complete";
const WARM: &str = "Warm";

/// A warm-up that can't run lists no node. That stops those which have begun, and they start over if it is mended.
pub fn of(
    warmup: &CacheWarmup,
    source: Result<String, Obstacle>,
    policy: Option<&CachePolicy>,
    nodes: &BTreeMap<String, NodeView>,
    now: Timestamp,
) -> CacheWarmupStatus {
    let old = warmup.status.clone().unwrap_or_default();
    let policy = source.clone().and_then(|_| usable(warmup, policy));
    let is_selected = |node: &NodeView| {
        node.is_linux()
            && policy.as_ref().is_ok_and(|policy| policy.spec.selects_node(&node.labels, &node.taints))
            && warmup.spec.node_selector.iter().all(|(key, value)| node.labels.get(key) == Some(value))
    };
    let selected = nodes.iter().filter(|(_, node)| is_selected(node));
    let nodes: BTreeMap<_, _> =
        selected.map(|(name, _)| (name.clone(), old.nodes.get(name).cloned().unwrap_or_default())).collect();

    let (reason, message) = policy.err().unwrap_or_else(|| verdict(&nodes));
    let status = if reason == WARM { "True" } else { "False" };
    let unchanged = old.conditions.iter().find(|old| old.type_ == COMPLETE && old.status == status);
    let complete = Condition {
        type_: COMPLETE.to_owned(),
        status: status.to_owned(),
        reason: reason.to_owned(),
        message,
        observed_generation: warmup.metadata.generation,
        last_transition_time: unchanged.map_or(Time(now), |old| old.last_transition_time.clone()),
    };
    let done = nodes.values().filter(|node| node.phase == WarmupPhase::Done).count();
    let progress = format!("{done}/{}", nodes.len());
    CacheWarmupStatus { cached_snapshot: source.ok(), progress, nodes, conditions: vec![complete] }
}

fn usable<'a>(warmup: &CacheWarmup, policy: Option<&'a CachePolicy>) -> Result<&'a CachePolicy, Obstacle> {
    let (name, namespace) = (&warmup.spec.policy, warmup.namespace().unwrap_or_default());
    let Some(policy) = policy.filter(|policy| policy.metadata.deletion_timestamp.is_none()) else {
        return Err(("PolicyNotFound", format!("There is no CachePolicy {name}. Create it, or name another")));
    };
    if !policy.spec.allows_namespace(&namespace) {
        let message =
            format!("The CachePolicy {name} is closed to this namespace. Add {namespace} to its allowedNamespaces");
        Err(("PolicyClosed", message))
    } else if !policy.spec.parent_cache.enabled {
        Err(("NoParentCache", format!("Clones share nothing in the CachePolicy {name}. Set its parentCache.enabled")))
    } else {
        Ok(policy)
    }
}

fn verdict(nodes: &BTreeMap<String, NodeWarmup>) -> (&'static str, String) {
    let first = |phase| nodes.iter().find(|(_, node)| node.phase == phase);
    if first(WarmupPhase::Pending).or(first(WarmupPhase::Warming)).is_some() {
        ("Warming", "Some nodes have yet to finish. status.nodes shows each".to_owned())
    } else if let Some((name, node)) = first(WarmupPhase::Failed) {
        ("Failed", format!("On {name}, {}", node.problem.as_deref().unwrap_or("it failed")))
    } else if nodes.is_empty() {
        ("NoNodes", "No node fits both spec.nodeSelector and the policy".to_owned())
    } else {
        (WARM, "Every selected node has fetched the snapshot".to_owned())
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, from_value, json};

    use super::*;

    /// The nodes that are listed, the progress and the reason, in a cluster of `a` and `b` where only `a` has a GPU.
    fn summary(selector: Value, policy: Value, reported: Value) -> String {
        let spec = json!({"volumeSnapshotName": "golden", "policy": "fast", "nodeSelector": selector});
        let mut warmup = CacheWarmup::new("golden", from_value(spec).unwrap());
        (warmup.metadata.namespace, warmup.status) =
            (Some("vms".into()), from_value(json!({"nodes": reported})).unwrap());
        let policy = from_value(policy).ok().map(|spec| CachePolicy::new("fast", spec));
        let gpu = NodeView { labels: [("gpu".into(), "yes".into())].into(), ..NodeView::default() };
        let nodes = [("a".into(), gpu), ("b".into(), NodeView::default())].into();
        let status = |warmup: &CacheWarmup, now| of(warmup, Ok("snapshot-7".into()), policy.as_ref(), &nodes, now);

        let new = status(&warmup, Timestamp::UNIX_EPOCH);
        warmup.status = Some(new.clone());
        assert_eq!(status(&warmup, Timestamp::now()), new, "a second look writes nothing");
        format!("{} {} {}", new.nodes.into_keys().collect::<String>(), new.progress, new.conditions[0].reason)
    }

    #[test]
    fn a_warm_up_is_complete_once_every_node_that_is_selected_now_is_done() {
        let (all, done) = (json!({}), json!({"a": {"phase": "Done"}, "gone": {}}));
        assert_eq!(summary(all.clone(), all.clone(), done.clone()), "ab 1/2 Warming");
        assert_eq!(summary(json!({"gpu": "yes"}), all.clone(), done.clone()), "a 1/1 Warm");
        assert_eq!(summary(all.clone(), json!({"nodeSelector": {"gpu": "no"}}), done), " 0/0 NoNodes");
        assert_eq!(
            summary(all.clone(), all, json!({"a": {"phase": "Done"}, "b": {"phase": "Failed"}})),
            "ab 1/2 Failed"
        );
    }

    #[test]
    fn no_node_is_asked_to_fill_a_pool_that_is_missing_closed_or_without_parents() {
        for (policy, reason) in [
            (Value::Null, "PolicyNotFound"),
            (json!({"allowedNamespaces": ["db"]}), "PolicyClosed"),
            (json!({"parentCache": {"enabled": false}}), "NoParentCache"),
        ] {
            assert_eq!(summary(json!({}), policy, json!({"a": {"phase": "Warming"}})), format!(" 0/0 {reason}"));
        }
    }
}
