//! Choosing the pool that serves a volume. Whatever is wrong with the cache, there is an answer: the uncached pool.

use k8s_openapi::api::core::v1::{Node, PersistentVolume};
use kube::api::ListParams;
use kube::{Api, ResourceExt};
use larder_crds::names::{DRIVER, UNCACHED_POOL};
use larder_crds::{CachePolicy, CachedVolume, ClaimName, ClaimWishes};

use super::Plugin;
use super::terms::{Terms, named_pool};
use crate::error::Result;
use crate::events::Warning;
use crate::records::ask;

const MAX_CHOICES: usize = 10;

pub struct Choice {
    pub pool: String,
    pub terms: Terms,
    pub claim: Option<ClaimName>,
    pub wishes: Option<ClaimWishes>,
    /// Those of the pool. The terms have those of the annotations.
    pub warnings: Vec<Warning>,
}

impl Plugin {
    /// The pool's engine has just answered when this returns.
    pub(super) async fn choose_pool(&self, volume: &CachedVolume, node: &Node) -> Result<Choice> {
        let claim = self.bound_claim(volume).await?;
        let found = self.events.claim(claim.as_ref()).await?;
        let wishes = found.map(|claim| ClaimWishes::of(&claim.metadata)).unwrap_or_default();
        let (pool, mut warnings) = (named_pool(&volume.spec, &wishes), Vec::new());
        if pool != UNCACHED_POOL {
            let namespace = claim.as_ref().map_or("", |claim| &claim.namespace);
            let terms = self.usable_policy(&pool, namespace, node).await?.and_then(|policy| {
                let terms = Terms::under(&policy, claim.as_ref(), &wishes, volume.spec.capacity_bytes);
                terms.ok_or_else(|| Warning::PolicyInvalid { policy: pool.clone() })
            });
            match terms {
                Ok(terms) => return Ok(Choice { pool, terms, claim, wishes: Some(wishes), warnings }),
                Err(obstacle) => warnings.push(obstacle),
            }
        }
        self.engines.of(UNCACHED_POOL)?.stats_soon().await?;
        Ok(Choice {
            pool: UNCACHED_POOL.into(),
            terms: Terms::uncached(claim.as_ref(), &wishes),
            claim,
            wishes: Some(wishes),
            warnings,
        })
    }

    /// A retained volume may since have been bound to another claim, in another namespace.
    async fn bound_claim(&self, volume: &CachedVolume) -> Result<Option<ClaimName>> {
        let name = volume.name_any();
        let found = ask(Api::<PersistentVolume>::all(self.client.clone()).get_opt(&name)).await?.and_then(|pv| pv.spec);
        let own =
            found.filter(|pv| pv.csi.as_ref().is_some_and(|csi| csi.driver == DRIVER && csi.volume_handle == name));
        let bound = own.and_then(|pv| pv.claim_ref).and_then(|claim| claim.namespace.zip(claim.name));
        Ok(bound.map(|(namespace, name)| ClaimName { namespace, name }).or_else(|| volume.spec.claim.clone()))
    }

    pub(super) async fn usable_policy(
        &self,
        name: &str,
        namespace: &str,
        node: &Node,
    ) -> Result<Result<CachePolicy, Warning>> {
        let Some(policy) = ask(self.stored_policies().get_opt(name)).await? else {
            // The list only improves the message. A tenant learns of no policy that is closed to it.
            let all = ask(self.stored_policies().list(&ListParams::default()))
                .await
                .map(|list| list.items)
                .unwrap_or_default();
            let open = all.iter().filter(|policy| policy.spec.allows_namespace(namespace)).map(ResourceExt::name_any);
            let choices = open.take(MAX_CHOICES).chain([UNCACHED_POOL.into()]).collect();
            return Ok(Err(Warning::PolicyNotFound { policy: name.into(), choices }));
        };
        if let Some(objection) = objection(&policy, namespace, node) {
            return Ok(Err(objection));
        }
        let silent = |_| Warning::EngineUnavailable { policy: name.into(), node: self.name.clone() };
        Ok(self.engines.of(name)?.stats_soon().await.map(|_| policy).map_err(silent))
    }

    fn stored_policies(&self) -> Api<CachePolicy> {
        Api::all(self.client.clone())
    }
}

/// An engine may still answer after its policy has turned away from this node. It must get no new volume, or it could
/// never be removed.
fn objection(found: &CachePolicy, namespace: &str, node: &Node) -> Option<Warning> {
    let (policy, taints) = (found.name_any(), node.spec.as_ref().and_then(|spec| spec.taints.as_deref()));
    if !found.spec.allows_namespace(namespace) {
        Some(Warning::PolicyClosed { policy, namespace: namespace.into() })
    } else if found.metadata.deletion_timestamp.is_some() {
        Some(Warning::PolicyDeleting { policy })
    } else if !found.spec.selects_node(node.labels(), taints.unwrap_or_default()) {
        Some(Warning::NodeNotSelected { policy, node: node.name_any() })
    } else {
        None
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, from_value, json};

    use super::*;

    fn policy(spec: Value) -> CachePolicy {
        CachePolicy::new("fast", from_value(spec).unwrap())
    }

    fn reason(policy: &CachePolicy) -> Option<&'static str> {
        let node = from_value(json!({"metadata": {"name": "a", "labels": {"disk": "nvme"}}})).unwrap();
        objection(policy, "shop", &node).map(|warning| warning.reason())
    }

    #[test]
    fn a_policy_that_is_closed_deleted_or_elsewhere_is_not_used() {
        let mut open = policy(json!({"allowedNamespaces": ["sh*"], "nodeSelector": {"disk": "nvme"}}));
        assert_eq!(reason(&open), None);
        assert_eq!(reason(&policy(json!({"allowedNamespaces": ["bank"]}))), Some("PolicyClosed"));
        assert_eq!(reason(&policy(json!({"nodeSelector": {"disk": "hdd"}}))), Some("NodeNotSelected"));
        open.metadata.deletion_timestamp = from_value(json!("2026-01-01T00:00:00Z")).unwrap();
        assert_eq!(reason(&open), Some("PolicyDeleting"));
    }
}
