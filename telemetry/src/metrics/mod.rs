//! An engine's statistics in Prometheus' text format.

mod catalogue;
mod histograms;

use larder_control::{Stats, VolumeStats};
use opentelemetry::KeyValue;
use opentelemetry::metrics::{AsyncInstrument, Meter, MeterProvider};
use opentelemetry_sdk::metrics::{SdkMeterProvider, Stream};
use prometheus::{Registry, TextEncoder};

use self::catalogue::{Kind, Metric};

/// More series of one metric than a pool can have.
const MAX_SERIES: usize = 1 << 16;

type Labels = Vec<(&'static str, String)>;

fn labels_of(pool: &Labels, volume: &VolumeStats) -> Labels {
    let claim =
        volume.tuning.claim.iter().flat_map(|it| [("namespace", it.namespace.clone()), ("claim", it.name.clone())]);
    pool.iter().cloned().chain([("volume", volume.name.to_string())]).chain(claim).collect()
}

fn observe<T>(meter: &Meter, metrics: &[Metric<T>], subjects: &[(Labels, &T)]) {
    for metric in metrics {
        let series = |(labels, subject): &(Labels, &T)| {
            let one = |&(value, read): &(&'static str, fn(&T) -> f64)| {
                let more = metric.label.map(|name| KeyValue::new(name, value));
                let labels = labels.iter().map(|(name, value)| KeyValue::new(*name, value.clone()));
                (read(subject), labels.chain(more).collect::<Vec<_>>())
            };
            metric.series.iter().map(one).collect::<Vec<_>>()
        };
        let all: Vec<_> = subjects.iter().flat_map(series).collect();
        let report =
            move |to: &dyn AsyncInstrument<f64>| all.iter().for_each(|(value, labels)| to.observe(*value, labels));
        match metric.kind {
            Kind::Counter => drop(
                meter.f64_observable_counter(metric.name).with_description(metric.help).with_callback(report).build(),
            ),
            Kind::Gauge => drop(
                meter.f64_observable_gauge(metric.name).with_description(metric.help).with_callback(report).build(),
            ),
        }
    }
}

/// The instruments last for one scrape, so the series of a volume end when it leaves.
pub fn render(stats: &Stats) -> Result<String, Box<dyn std::error::Error>> {
    let registry = Registry::new();
    let exporter = opentelemetry_prometheus::exporter().with_registry(registry.clone()).without_target_info();
    let provider = SdkMeterProvider::builder()
        .with_reader(exporter.scope_info_enabled(false).build()?)
        .with_view(|_: &_| Stream::builder().with_cardinality_limit(MAX_SERIES).build().ok())
        .build();
    let (meter, pool) = (provider.meter("larder"), vec![("pool", stats.pool.policy.clone())]);
    let parents: Vec<_> =
        stats.parents.iter().map(|it| ([&pool[..], &[("parent", it.id.clone())]].concat(), it)).collect();
    let volumes: Vec<_> = stats.volumes.iter().map(|it| (labels_of(&pool, it), it)).collect();
    // One that is not served has no figures, and zeroes would say that nothing is dirty.
    let served: Vec<_> = volumes.iter().filter(|(_, volume)| volume.fault.is_none()).cloned().collect();

    observe(&meter, catalogue::POOL, &[(pool, &stats.pool)]);
    observe(&meter, catalogue::PARENT, &parents);
    observe(&meter, catalogue::VOLUME, &volumes);
    observe(&meter, catalogue::SERVED, &served);
    let mut families = registry.gather();
    families.extend(histograms::families(&served));
    Ok(TextEncoder::new().encode_to_string(&families)?)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn scrape(fault: Option<&str>) -> String {
        let volume = json!({
            "name": "pvc-1", "origin": "/o", "export": "nbd", "address": "", "size": 1, "parents": [], "fault": fault,
            "tuning": {"claim": {"namespace": "shop", "name": "db"}}, "l2HitBytes": 7, "dirtyBytes": 9,
            "latencies": {"boundsSeconds": [0.001, 0.01], "read": {"counts": [1, 2, 4], "totalSeconds": 0.5}},
        });
        let stats =
            json!({"pool": {"policy": "fast"}, "volumes": [volume], "parents": [{"id": "a\"b\\", "clones": 2}]});
        render(&serde_json::from_value(stats).unwrap()).unwrap()
    }

    #[test]
    fn series_carry_their_claim_and_buckets_add_up() {
        let (text, labels) = (scrape(None), r#"claim="db",namespace="shop""#);
        for line in [
            format!(r#"larder_volume_hit_bytes_total{{{labels},pool="fast",tier="l2",volume="pvc-1"}} 7"#),
            format!(
                r#"larder_volume_request_seconds_bucket{{{labels},op="read",pool="fast",volume="pvc-1",le="0.01"}} 3"#
            ),
            format!(
                r#"larder_volume_request_seconds_bucket{{{labels},op="read",pool="fast",volume="pvc-1",le="+Inf"}} 7"#
            ),
            r#"larder_parent_clones{parent="a\"b\\",pool="fast"} 2"#.to_owned(),
        ] {
            assert!(text.lines().any(|found| found == line), "{line} is not in\n{text}");
        }
    }

    #[test]
    fn a_volume_that_is_not_served_does_not_look_clean() {
        let text = scrape(Some("its origin is away"));
        assert!(text.contains("larder_volume_served{") && !text.contains("larder_volume_dirty_bytes"), "{text}");
    }

    #[test]
    fn the_manual_names_every_metric() {
        let manual = include_str!("../../../docs/monitoring.md");
        for name in scrape(None).lines().filter_map(|line| line.strip_prefix("# TYPE larder_")?.split(' ').next()) {
            assert!(manual.contains(&format!("`{name}`")), "{name}");
        }
    }
}
