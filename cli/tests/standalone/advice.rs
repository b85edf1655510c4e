//! `larder advise`, held against what pools of those sizes really give.

use larder_io::block_on;
use serde_json::Value;

use crate::host::*;

const LINE: u64 = 4096;

/// Reads a skewed working set through a pool, and gives the host.
fn after_reads(pool_mib: usize) -> Host {
    let host = Host::new(&format!("{{lineSize: 4Ki, l1: {{size: {pool_mib}Mi}}, l2: {{size: 0}}}}"));
    let address = host.attach("v", &host.sparse("origin", 1 << 30), "nbd", &[]);
    block_on(with_disk(&address, async |disk| {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..1250 {
            let reads = (0..32).map(|_| disk.read((rng.f64().powi(2) * 6000.0) as u64 * 7 * LINE, LINE as usize));
            futures_util::future::try_join_all(reads).await.unwrap();
        }
    }));
    host
}

#[test]
fn the_advice_from_one_size_is_what_others_measure() {
    let advised = after_reads(8);
    for target in [&["v"][..], &[]] {
        let text = succeeded(advised.larder(&[&["advise"], target].concat()));
        assert!(text.contains("now") && text.contains("The working set is 2"), "{text}");
    }
    let advice: Value =
        serde_json::from_str(&succeeded(advised.larder(&["advise", "v", "--size", "16Mi,32Mi", "--json"]))).unwrap();
    for (index, mib) in [16, 32].into_iter().enumerate() {
        let measured = after_reads(mib).traffic("v").hit_ratio().unwrap();
        assert!(
            (advice["points"][index]["hitRatio"].as_f64().unwrap() - measured).abs() < 0.05,
            "{measured} at {mib} MiB: {advice}"
        );
    }
}

#[test]
fn neither_a_new_volume_in_an_old_ones_place_nor_data_that_a_write_dropped_counts_as_a_hit() {
    let host = Host::new("{l1: {size: 0}, l2: {path: DIR/l2, size: 64Mi, mode: ReadOnly}}");
    for name in ["a", "b", "c"] {
        let address = host.attach(name, &host.sparse(name, 1 << 30), "nbd", &[]);
        block_on(with_disk(&address, async |disk| {
            for offset in (0..400).map(|line| (line * 3) << 16) {
                let data = disk.read(offset, 4096).await.unwrap();
                disk.write(offset, data).await.unwrap();
                disk.read(offset, 4096).await.unwrap();
            }
        }));
        let curves = host.client().curves().unwrap();
        assert!(curves.pool.points.last().unwrap().hit_ratio < 0.2, "{:?}", curves.pool);
        succeeded(host.larder(&["detach", name, "--forget"]));
    }
}

#[test]
fn a_loop_that_reading_ahead_hides_still_shows_as_a_working_set() {
    let host = Host::new("{l1: {size: 0}, l2: {path: DIR/l2, size: 64Mi}}");
    let address = host.attach("v", &host.sparse("origin", 24 << 20), "nbd", &[]);
    block_on(with_disk(&address, async |disk| {
        for line in 0..4 * 384 {
            disk.read((line % 384) << 16, 1 << 16).await.unwrap();
        }
    }));
    let advice: Value = serde_json::from_str(&succeeded(host.larder(&["advise", "--size", "8Mi", "--json"]))).unwrap();
    let small = &advice["points"][0];
    assert!(small["hitRatio"].as_f64() > Some(0.9) && small["reuseRatio"].as_f64() < Some(0.1), "{advice}");
    assert!((24..=32).contains(&(advice["workingSetBytes"].as_u64().unwrap() >> 20)), "{advice}");
}

#[test]
fn there_is_no_advice_without_reads_or_without_a_cache() {
    let host = Host::new(SMALL);
    assert!(succeeded(host.larder(&["advise"])).contains("has read nothing"));
    assert!(refused(host.larder(&["advise", "v"])).contains("no volume named v"));
    assert!(refused(Host::new("{l1: {size: 0}, l2: {size: 0}}").larder(&["advise"])).contains("is not cached"));
}
