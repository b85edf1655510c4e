//! Policies as people write them.

mod rules;

use larder_crds::{Amount, CachePolicy, Eviction, Mode, PoolSettings};
use serde_json::{Value, json};

const HEAD: &str = "apiVersion: larder.dev/v1alpha1\nkind: CachePolicy\nmetadata: {name: fast}\n";

fn read(bytes: impl AsRef<[u8]>) -> Result<PoolSettings, String> {
    let policy = CachePolicy::from_manifest(bytes.as_ref()).map_err(|error| error.to_string())?;
    policy.settings().map_err(|error| format!("accepted, then refused: {}", error.problem))
}

#[test]
fn each_case_is_accepted_or_refused_with_its_fields_name() {
    for case in serde_saphyr::from_str::<Vec<Value>>(include_str!("cases.yaml")).unwrap() {
        let metadata = json!({"name": case["name"].as_str().unwrap_or("fast")});
        let manifest = json!({"apiVersion": "larder.dev/v1alpha1", "kind": "CachePolicy", "metadata": metadata, "spec": case["spec"]});
        match (read(manifest.to_string()), case["refused"].as_str()) {
            (Ok(pool), None) => assert_eq!(read(json!(CachePolicy::from(&pool)).to_string()), Ok(pool), "{case}"),
            (Err(error), Some(field)) if error.contains(field) => {}
            (outcome, _) => panic!("{case} gave {outcome:?}"),
        }
    }
}

#[test]
fn a_policy_without_a_spec_has_the_documented_defaults() {
    let PoolSettings { name, line_size, l1, l2, parent_cache, write_back, sequential_cutoff, qos, rules } =
        read(HEAD).unwrap();
    assert_eq!((&*name, line_size), ("fast", 64 << 10));
    assert_eq!((l1.size, l1.promote_after_reads), (256 << 20, 2));
    assert_eq!((l2.path.to_str(), l2.size), (Some("/var/lib/larder/cache"), Amount::Percent(5)));
    assert_eq!([(l1.mode, l1.eviction), (l2.mode, l2.eviction)], [(Mode::WriteThrough, Eviction::Adaptive); 2]);
    assert_eq!((parent_cache.enabled, parent_cache.max_size), (true, Amount::Percent(100)));
    assert_eq!([write_back.idle_delay, write_back.max_age].map(|time| time.as_millis()), [5000, 60_000]);
    assert_eq!(write_back.dirty_bytes(1 << 30), 1 << 29);
    assert_eq!((l2.low_watermark, l2.min_free, l2.min_residency.as_secs()), (95, 200 << 20, 0));
    assert_eq!((sequential_cutoff, parent_cache.watermark, rules.len()), (0, 90, 0));
    assert_eq!((qos.iops.limit, qos.bytes.limit, qos.tick.as_millis(), parent_cache.qos), (0, 0, 50, qos));
}

#[test]
fn a_share_of_a_disk_stays_between_1gi_and_64ti() {
    let pool = read(format!("{HEAD}spec: {{l2: {{size: 10%}}, parentCache: {{maxSize: 2Gi}}}}")).unwrap();
    assert_eq!([0, 100 << 30, u64::MAX].map(|disk| pool.l2.bytes(disk)), [1 << 30, 10 << 30, 64 << 40]);
    assert_eq!([1 << 30, 10 << 30].map(|l2| pool.parent_cache.bytes(l2)), [1 << 30, 2 << 30]);
}

#[test]
fn encodings_and_line_ends_make_no_difference() {
    let plain = format!("{HEAD}spec:\n  l2:\n    path: /mnt/é\n");
    let windows = plain.replace('\n', "\r\n");
    let marked = format!("\u{feff}{windows}");
    let mut files = vec![windows.clone().into_bytes(), marked.clone().into_bytes()];
    for text in [&windows, &marked] {
        files.push(text.encode_utf16().flat_map(u16::to_le_bytes).collect());
        files.push(text.encode_utf16().flat_map(u16::to_be_bytes).collect());
    }
    for file in files {
        assert_eq!(read(file), Ok(read(&plain).unwrap()));
    }
}

#[test]
fn the_policy_is_found_among_other_documents_and_in_kubectls_output() {
    let among_others = format!("---\n# nothing\n---\nkind: Pod\nspec: {{x: 1}}\n---\n{HEAD}---\n- 1\n---\n");
    let listed = "
apiVersion: v1
kind: List
items:
- apiVersion: larder.dev/v1alpha1
  kind: CachePolicy
  metadata: {name: fast, uid: 1f, creationTimestamp: '2026-01-01T00:00:00Z', finalizers: [larder.dev/pool]}
  spec: {allowedNamespaces: [], nodeSelector: {}}
  status: {nodes: 1/1, fromALaterRelease: 1}
";
    for file in [&among_others, listed] {
        assert_eq!(read(file), Ok(read(HEAD).unwrap()));
    }
}

#[test]
fn an_error_says_what_to_write() {
    let cases = [
        (format!("{HEAD}spec: {{l1: {{size: 32MB}}}}"), "write 32Mi"),
        (format!("{HEAD}spec: {{l1: {{sise: 1Gi}}}}"), "spec.l1: \"sise\" is not known; did you mean size?"),
        (format!("{HEAD}spec: {{l2: {{mode: writeback}}}}"), "did you mean WriteBack?"),
        (format!("{HEAD}spec: {{writeBack: {{maxAge: 1d}}}}"), "from 100ms to 24h"),
        (format!("{HEAD}spek: {{}}"), "did you mean spec?"),
        (format!("{HEAD}spec: {{}}\nspec: {{}}"), "not valid YAML"),
        (format!("{HEAD}---\n{HEAD}"), "holds 2 policies"),
        (HEAD.replace("v1alpha1", "v2"), "this release reads larder.dev/v1alpha1"),
        (HEAD.replace("{name: fast}", "fast"), "metadata.name"),
        (HEAD.replace("fast", "../etc"), "metadata.name"),
        (String::new(), "kind: CachePolicy"),
        (" ".repeat((1 << 20) + 1), "larger than 1 MiB"),
    ];
    for (file, advice) in cases {
        let error = read(file).unwrap_err();
        assert!(error.contains(advice), "{error}");
    }
}

#[test]
fn a_file_that_is_no_manifest_is_refused() {
    let laughs = (0..30).map(|n| format!("a{}: &a{0} [*a{n}, *a{n}, *a{n}]\n", n + 1)).collect::<String>();
    let laughs = format!("{HEAD}a0: &a0 x\n{laughs}");
    let deep = "[".repeat(100_000);
    for file in
        [&b"\xff\xfe\x00"[..], b"\xff\xfe\x00\xd8", b"\x80\x81", b"\0\0\0\0", deep.as_bytes(), laughs.as_bytes()]
    {
        assert!(read(file).is_err());
    }
}

#[test]
fn only_a_pool_that_caches_nothing_may_be_called_none() {
    assert_eq!(read(json!(CachePolicy::uncached()).to_string()).unwrap().l1.size, 0);
    assert!(read(HEAD.replace("fast", "none")).unwrap_err().contains("reserved"));
}
