//! OpenTelemetry has no instrument for a histogram that is counted elsewhere, so these go to the encoder directly.

use larder_control::{Latencies, Latency, VolumeStats};
use prometheus::proto::{Bucket, Histogram, LabelPair, Metric, MetricFamily, MetricType};

use super::Labels;

type Series<'a> = (&'static str, &'a dyn Fn(&Latencies) -> &Latency);

pub fn families(volumes: &[(Labels, &VolumeStats)]) -> impl Iterator<Item = MetricFamily> {
    let requests: [Series<'_>; 3] = [("read", &|it| &it.read), ("write", &|it| &it.write), ("flush", &|it| &it.flush)];
    let sources: [Series<'_>; 2] = [("l2", &|it| &it.l2_read), ("origin", &|it| &it.origin_read)];
    [
        family(
            "larder_volume_request_seconds",
            "Time that the engine took to answer a request.",
            "op",
            &requests,
            volumes,
        ),
        family(
            "larder_volume_fetch_seconds",
            "Time that a read waited for L2 or the origin.",
            "source",
            &sources,
            volumes,
        ),
    ]
    .into_iter()
    .filter(|family| !family.get_metric().is_empty())
}

fn family(
    name: &str,
    help: &str,
    label: &'static str,
    series: &[Series<'_>],
    volumes: &[(Labels, &VolumeStats)],
) -> MetricFamily {
    let mut family = MetricFamily::default();
    family.set_name(name.to_owned());
    family.set_help(help.to_owned());
    family.set_field_type(MetricType::HISTOGRAM);
    for (labels, latencies) in volumes.iter().filter_map(|(labels, volume)| Some((labels, volume.latencies.as_ref()?)))
    {
        for (value, latency) in series {
            let mut labels = [&labels[..], &[(label, (*value).to_owned())]].concat();
            labels.sort();
            let mut metric = Metric::from_label(labels.into_iter().map(pair).collect());
            metric.set_histogram(histogram(&latencies.bounds_seconds, latency(latencies)));
            family.mut_metric().push(metric);
        }
    }
    family
}

fn pair((name, value): (&str, String)) -> LabelPair {
    let mut pair = LabelPair::default();
    pair.set_name(name.to_owned());
    pair.set_value(value);
    pair
}

fn histogram(bounds: &[f64], latency: &Latency) -> Histogram {
    let (mut histogram, mut so_far) = (Histogram::default(), 0);
    let bucket = |(&bound, count)| {
        let mut bucket = Bucket::default();
        so_far += count;
        bucket.set_upper_bound(bound);
        bucket.set_cumulative_count(so_far);
        bucket
    };
    histogram.set_bucket(bounds.iter().zip(latency.counts.iter().copied()).map(bucket).collect());
    histogram.set_sample_count(latency.count());
    histogram.set_sample_sum(latency.total_seconds);
    histogram
}
