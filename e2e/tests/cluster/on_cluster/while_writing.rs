//! Larder's own processes come and go under verified I/O.

use larder_e2e::cluster::text;
use larder_e2e::{Container, Load, Node, Scenario, Storage};

#[test]
#[ignore = "needs root: runs on a cluster"]
fn no_io_fails_when_the_engine_and_the_plugin_end_in_either_order_or_together() {
    let (scenario, node) = (Scenario::alone("restarts").with_any_mode(), Node::A);
    let claims = scenario.claims_in_each_mode(Storage::Local);
    let pod = scenario.pod("user", node, &claims.each_ref()).start();
    let (engine, plugin, keeper) = (scenario.engine(node).container(), node.plugin(), node.keeper());

    Load::run(&pod, &claims.each_ref(), |load| {
        load.during("the engine's pod is deleted", || Container::delete_pods(&[&engine]));
        load.during("the plugin's pod is deleted", || Container::delete_pods(&[&plugin]));
        load.during("the engine and the plugin are killed together", || {
            Container::replace(&[&engine, &plugin], || node.signal(&[(&plugin, "KILL"), (&engine, "KILL")]));
        });
        load.during("the keeper is killed", || keeper.restart_with("KILL"));
        load.during("both pods are deleted together", || Container::delete_pods(&[&engine, &plugin]));
    });

    let (status, served) = (claims[0].record()["status"].take(), scenario.engine(node).stats());
    assert_eq!(status["export"], served["volumes"][0]["export"]);
    assert_eq!(text(&status, "/exportReason"), served["pool"]["exportReason"]);
    assert_eq!(text(&status, "/problem"), "");
}
