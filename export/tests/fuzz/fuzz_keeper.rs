//! The keeper's requests.

use std::fs::File;
use std::os::fd::AsFd;

use larder_export::Kind;
use larder_io::testing::fuzz;
use rustix::net::{self, AddressFamily, SocketAddrUnix, SocketType};
use serde::Deserialize;
use serde_json::Value;

use crate::support::Site;

/// What every version of a request has.
#[derive(Deserialize)]
#[allow(dead_code)]
struct Envelope {
    version: u32,
    namespace: String,
    action: Value,
}

#[test]
fn every_whole_request_is_answered_and_none_reaches_another_namespace() {
    let site = Site::new(Kind::Nbd);
    site.spec.keeper.deposit("device", File::open("/dev/null").unwrap().as_fd());
    fuzz(1000, &["done", "refused", "hung up"], |mutator| {
        let action = mutator.pick(&["deposit", "fetch", "release", "next"]);
        let mut text = format!(r#"{{"version":1,"namespace":"other","action":{{"{action}":"device"}}}}"#);
        (0..mutator.usize(..3)).for_each(|_| mutator.json(&mut text));
        let mut packet = text.into_bytes();
        if mutator.one_in(3) {
            mutator.file(&mut packet);
        }
        let connection = net::socket(AddressFamily::UNIX, SocketType::SEQPACKET, None).unwrap();
        net::connect(&connection, &SocketAddrUnix::new(site.keeper_socket()).unwrap()).unwrap();
        rustix::io::write(&connection, &packet).unwrap();
        let mut reply = [0; 4096];
        let len = rustix::io::read(&connection, &mut reply).unwrap();

        assert_eq!(site.another_client().names(), ["device"]);
        // A panic in the keeper looks like a hangup.
        assert_eq!(len > 0, packet.len() <= 4096 && serde_json::from_slice::<Envelope>(&packet).is_ok());
        match serde_json::from_slice::<Value>(&reply[..len]) {
            Ok(reply) if reply == "done" => "done",
            Ok(reply) if reply.get("refused").is_some() => "refused",
            _ if len == 0 => "hung up",
            other => panic!("a namespace that holds nothing was told {other:?}"),
        }
    });
}
