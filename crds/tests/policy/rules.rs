//! Which rule a volume and its files get.

use larder_crds::Mode::{Exclude, ReadOnly, WriteAround, WriteBack, WriteThrough};
use larder_crds::{Eviction, Mode, Resolved, Subject};

use crate::{HEAD, read};

const SPEC: &str = "
spec:
  l1: {mode: ReadOnly}
  qos: {iops: {limit: 100}}
  rules:
    - {match: {claimNames: [pg-*], paths: [/wal/**]}, l2: {mode: WriteBack}}
    - {match: {extensions: [.mp4]}, l1: {mode: Exclude}, l2: {mode: Exclude}}
    - {match: {namespaces: [db], claimLabels: {app: pg}}, l2: {eviction: LFU}, qos: {iops: {limit: 7}}}
    - {match: {fileNames: [tmp*]}, pin: false}
";

fn resolve(spec: &str, namespace: Option<&str>, name: &str, modes: [Option<Mode>; 2], pin: bool) -> Resolved {
    let labels = [("app".to_owned(), "pg".to_owned())].into();
    read(format!("{HEAD}{spec}")).expect("a valid policy").resolve(&Subject {
        namespace,
        name,
        labels: &labels,
        modes,
        pin,
    })
}

fn rules(resolved: &Resolved) -> Vec<Option<usize>> {
    resolved.files.iter().map(|(_, treatment)| treatment.rule).chain([resolved.usual.rule]).collect()
}

#[test]
fn the_first_match_wins_and_what_it_leaves_unset_is_the_policys() {
    let database = resolve(SPEC, Some("db"), "pg-0", [None; 2], false);
    assert_eq!(rules(&database), [Some(0), Some(1), Some(2)]);
    assert_eq!(database.usual.evictions, [Eviction::Adaptive, Eviction::Lfu]);
    let log = database.files[0].1;
    assert_eq!((log.modes, log.evictions), ([ReadOnly, WriteBack], [Eviction::Adaptive; 2]));
    assert_eq!([database.usual.qos.iops.limit, log.qos.iops.limit], [7, 0]);
    assert!(database.writes_back());

    let other = resolve(SPEC, None, "web", [None; 2], false);
    assert_eq!(rules(&other), [Some(1), Some(3), None]);
    assert_eq!((other.usual.qos.iops.limit, other.writes_back()), (100, false));
    assert_eq!(other.files[0].0.extensions, ["mp4"]);
}

#[test]
fn an_annotated_mode_can_keep_files_out_of_write_back_or_out_of_a_tier() {
    for (asked, log) in [
        ([Some(WriteAround), Some(ReadOnly)], [WriteAround, WriteThrough]),
        ([None, Some(Exclude)], [ReadOnly, Exclude]),
        ([None, Some(WriteBack)], [ReadOnly, WriteBack]),
    ] {
        let resolved = resolve(SPEC, None, "pg-0", asked, false);
        assert_eq!([resolved.files[0].1.modes, resolved.files[1].1.modes], [log, [Exclude; 2]]);
        assert_eq!(Some(resolved.usual.modes[1]), asked[1]);
    }
}

#[test]
fn a_pinned_volume_leaves_out_files_that_are_excluded_or_not_to_be_pinned() {
    let resolved = resolve(SPEC, None, "pg-0", [None; 2], true);
    assert!(resolved.usual.pin);
    assert_eq!(resolved.files.iter().map(|(_, files)| files.pin).collect::<Vec<_>>(), [true, false, false]);
}

#[test]
fn a_tier_that_is_off_never_writes_back() {
    let spec = format!("{SPEC}  l2: {{size: 0}}");
    assert!(!resolve(&spec, None, "pg-0", [None, Some(WriteBack)], false).writes_back());
}
