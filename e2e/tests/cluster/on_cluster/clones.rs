//! Many copies of one image on one node.

use larder_e2e::cluster::testbed;
use larder_e2e::{Claim, Digest, Format, MIB, Node, Pod, Scenario, Storage};

const PARENT_MIB: u64 = 64;

/// Reads all of each clone, all at once, and returns the share of the parent's size that the origin's disk served.
fn share_fetched_by(pod: &Pod<'_>, clones: &[&Claim<'_>], parent: &Digest) -> f64 {
    let before = testbed("slow-reads").number();
    std::thread::scope(|threads| {
        for clone in clones {
            threads.spawn(move || assert_eq!(&pod.read_mib(clone, PARENT_MIB), parent, "{}", clone.name));
        }
    });
    (testbed("slow-reads").number() - before) as f64 / (PARENT_MIB * MIB) as f64
}

#[test]
#[ignore = "needs root: runs on a cluster"]
fn clones_fetch_their_parent_once_even_over_an_engine_restart_and_keep_their_writes_private() {
    let scenario = Scenario::new("parent").with_policy();
    let class = scenario.class(Storage::Slow, Format::Block, &[]);
    let claim = |name: &str| scenario.claim(name, &class, Format::Block).size(PARENT_MIB * MIB);

    let golden = claim("golden").uncached().create();
    let parent = scenario.pod("author", Node::B, &[&golden]).start().write_mib(&golden, PARENT_MIB);
    golden.snapshot("golden");

    // Counted from before the clones exist, so that nothing is fetched unseen.
    let at_start = testbed("slow-reads").number();
    let clones: Vec<_> = (1..=8).map(|number| claim(&format!("clone-{number}")).restoring("golden").create()).collect();
    let clones: Vec<_> = clones.iter().collect();
    let eight = scenario.pod("eight", Node::A, &clones).start();
    let early = (testbed("slow-reads").number() - at_start) as f64 / (PARENT_MIB * MIB) as f64;
    let fetched = early + share_fetched_by(&eight, &clones, &parent);
    println!("eight clones fetched {fetched:.3} times the parent");
    assert!((1.0..=1.1).contains(&fetched));

    let private = eight.write(clones[0]);
    scenario.engine(Node::A).container().restart_with("SIGTERM");

    let ninth = claim("clone-9").restoring("golden").create();
    let fetched = share_fetched_by(&scenario.pod("ninth", Node::A, &[&ninth]).start(), &[&ninth], &parent);
    println!("a ninth, after a restart, fetched {fetched:.3} times the parent");
    assert!(fetched <= 0.05);
    assert_eq!(eight.read(clones[0]), private);
    assert_eq!(eight.read_mib(clones[1], PARENT_MIB), parent);
}

/// XFS refuses a second filesystem with the same UUID, and one with an unclean log can't be given another.
#[test]
#[ignore = "needs root: runs on a cluster"]
fn xfs_mounts_beside_a_clean_and_an_unclean_copy_of_itself() {
    let scenario = Scenario::new("xfs-twins").with_policy();
    let class = scenario.class(Storage::Local, Format::Xfs, &[]);
    let claim = |name: &str| scenario.claim(name, &class, Format::Xfs);
    let source = claim("source").create();

    let pod = scenario.pod("first", Node::A, &[&source]).start();
    let while_mounted = pod.write(&source);
    source.snapshot("unclean");
    let at_unmount = pod.write(&source);
    pod.delete();
    source.await_unstaged();

    let unclean = claim("unclean").restoring("unclean").create();
    let clean = claim("clean").cloning(&source).create();
    let pod = scenario.pod("all", Node::A, &[&source, &clean, &unclean]).start();
    assert_eq!(pod.read(&source), at_unmount);
    assert_eq!(pod.read(&clean), at_unmount);
    assert_eq!(pod.read(&unclean), while_mounted);
}
