use serde_json::json;

use super::*;

fn parse(key: &str, value: &str) -> ClaimAnnotations {
    ClaimAnnotations::parse(&[(key.to_owned(), value.to_owned())].into())
}

#[test]
fn a_policy_is_chosen_by_name() {
    for name in ["fast", "none"] {
        assert_eq!(
            parse(POLICY_ANNOTATION, name),
            ClaimAnnotations { policy: Some(name.into()), ..ClaimAnnotations::default() }
        );
    }
}

/// What a claim of 1Gi with one annotation gets, and what it is told.
fn granted(key: &str, value: &str, policy: serde_json::Value) -> (crate::Treatment, String) {
    let (parsed, policy) =
        (parse(key, value), crate::CachePolicy::new("fast", serde_json::from_value(policy).unwrap()));
    let grant = parsed.grant(&policy, &crate::ClaimName::default(), &[].into(), 1 << 30).unwrap();
    (grant.resolved.usual, parsed.warnings.iter().chain(&grant.refusals).map(ToString::to_string).collect())
}

fn modes(key: &str, value: &str, policy: serde_json::Value) -> ([Mode; 2], String) {
    let (usual, warnings) = granted(key, value, policy);
    (usual.modes, warnings)
}

#[test]
fn a_claim_may_pin_a_volume_up_to_the_policys_limit() {
    let pin = |policy| granted(PIN_ANNOTATION, "true", policy);
    for policy in [json!({"claimLimits": {"maxPinned": "1Gi"}}), json!({"rules": [{"pin": true}]})] {
        assert!(matches!(pin(policy), (usual, warning) if usual.pin && warning.is_empty()));
    }
    let (usual, warning) = pin(json!({"claimLimits": {"maxPinned": "1023Mi"}}));
    assert!(!usual.pin && warning.contains("has 1Gi") && warning.contains("pin 1023Mi"), "{warning}");
    let (usual, warning) =
        pin(json!({"l1": {"size": 0}, "l2": {"mode": "Exclude"}, "claimLimits": {"maxPinned": "1Ti"}}));
    assert!(!usual.pin && warning.contains("both tiers"), "{warning}");
}

#[test]
fn a_wrong_value_is_ignored_with_the_right_ones() {
    assert_eq!(parse(MAX_CACHE_ANNOTATION, "1.5Gi").max_cache, Some(3 << 29));
    assert_eq!(parse(WARM_ANNOTATION, "learned").warm, Some(Warm::Learned));
    for (key, value, advice) in [
        (MAX_CACHE_ANNOTATION, "2GB", "write 2Gi"),
        (MAX_CACHE_ANNOTATION, "0%", "write a quantity"),
        (WARM_ANNOTATION, "learnt", "did you mean learned?"),
        (PIN_ANNOTATION, "yes", "true, false"),
    ] {
        let mut parsed = parse(key, value);
        assert!(parsed.warnings.pop().unwrap().to_string().contains(advice), "{value}");
        assert_eq!(parsed, ClaimAnnotations::default());
    }
}

#[test]
fn a_record_takes_little_of_a_huge_claim_and_every_annotation_that_counts() {
    let noise = (0..1000).map(|n| (format!("larder.dev/a{n}"), "x".repeat(1000)));
    let annotations = Some(noise.chain([(WARM_ANNOTATION.into(), "all".into())]).collect());
    let wishes = ClaimWishes::of(&kube::core::ObjectMeta { annotations, ..Default::default() });
    assert!(json!(wishes).to_string().len() < 2000);
    assert_eq!(ClaimAnnotations::parse(&wishes.annotations).warm, Some(Warm::All));
}

#[test]
fn a_claim_gets_write_back_only_where_the_policy_has_or_allows_it() {
    use Mode::{ReadOnly, WriteBack, WriteThrough};
    let ask = |policy| modes(L2_MODE_ANNOTATION, "WriteBack", policy);
    let granted = ([WriteThrough, WriteBack], String::new());
    assert_eq!(ask(json!({"claimLimits": {"allowWriteBack": true}})), granted);
    assert_eq!(ask(json!({"l2": {"mode": "WriteBack"}})), granted);
    assert_eq!(ask(json!({"rules": [{"l2": {"mode": "WriteBack"}}]})), granted);
    assert_eq!(ask(json!({"rules": [{"match": {"paths": ["/a"]}, "l2": {"mode": "WriteBack"}}]})).0, [WriteThrough; 2]);
    assert_eq!(ask(json!({"l2": {"mode": "WriteBack", "size": 0}})).0, [WriteThrough; 2]);
    let (modes, warning) = ask(json!({"l1": {"mode": "WriteBack"}, "l2": {"mode": "ReadOnly"}}));
    assert_eq!(modes, [WriteBack, ReadOnly]);
    assert!(warning.contains("claimLimits.allowWriteBack"), "{warning}");
}

#[test]
fn every_mode_is_read_as_a_policy_spells_it_and_a_wrong_one_leaves_the_policys() {
    for (name, mode) in MODES {
        assert_eq!(json!(mode), name);
        assert_eq!(modes(L1_MODE_ANNOTATION, name, json!({"l1": {"mode": "WriteBack"}})).0[0], mode);
    }
    let (modes, warning) = modes(L1_MODE_ANNOTATION, "write-back", json!({"l1": {"mode": "Exclude"}}));
    assert_eq!(modes[0], Mode::Exclude);
    assert!(warning.contains("did you mean WriteBack?") && warning.contains("ReadOnly"), "{warning}");
}

#[test]
fn other_programs_annotations_are_left_alone() {
    for key in ["volume.kubernetes.io/selected-node", "example.com/policy", "policy"] {
        assert_eq!(parse(key, "x"), ClaimAnnotations::default());
    }
}

#[test]
fn a_misspelt_key_is_ignored_with_a_warning_that_names_the_right_one() {
    for key in
        ["larder.dev/polcy", "larder.dev/Policy", "larder.dev/accept-loss", "larder.io/policy", "larder.dev.policy"]
    {
        let parsed = parse(key, "fast");
        assert_eq!(parsed.policy, None);
        let warning = parsed.warnings[0].to_string();
        assert!(warning.contains(key) && warning.contains("only larder.dev/policy"), "{warning}");
    }
}

#[test]
fn a_value_that_is_no_name_runs_uncached_with_a_short_warning() {
    for value in ["", "../../etc", "Fast", "fast\n", &"x".repeat(100_000)] {
        let parsed = parse(POLICY_ANNOTATION, value);
        assert_eq!(parsed.policy.as_deref(), Some(UNCACHED_POOL));
        let warning = parsed.warnings[0].to_string();
        assert!(warning.len() < 400 && !warning.contains('\n'), "{warning}");
    }
}
