//! Where a backing volume can be reached, as CSI says it.
//!
//! The provisioner makes a term of a PersistentVolume's node affinity from each topology, whatever its keys. So a zone
//! passes through as a zone, and nodes that join it later can use the volume.

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::{Node, NodeSelectorRequirement, NodeSelectorTerm};
use kube::api::ListParams;
use kube::{Api, ResourceExt};

use super::Backed;
use crate::error::{Error, Result};
use crate::id::Id;
use crate::nodes::{label_of, topology};
use crate::proto::csi::Topology;
use crate::records::ask;

const MAX_COMBINATIONS: usize = 256;

impl Backed {
    /// Empty for a volume that every node can reach.
    pub async fn topology(&self, id: &Id) -> Result<Vec<Topology>> {
        let affinity = self.backing_volume(id).await?.spec.and_then(|spec| spec.node_affinity?.required);
        let Some(terms) = affinity.map(|it| it.node_selector_terms) else { return Ok(Vec::new()) };
        if let Some(exact) = terms.iter().map(spelt_out).collect::<Option<Vec<_>>>() {
            return Ok(exact.concat());
        }
        let nodes = ask(Api::<Node>::all(self.client.clone()).list_metadata(&ListParams::default())).await?;
        let fit = nodes.iter().filter(|node| terms.iter().any(|term| admits(term, &node.name_any(), node.labels())));
        let fit: Vec<_> = fit.map(|node| topology(&label_of(&node.name_any()))).collect();
        if fit.is_empty() { Err(Error::Backing("no node can reach the backing volume".into())) } else { Ok(fit) }
    }
}

/// Every combination of labels that a term admits, if it only lists values.
fn spelt_out(term: &NodeSelectorTerm) -> Option<Vec<Topology>> {
    let rules = term.match_expressions.as_ref().filter(|rules| !rules.is_empty() && term.match_fields.is_none())?;
    rules.iter().try_fold(vec![Topology::default()], |so_far, rule| {
        let is_new = so_far.iter().all(|it| !it.segments.contains_key(&rule.key));
        let values = rule.values.as_ref().filter(|values| rule.operator == "In" && is_new && !values.is_empty())?;
        let with = |(mut topology, value): (Topology, &String)| {
            topology.segments.insert(rule.key.clone(), value.clone());
            topology
        };
        let pairs = so_far.iter().flat_map(|topology| values.iter().map(|value| (topology.clone(), value)));
        (so_far.len() * values.len() <= MAX_COMBINATIONS).then(|| pairs.map(with).collect())
    })
}

fn admits(term: &NodeSelectorTerm, name: &String, labels: &BTreeMap<String, String>) -> bool {
    let by_label = term.match_expressions.iter().flatten().map(|rule| holds(rule, labels.get(&rule.key)));
    let verdicts: Vec<bool> =
        by_label.chain(term.match_fields.iter().flatten().map(|rule| holds(rule, Some(name)))).collect();
    !verdicts.is_empty() && !verdicts.contains(&false)
}

fn holds(rule: &NodeSelectorRequirement, value: Option<&String>) -> bool {
    let values = rule.values.as_deref().unwrap_or_default();
    let number = |text: Option<&String>| text?.parse::<i64>().ok();
    let numbers = number(value).zip(number(values.first()));
    match rule.operator.as_str() {
        "In" => value.is_some_and(|value| values.contains(value)),
        "NotIn" => value.is_none_or(|value| !values.contains(value)),
        "Exists" => value.is_some(),
        "DoesNotExist" => value.is_none(),
        "Gt" => numbers.is_some_and(|(value, bound)| value > bound),
        "Lt" => numbers.is_some_and(|(value, bound)| value < bound),
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{from_value, json};

    use super::*;

    fn term(rules: &[(&str, &str, &[&str])]) -> NodeSelectorTerm {
        let rules =
            rules.iter().map(|(key, operator, values)| json!({"key": key, "operator": operator, "values": values}));
        from_value(json!({"matchExpressions": rules.collect::<Vec<_>>()})).unwrap()
    }

    #[test]
    fn zones_pass_through_as_zones() {
        let found = spelt_out(&term(&[("zone", "In", &["a", "b"]), ("region", "In", &["r"])])).unwrap();
        let found: Vec<_> = found.iter().map(|it| json!(it.segments)).collect();
        assert_eq!(found, [json!({"zone": "a", "region": "r"}), json!({"zone": "b", "region": "r"})]);
    }

    #[test]
    fn what_csi_cannot_say_is_held_against_each_node() {
        let labels = [("zone".to_owned(), "a".to_owned()), ("disks".to_owned(), "2".to_owned())].into();
        for (term, admitted) in [
            (term(&[("zone", "NotIn", &["b"]), ("disks", "Gt", &["1"]), ("gpu", "DoesNotExist", &[])]), true),
            (term(&[("zone", "In", &["a"]), ("zone", "In", &["b"])]), false),
            (term(&[("gpu", "Exists", &[])]), false),
            (term(&[]), false),
        ] {
            assert_eq!((spelt_out(&term), admits(&term, &"n".into(), &labels)), (None, admitted), "{term:?}");
        }
    }
}
