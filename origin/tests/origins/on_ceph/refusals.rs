//! What cannot be attached, and why.

use larder_io::block_on;
use larder_origin::ErrorKind::{self, Failed, Invalid, NotFound};

use super::*;
use crate::support::*;

fn assert_refused(address: &Address, kind: ErrorKind, cause: &str) {
    let error = block_on(refusal(address, None));
    assert!(error.kind() == kind && error.to_string().contains(cause), "{address}: {error}");
}

#[test]
#[ignore = "needs Ceph"]
fn wrong_names_and_credentials_are_refused_with_the_cause() {
    let (image, folder) = (import("volumes", &[1; 512], ""), tempfile::tempdir().unwrap());
    let wrong = folder.path().join("wrong").display().to_string();
    admin(&format!("ceph-authtool --create-keyring {wrong} --gen-key --name client.larder"));
    assert_refused(&address(&new_name("absent")), NotFound, "pool absent does not exist");
    assert_refused(&address(&"volumes/absent".parse().unwrap()), NotFound, "image volumes/absent does not exist");
    assert_refused(&format!("rbd:{image}?conf=/absent").parse().unwrap(), Invalid, "configuration from /absent");
    for (options, cause) in [
        (format!("user=larder&keyring={wrong}"), "log in to Ceph as client.larder"),
        ("user=larder&keyring=/absent".to_owned(), "log in to Ceph as client.larder"),
        ("user=nobody".to_owned(), "log in to Ceph as client.nobody"),
        (format!("user=larder&parent-user=reader&parent-keyring={wrong}"), "log in to Ceph as client.reader"),
        ("user=reader".to_owned(), "does not allow this user to write to image"),
    ] {
        assert_refused(&address_with(&image, &options), Invalid, cause);
    }
    assert_eq!(block_on(contents(&address(&image))), [1; 512]);
}

#[test]
#[ignore = "needs Ceph"]
fn an_image_that_could_not_keep_the_promises_is_refused_with_the_fix() {
    assert_refused(&address(&import("volumes", &[1; 700], "")), Invalid, "multiple of 512");
    let image = import("volumes", &[1; 512], "--image-feature layering");
    admin(&format!("rbd config image set {image} rbd_cache true"));
    for _ in 0..2 {
        let error = block_on(refusal(&address(&image), None)).to_string();
        admin(error.split('`').nth(1).unwrap());
    }
    assert_eq!(block_on(contents(&address(&image))), [1; 512]);
}

#[test]
#[ignore = "needs Ceph"]
fn a_monitor_or_an_osd_that_does_not_answer_is_an_error_and_no_endless_wait() {
    let (image, conf) = (import("volumes", &[1; 512], ""), tempfile::NamedTempFile::new().unwrap());
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let (monitor, keyring) = (silent.local_addr().unwrap(), ceph_file("client.admin.keyring"));
    fs::write(&conf, format!("[global]\nmon host = [v2:{monitor}]\nkeyring = {keyring}\n")).unwrap();
    let nowhere = format!("rbd:{image}?conf={}", conf.path().display()).parse().unwrap();
    let outage = Outage::begin();
    std::thread::scope(|scope| {
        scope.spawn(|| assert_refused(&nowhere, Failed, "cannot connect: the Ceph cluster does not answer"));
        assert_refused(&address(&image), Failed, "the Ceph cluster does not answer");
    });
    drop(outage);
    assert_eq!(export(&image), [1; 512]);
}
