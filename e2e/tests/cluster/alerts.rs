//! The chart's alerts, against series that a file describes. It needs no cluster.

use std::fs;

use larder_e2e::Command;
use larder_e2e::cluster::repository;

#[test]
#[ignore = "needs promtool"]
fn each_alert_is_silent_then_fires_then_ends_and_is_in_the_manual() {
    let [rules, cases, manual] =
        ["charts/larder/monitoring/alerts.yaml", "e2e/tests/alerts.yaml", "docs/monitoring.md"]
            .map(|file| repository().join(file));
    Command::new("promtool").words("check rules --lint-fatal").arg(&rules).run();
    Command::new("promtool").words("test rules").arg(&cases).run();

    let [rules, cases, manual] = [rules, cases, manual].map(|file| fs::read_to_string(file).expect("the file"));
    for (_, name) in rules.lines().filter_map(|line| line.split_once("- alert: ")) {
        assert!(cases.contains(name) && manual.contains(name), "{name}");
    }
}
