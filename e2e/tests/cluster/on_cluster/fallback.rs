//! A claim that can't have its cache still runs, and an Event says what to change.

use larder_e2e::{Format, Node, Scenario};
use serde_json::json;

#[test]
#[ignore = "needs root: runs on a cluster"]
fn a_claim_that_cannot_have_its_policy_runs_uncached_with_an_event_that_names_the_fix() {
    let only_b = json!({"nodeSelector": {"kubernetes.io/hostname": "node-b"}});
    let scenario = Scenario::new("fallback").with_policy_spec(only_b);
    let policy = scenario.name.as_str();
    let cases = [
        ("unknown", "larder.dev/policy", "no-such-policy", "PolicyNotFound", ["no-such-policy", policy]),
        ("misspelt", "larder.dev/polcy", policy, "InvalidAnnotation", ["larder.dev/polcy", "larder.dev/policy"]),
        ("escaping", "larder.dev/policy", "../../etc", "InvalidAnnotation", ["../../etc", "CachePolicy"]),
        ("outside", "larder.dev/policy", policy, "NodeNotSelected", ["node-a", "nodeSelector"]),
    ];
    let claims = cases
        .map(|(name, key, value, ..)| scenario.claim(name, "larder", Format::Ext4).annotation(key, value).create());
    let pod = scenario.pod("user", Node::A, &claims.each_ref()).start();

    for (claim, (.., reason, mentions)) in claims.iter().zip(cases) {
        assert_eq!(pod.write(claim), pod.read(claim));
        assert_eq!(claim.pool(), "none");
        let warning = scenario.warning(&claim.name, reason);
        assert!(mentions.iter().all(|word| warning.contains(word)), "{warning} should mention {mentions:?}");
    }
}

#[test]
#[ignore = "needs root: runs on a cluster"]
fn a_claim_cannot_reach_a_policy_that_is_closed_to_its_namespace() {
    let scenario = Scenario::new("closed").with_policy_spec(json!({"allowedNamespaces": ["team-*"]}));
    let claim = scenario.claim("data", "larder", Format::Ext4).create();
    let pod = scenario.pod("user", Node::B, &[&claim]).start();

    assert_eq!(pod.write(&claim), pod.read(&claim));
    assert_eq!(claim.pool(), "none");
    let warning = scenario.warning("data", "PolicyClosed");
    assert!(warning.contains("allowedNamespaces"), "{warning}");
}
