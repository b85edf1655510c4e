//! What the tests of `origin: rbd` share: the Ceph that `hack/cluster ceph up` starts, and classes that use it.

use serde_json::{Value, json};

use crate::cluster::{SYSTEM, apply, testbed};
use crate::{Command, Digest, MIB, Scenario};

/// Runs a script with Ceph's programs, as its administrator.
pub fn admin(script: &str) -> Command {
    testbed("ceph run bash -euo pipefail -c").arg(script)
}

pub fn key_of(user: &str) -> String {
    admin(&format!("ceph auth get-key client.{user}")).run()
}

/// Writes the Secret that classes name by default, with these keys in place of the right ones.
pub fn write_secret(changes: &[(&str, &str)]) {
    let mut data = json!({
        "monitors": admin("ceph-conf --lookup mon_host").run(),
        "userID": "larder",
        "userKey": key_of("larder"),
        "parentUserID": "reader",
        "parentUserKey": key_of("reader"),
    });
    changes.iter().for_each(|(key, value)| data[*key] = json!(value));
    let metadata = json!({"name": "larder-ceph", "namespace": SYSTEM});
    apply(&json!({"apiVersion": "v1", "kind": "Secret", "metadata": metadata, "stringData": data})).run();
}

impl Scenario {
    /// Where this scenario's images are: a namespace of its own, in which it can see all that it leaves.
    pub fn ceph_pool(&self) -> String {
        format!("volumes/{}", self.name)
    }

    pub fn with_ceph(self) -> Self {
        write_secret(&[]);
        admin(&format!("rbd namespace create {}", self.ceph_pool())).run();
        self
    }

    pub fn rbd_class(&self, suffix: &str, mut parameters: Value) -> String {
        parameters["origin"] = json!("rbd");
        if parameters.get("pool").is_none() {
            parameters["pool"] = json!(self.ceph_pool());
        }
        self.custom_class(suffix, json!({"parameters": parameters}))
    }

    /// Of the first bytes of an image, as plain `rbd` reads them.
    pub fn exported(&self, volume: &str, mib: u64) -> Digest {
        let export = format!("rbd export {}/{volume} -", self.ceph_pool());
        Digest(admin(&format!("{export} | {{ head -c {} | sha256sum; cat >/dev/null; }}", mib * MIB)).run())
    }

    /// The objects that belong to images.
    pub fn ceph_objects(&self) -> Vec<String> {
        let all = admin(&format!("rados --pool volumes --namespace {} ls", self.name)).run();
        all.lines().filter(|object| object.contains('.')).map(str::to_owned).collect()
    }

    /// Makes a snapshot of random bytes in the pool that volumes' users can only read. Returns its name and digest.
    pub fn golden_snapshot(&self, mib: u64) -> (String, Digest) {
        let image = format!("golden/{}", self.name);
        let import = format!("head -c {mib}M /dev/urandom | rbd import --no-progress - {image}");
        let digest =
            admin(&format!("{import}; rbd snap create {image}@v1 >&2; rbd export {image} - | sha256sum")).run();
        (format!("{image}@v1"), Digest(digest))
    }
}
