//! One owner at a time.

use std::rc::Rc;

use larder_io::{Buf, Erase, block_on};
use larder_origin::{ErrorKind, Origin, OriginError, break_lock};

use super::*;
use crate::support::*;

fn blank() -> (ImageName, Address) {
    let image = new_name("volumes");
    store("larder").create(&image, 4 * MIB).unwrap();
    (image.clone(), address(&image))
}

async fn resume(address: &Address, lease: &str) -> Rc<dyn Origin> {
    larder_origin::open(address, Some(lease)).await.unwrap()
}

async fn is_taken_over(address: &Address, lease: &str) -> bool {
    matches!(refusal(address, Some(lease)).await, OriginError::TakenOver { .. })
}

async fn can_change_nothing(origin: &Rc<dyn Origin>) -> bool {
    origin.write(0, Buf::copy_from(&[66; 512])).await.is_err()
        && origin.erase(0, MIB, Erase::Zero).await.is_err()
        && origin.grow(8 * MIB).await.is_err()
        && origin.snapshot("late").await.is_err()
}

#[test]
#[ignore = "needs Ceph"]
fn while_one_holds_an_image_no_other_can_attach_or_write() {
    let (image, address) = blank();
    block_on(async {
        let origin = open(&address).await;
        let error = refusal(&address, None).await;
        assert!(error.kind() == ErrorKind::Busy && error.to_string().contains("127.0.0.1"), "{error}");
        assert!(is_taken_over(&address, "another").await && !scribble(&image, 1));
        fill(&origin, 0, 512, 2).await;
        origin.close().await.unwrap();
        assert!(locker(&image).is_null());
        admin(&format!("rbd lock add {image} backup"));
        assert_eq!(refusal(&address, None).await.kind(), ErrorKind::Busy);
    });
}

#[test]
#[ignore = "needs Ceph"]
fn resuming_fences_the_earlier_self_however_that_ended() {
    let (image, address) = blank();
    block_on(async {
        let first = open(&address).await;
        let lease = first.lease().unwrap();
        fill(&first, 0, MIB, 1).await;
        let second = resume(&address, &lease).await;
        assert!(can_change_nothing(&first).await);
        assert_eq!(first.close().await.unwrap(), None);

        second.suspend().await.unwrap();
        assert!(can_change_nothing(&second).await && !scribble(&image, 2));
        assert_eq!(refusal(&address, None).await.kind(), ErrorKind::Busy);
        resume(&address, &lease).await.close().await.unwrap();

        // Reading is no use of the image.
        export(&image);
        let last = resume(&address, &lease).await;
        assert!(last.lease() == Some(lease) && holds(&last, 0, MIB, 1).await);
    });
}

#[test]
#[ignore = "needs Ceph"]
fn any_other_writer_ends_the_lease_and_changes_the_stamp() {
    for is_larder in [true, false] {
        let (image, address) = blank();
        block_on(async {
            let origin = open(&address).await;
            // An overwrite leaves the object map's states as they are.
            fill(&origin, 0, MIB, 1).await;
            let (lease, stamp) = (origin.lease().unwrap(), origin.close().await.unwrap());
            if is_larder {
                contents(&address).await;
            } else {
                assert!(scribble(&image, 2));
            }
            assert!(is_taken_over(&address, &lease).await && locker(&image).is_null());
            assert!(stamp.is_some() && open(&address).await.found_stamp() != stamp);
        });
    }
}

#[test]
#[ignore = "needs Ceph"]
fn an_owner_whose_lock_is_broken_can_write_nothing_even_once_ceph_forgives_it() {
    let (image, address) = blank();
    block_on(async {
        let old = open(&address).await;
        fill(&old, 0, MIB, 1).await;
        let client = locker(&image)["address"].as_str().unwrap().to_owned();
        break_lock(&address).await.unwrap();
        break_lock(&address).await.unwrap();
        assert!(is_taken_over(&address, &old.lease().unwrap()).await);
        assert!(can_change_nothing(&old).await);

        let listed = admin("ceph osd blocklist ls");
        let until = listed.lines().find_map(|line| line.strip_prefix(&format!("{client} "))).unwrap();
        assert!(until[..4].parse::<u32>().unwrap() >= admin("date +%Y").parse::<u32>().unwrap() + 9, "{until}");
        admin(&format!("ceph osd blocklist rm {client}"));
        let new = open(&address).await;
        assert!(can_change_nothing(&old).await);
        old.close().await.unwrap();
        assert!(holds(&new, 0, MIB, 1).await);
        fill(&new, 0, 512, 2).await;
        assert!(new.close().await.unwrap().is_some());
    });
    assert_eq!(block_on(break_lock(&"/a/file".parse().unwrap())).unwrap_err().kind(), ErrorKind::Invalid);
}

#[test]
#[ignore = "needs Ceph"]
fn a_lock_that_an_administrator_removed_is_not_taken_back() {
    let (image, address) = blank();
    block_on(async {
        let origin = open(&address).await;
        let [id, client] = ["id", "locker"].map(|field| locker(&image)[field].as_str().unwrap().to_owned());
        run(command(&format!("rbd lock rm {image}")).args([id, client]));
        assert!(can_change_nothing(&origin).await && is_taken_over(&address, &origin.lease().unwrap()).await);
    });
}

#[test]
#[ignore = "needs Ceph"]
fn a_crash_between_breaking_its_own_lock_and_taking_it_again_loses_nothing() {
    let (image, address) = blank();
    let info: serde_json::Value = serde_json::from_str(&admin(&format!("rbd info {image} --format json"))).unwrap();
    let attribute = format!("rbd_header.{} larder.owner", info["id"].as_str().unwrap());
    block_on(async {
        let origin = open(&address).await;
        origin.close().await.unwrap();
        let record = admin(&format!("rados -p volumes getxattr {attribute}"));
        let set = |record: String| admin(&format!("rados -p volumes setxattr {attribute} {record}"));

        set(record.replace(r#""version":1"#, r#""version":2"#));
        assert!(refusal(&address, None).await.to_string().contains("newer Larder"));
        set(record.replace("[]", r#"["client.1","client.2"]"#));
        assert!(refusal(&address, None).await.to_string().contains("taking it back"));
        resume(&address, &origin.lease().unwrap()).await.close().await.unwrap();
    });
}
