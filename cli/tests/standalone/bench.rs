//! `larder bench`.

use std::fs;
use std::io::{BufRead, BufReader};
use std::os::unix::process::ExitStatusExt;
use std::process::Stdio;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use crate::host::{Host, refused, succeeded};

/// No engine runs on it. Its folder `disk` is for the benchmark.
fn host() -> Host {
    let host = Host::prepare("{}");
    fs::create_dir(host.path("disk")).unwrap();
    host
}

fn files_left(host: &Host) -> usize {
    fs::read_dir(host.path("disk")).unwrap().count()
}

#[test]
fn every_target_is_measured_and_nothing_is_left_behind() {
    let host = host();
    let output = host.larder(&["bench", "--dir", "disk", "--seconds", "1", "--origin-delay", "20ms", "--json"]);
    let report: Value = serde_json::from_str(&succeeded(output)).unwrap();
    assert_eq!(files_left(&host), 0);

    let results = report["rows"].as_array().unwrap().iter().flat_map(|row| row["results"].as_array().unwrap());
    assert_eq!(results.filter(|result| result["requestsPerSecond"].as_f64().unwrap() > 0.0).count(), 20);
    let [origin, .., ram] = &report["rows"][0]["results"].as_array().unwrap()[..] else { panic!("{report}") };
    assert!(origin["requestsPerSecond"].as_f64().unwrap() <= 50.0, "{origin}");
    assert!(ram["speedUp"]["median"].as_f64().unwrap() > 2.0, "{ram}");
}

#[test]
fn results_come_as_they_are_measured_and_an_interrupt_leaves_nothing_behind() {
    let host = host();
    let mut bench = host.command(&["bench", "--dir", "disk", "--seconds", "5"]).stdout(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(bench.stdout.take().unwrap()).lines().map(Result::unwrap);
    let has_a_row = lines
        .by_ref()
        .inspect(|line| assert!(line.chars().count() <= 80, "{line}"))
        .any(|line| line.contains("hits in L1"));
    assert!(has_a_row);
    // Not SIGINT, which the tests pass on as ignored when a script starts them in the background. Neither is caught.
    kill_process(Pid::from_child(&bench), Signal::TERM).unwrap();
    assert_eq!(bench.wait().unwrap().signal(), Some(Signal::TERM.as_raw()));
    assert_eq!(files_left(&host), 0);
}

#[test]
fn what_is_not_a_folder_is_refused_by_name() {
    let host = host();
    for dir in ["missing", "policy.yaml"] {
        let message = refused(host.larder(&["bench", "--dir", dir]));
        assert!(message.contains(&format!("--dir {dir}: ")) && message.contains("give a folder"), "{message}");
    }
}
