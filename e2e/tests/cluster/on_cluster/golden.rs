//! A class whose new volumes begin as a raw image.

use larder_e2e::{Format, Node, Pod, Scenario};
use serde_json::json;

#[test]
#[ignore = "needs root: runs on a cluster"]
fn volumes_share_their_golden_images_lines_until_the_file_changes() {
    let scenario = Scenario::new("golden").with_policy();
    let image = format!("{}.raw", scenario.name);
    let parameters = json!({"path": "/mnt/shared", "shared": "true", "goldenImage": image});
    let class = scenario.custom_class("raw", json!({"parameters": parameters}));
    let claim = |name: &str| scenario.claim(name, &class, Format::Block).create();
    let publish = || {
        let write = format!("dd if=/dev/urandom of=/mnt/shared/{image} bs=1M count=8 conv=notrunc status=none");
        Node::A.shell(&format!("{write} && sha256sum </mnt/shared/{image}")).run()
    };
    let sum = |pod: &Pod<'_>, path: String| {
        pod.shell(&format!("dd if={path} bs=1M count=8 iflag=direct status=none | sha256sum")).run()
    };

    let (old, [one, two]) = (publish(), ["one", "two"].map(claim));
    let first = scenario.pod("first", Node::A, &[&one, &two]).start();
    assert_eq!([sum(&first, one.path()), sum(&first, two.path())], [old.as_str(); 2]);
    assert!(scenario.engine(Node::A).stats_of(&two)["parentHitBytes"].as_u64() >= Some(Pod::DATA));

    let (new, three) = (publish(), claim("three"));
    let second = scenario.pod("second", Node::A, &[&three]).start();
    assert_eq!([sum(&second, three.path()), sum(&first, one.path())], [new, old]);
    Node::A.shell(&format!("rm /mnt/shared/{image}")).run();
}
