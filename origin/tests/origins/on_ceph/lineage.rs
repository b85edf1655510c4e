//! Which clones share what.

use std::rc::Rc;

use larder_io::testing::{exercise, random_bytes, read_all};
use larder_io::{Erase, Source, block_on};
use larder_origin::Origin;

use super::*;
use crate::support::*;

/// Random bytes in four objects, of which the third is a hole.
fn golden(options: &str) -> (ImageName, Vec<u8>) {
    let mut bytes = random_bytes(1, 4 * MIB as usize);
    bytes[2 * MIB as usize..3 * MIB as usize].fill(0);
    (import("golden", &bytes, options), bytes)
}

fn parents(origin: &Rc<dyn Origin>) -> Vec<String> {
    origin.clone().lineage().unwrap().parents().to_vec()
}

/// A letter for each run: `p`rivate, `z`ero or a parent's index. It checks each against what the image holds.
async fn sources(origin: &Rc<dyn Origin>, parents: &[&[u8]]) -> String {
    let (lineage, bytes) = (origin.clone().lineage().unwrap(), read_all(&**origin).await);
    let (mut letters, mut at) = (String::new(), 0);
    while at < bytes.len() {
        let (source, len) = lineage.locate(at as u64, (bytes.len() - at) as u64);
        let run = at..at + len as usize;
        at = run.end;
        let (letter, is_true) = match source {
            Source::Private => ('p', true),
            Source::Zero => ('z', bytes[run].iter().all(|&byte| byte == 0)),
            Source::Parent(n) => (char::from(b'0' + n as u8), bytes[run.clone()] == parents[n][run]),
        };
        assert!(is_true, "{source:?} before {at}");
        letters.push(letter);
    }
    letters
}

#[test]
#[ignore = "needs Ceph"]
fn changes_leave_the_parent_for_good_and_a_discarded_object_is_not_the_parents() {
    let (golden, bytes) = golden("");
    let clone = clone_of(&golden, "");
    block_on(async {
        let origin = open(&address(&clone)).await;
        assert_eq!(sources(&origin, &[&bytes]).await, "00z0");
        fill(&origin, 100 * KIB, 512, 1).await;
        origin.erase(MIB, 2 * MIB, Erase::Unmap).await.unwrap();
        origin.snapshot("s").await.unwrap();
        origin.grow(6 * MIB).await.unwrap();
        fill(&origin, 5 * MIB, 512, 1).await;
        assert_eq!(sources(&origin, &[&bytes]).await, "0p0pz0zpz");
        origin.close().await.unwrap();

        let origin = open(&address(&clone)).await;
        assert_eq!(sources(&origin, &[&bytes]).await, "ppp0zp");
        origin.close().await.unwrap();
    });
}

#[test]
#[ignore = "needs Ceph"]
fn parents_are_shared_through_chains_and_known_by_id() {
    let (golden, bytes) = golden("");
    let (sibling, middle) = (clone_of(&golden, ""), clone_of(&golden, ""));
    assert!(scribble(&middle, 5));
    // Cut and grown again, it shows zeroes where its parent has data.
    admin(&format!("rbd resize {middle} --size 3584K --allow-shrink"));
    admin(&format!("rbd resize {middle} --size 5M"));
    let (leaf, middle_bytes) = (clone_of(&middle, ""), export(&middle));
    block_on(async {
        let shared = parents(&open(&address(&sibling)).await);
        store("admin").delete_snapshot(&golden, "s").unwrap();
        admin(&format!("rbd rename {golden} {golden}-old"));
        admin(&format!("rbd create {golden} --size 4M"));
        for options in ["user=larder", "user=larder&parent-user=reader"] {
            let origin = open(&address_with(&leaf, options)).await;
            assert_eq!(parents(&origin)[1..], shared);
            assert_eq!(sources(&origin, &[&middle_bytes, &bytes]).await, "01z0z");
            assert!(read_all(&*origin).await == middle_bytes);
            origin.close().await.unwrap();
        }
        let namesake = parents(&open(&address(&clone_of(&golden, ""))).await);
        assert!(namesake.len() == 1 && namesake != shared);
        assert!(shared[0].contains(&admin("ceph fsid")));
    });
}

#[test]
#[ignore = "needs Ceph"]
fn without_a_valid_object_map_a_layer_counts_as_holding_everything() {
    let (golden, bytes) = golden("--image-feature layering");
    let features = "--image-feature layering,exclusive-lock";
    let (mapped, unmapped) = (clone_of(&golden, &format!("{features},object-map")), clone_of(&golden, features));
    let shown = |image| {
        block_on(async {
            let origin = open(&address(image)).await;
            let letters = sources(&origin, &[&bytes]).await;
            origin.close().await.unwrap();
            letters
        })
    };
    assert_eq!([shown(&mapped), shown(&unmapped)], ["0000", "pppp"]);
    assert!(scribble(&unmapped, 1));
    admin(&format!("rbd feature enable {unmapped} object-map"));
    assert_eq!(shown(&unmapped), "pppp");
    admin(&format!("rbd object-map rebuild {unmapped}"));
    assert_eq!(shown(&unmapped), "p000");
}

#[test]
#[ignore = "needs Ceph"]
fn a_clone_that_is_flattened_while_attached_outlives_its_parent() {
    for options in ["user=larder", "user=larder&parent-user=reader"] {
        let (golden, bytes) = golden("");
        let clone = clone_of(&golden, "");
        block_on(async {
            let origin = open(&address_with(&clone, options)).await;
            for line in [format!("rbd flatten {clone}"), format!("rbd snap purge {golden}"), format!("rbd rm {golden}")]
            {
                admin(&line);
            }
            assert_eq!(sources(&origin, &[&bytes]).await, "00z0");
            exercise(origin.clone(), bytes.clone(), 1, 40).await;
            sources(&origin, &[&bytes]).await;
            origin.close().await.unwrap();
            let origin = open(&address(&clone)).await;
            assert!(parents(&origin).is_empty());
            sources(&origin, &[]).await;
        });
    }
}

#[test]
#[ignore = "needs Ceph"]
fn with_a_parent_user_it_is_that_client_that_reads_the_parent() {
    let mut bytes = random_bytes(1, 2 * MIB as usize);
    // The object is shorter than its share of the image.
    bytes[MIB as usize / 2..MIB as usize].fill(0);
    let clone = clone_of(&import("golden", &bytes, ""), "");
    block_on(async {
        let origin = open(&address_with(&clone, "user=larder&parent-user=reader")).await;
        fill(&origin, 2 * MIB - 512, 512, 1).await;
        store("larder").break_lock(&clone).unwrap();
        assert!(*origin.read(512, MIB as usize).await.unwrap() == bytes[512..][..MIB as usize]);
        assert!(origin.read(2 * MIB - 512, 512).await.is_err());
    });
}
