//! Which nodes and namespaces a policy is for.

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::{Taint, Toleration};

use super::{CachePolicySpec, FieldError, Problem};
use crate::names::is_subdomain;

/// Kubernetes sets these while a node is cordoned, unreachable or under pressure. They say nothing of its purpose.
const PASSING_TAINTS: &str = "node.kubernetes.io/";

impl CachePolicySpec {
    /// Whether claims in this namespace may use the policy.
    pub fn allows_namespace(&self, namespace: &str) -> bool {
        self.allowed_namespaces.is_empty() || self.allowed_namespaces.iter().any(|pattern| matches(pattern, namespace))
    }

    /// Whether a node with these labels and taints gets the pool.
    pub fn selects_node(&self, labels: &BTreeMap<String, String>, taints: &[Taint]) -> bool {
        let harmless = |taint: &Taint| {
            taint.effect == "PreferNoSchedule"
                || taint.key.starts_with(PASSING_TAINTS)
                || self.tolerations.iter().any(|toleration| tolerates(toleration, taint))
        };
        self.node_selector.iter().all(|(key, value)| labels.get(key) == Some(value)) && taints.iter().all(harmless)
    }

    pub(super) fn check_selection(&self) -> Result<(), FieldError> {
        if let Some(pattern) = self.allowed_namespaces.iter().find(|pattern| !is_name_pattern(pattern)) {
            return Err(Problem::Namespace.at("spec.allowedNamespaces", pattern));
        }
        check_labels("spec.nodeSelector", &self.node_selector)?;
        let is_set = |text: &Option<String>| text.as_ref().is_some_and(|text| !text.is_empty());
        let is_wrong = |t: &&Toleration| if tolerates_any_value(t) { is_set(&t.value) } else { !is_set(&t.key) };
        match self.tolerations.iter().find(is_wrong) {
            Some(toleration) => Err(Problem::Toleration.at("spec.tolerations", serde_json::json!(toleration))),
            None => Ok(()),
        }
    }
}

pub(super) fn is_name_pattern(pattern: &str) -> bool {
    !pattern.is_empty() && pattern.chars().all(|c| c.is_ascii_lowercase() || c.is_ascii_digit() || "-*".contains(c))
}

pub(super) fn check_labels(field: &str, labels: &BTreeMap<String, String>) -> Result<(), FieldError> {
    let wrong = labels.iter().find(|(key, value)| !is_label(key, value));
    wrong.map_or(Ok(()), |(key, value)| Err(Problem::Label.at(field, format!("{key}: {value}"))))
}

fn is_label(key: &str, value: &str) -> bool {
    let plain = |c: char| c.is_ascii_alphanumeric();
    let is_word = |word: &str| {
        let inside = word.chars().all(|c| plain(c) || "-_.".contains(c));
        word.len() <= 63 && word.starts_with(plain) && word.ends_with(plain) && inside
    };
    let key_fits = key.split_once('/').map_or(is_word(key), |(prefix, name)| is_subdomain(prefix) && is_word(name));
    key_fits && (value.is_empty() || is_word(value))
}

fn tolerates_any_value(toleration: &Toleration) -> bool {
    toleration.operator.as_deref() == Some("Exists")
}

fn tolerates(toleration: &Toleration, taint: &Taint) -> bool {
    let any_or = |wanted: &Option<String>, found: &str| wanted.as_ref().is_none_or(|w| w.is_empty() || w == found);
    let value_fits = tolerates_any_value(toleration)
        || toleration.value.as_deref().unwrap_or_default() == taint.value.as_deref().unwrap_or_default();
    any_or(&toleration.key, &taint.key) && any_or(&toleration.effect, &taint.effect) && value_fits
}

pub(super) fn matches(pattern: &str, name: &str) -> bool {
    let Some((head, rest)) = pattern.split_once('*') else { return pattern == name };
    let (middle, tail) = rest.rsplit_once('*').unwrap_or(("", rest));
    let inner = name.strip_prefix(head).and_then(|name| name.strip_suffix(tail));
    inner.and_then(|inner| middle.split('*').try_fold(inner, |left, part| Some(left.split_once(part)?.1))).is_some()
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, from_value, json};

    use super::*;

    #[test]
    fn a_star_stands_for_any_text() {
        for (pattern, name) in
            [("db", "db"), ("*", "db"), ("team-*", "team-"), ("*-prod", "a-prod"), ("a*b*c", "axbbc")]
        {
            assert!(matches(pattern, name), "{pattern} {name}");
        }
        for (pattern, name) in [("db", "db2"), ("team-*", "my-team-a"), ("ab*ba", "aba"), ("a*c*b*d", "abcd")] {
            assert!(!matches(pattern, name), "{pattern} {name}");
        }
    }

    #[test]
    fn an_empty_list_allows_every_namespace() {
        let mut spec = CachePolicySpec::default();
        assert!(spec.allows_namespace("web"));
        spec.allowed_namespaces = vec!["db-*".into()];
        assert!(spec.allows_namespace("db-1") && !spec.allows_namespace("web"));
    }

    #[test]
    fn a_taint_keeps_the_pool_away_unless_it_is_tolerated_or_passing() {
        let selects = |tolerations: Value, key: &str, effect: &str| {
            let spec: CachePolicySpec = from_value(json!({"tolerations": tolerations})).unwrap();
            spec.selects_node(&[].into(), &[from_value(json!({"key": key, "value": "a", "effect": effect})).unwrap()])
        };
        assert!(!selects(json!([]), "gpu", "NoSchedule"));
        assert!(selects(json!([]), "gpu", "PreferNoSchedule"));
        assert!(selects(json!([]), "node.kubernetes.io/unschedulable", "NoSchedule"));
        assert!(selects(json!([{"operator": "Exists"}]), "gpu", "NoExecute"));
        assert!(selects(json!([{"key": "gpu", "value": "a"}]), "gpu", "NoExecute"));
        assert!(!selects(json!([{"key": "gpu", "value": "b"}]), "gpu", "NoExecute"));
        assert!(!selects(json!([{"key": "gpu", "value": "a", "effect": "NoSchedule"}]), "gpu", "NoExecute"));
    }
}
