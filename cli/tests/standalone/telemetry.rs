//! An engine's metrics, traces and logs.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};

use larder_control::Attach;
use larder_e2e::otlp::Collector;
use serde_json::Value;

use crate::host::*;

const TRACE: &str = "0123456789abcdef0123456789abcdef";
const PARENT: &str = "0123456789abcdef";

fn listen() -> (TcpListener, SocketAddr) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    (listener, address)
}

fn sending_to(address: SocketAddr, protocol: &str) -> Host {
    let mut host = Host::prepare(SMALL);
    host.start_with(|engine| {
        engine
            .env("OTEL_EXPORTER_OTLP_ENDPOINT", format!("http://{address}"))
            .env("OTEL_EXPORTER_OTLP_PROTOCOL", protocol);
        engine.envs([
            ("OTEL_BSP_SCHEDULE_DELAY", "20"),
            ("OTEL_BSP_MAX_QUEUE_SIZE", "8"),
            ("LARDER_LOG_FORMAT", "json"),
        ]);
        // Whoever waited for a collector that never answers would outwait the tests' clients.
        engine.env("OTEL_EXPORTER_OTLP_TIMEOUT", "3600000");
    });
    host
}

fn scrape(address: SocketAddr) -> Option<String> {
    let (mut stream, mut answer) = (TcpStream::connect(address).ok()?, String::new());
    stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").and_then(|()| stream.read_to_string(&mut answer)).ok()?;
    Some(answer)
}

#[test]
fn an_attach_joins_its_callers_trace_over_either_protocol() {
    for (protocol, collect) in [("http/protobuf", Collector::http as fn(_) -> _), ("grpc", Collector::grpc)] {
        let (listener, address) = listen();
        let (collector, host) = (collect(listener), sending_to(address, protocol));
        let attach = Attach::new("v".parse().unwrap(), host.sparse("origin", 1 << 20));
        let attach = Attach { export: Some(larder_control::ExportKind::Nbd), ..attach };
        host.client().with_traceparent(Some(format!("00-{TRACE}-{PARENT}-01"))).attach(attach).unwrap();

        let named = |name: &str| collector.spans().into_iter().find(|span| span.name == name);
        wait_until("the spans have come", || named("attach").is_some() && named("export").is_some());
        let (attach, export) = (named("attach").unwrap(), named("export").unwrap());
        assert_eq!(
            [&attach.service, &attach.trace, &attach.parent, &attach.volume],
            ["larder-engine", TRACE, PARENT, "v"]
        );
        assert_eq!([export.trace, export.parent], [attach.trace, attach.id]);
    }
}

#[test]
fn a_collector_that_never_answers_or_a_wrong_setting_holds_up_nothing() {
    for protocol in ["http/protobuf", "grpc", "smoke"] {
        let (_deaf, address) = listen();
        let mut host = sending_to(address, protocol);
        let (origin, bytes) = host.image("origin", 1, MIB);
        for _ in 0..10 {
            assert!(contents(&host.attach("v", &origin, "nbd", &[])) == bytes);
            host.detach("v");
        }
        host.end(End::Terminated);
        let log = std::fs::read_to_string(host.path("log")).unwrap();
        let lines: Vec<Value> = log.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
        assert!(lines.iter().any(|line| line["message"] == "serving" && line["volume"] == "v"), "{log}");
        assert_eq!(log.contains("write http/protobuf or grpc"), protocol == "smoke");
    }
}

#[test]
fn metrics_count_what_happened_and_a_port_that_is_taken_stops_no_volume() {
    let ((squatter, address), mut host) = (listen(), Host::prepare(ROOMY));
    host.start_with(|engine| _ = engine.arg(format!("--metrics-address={address}")));
    let volume = host.attach("v", &host.image("origin", 1, MIB).0, "nbd", &[]);
    (0..2).for_each(|_| drop(contents(&volume)));
    drop(squatter);
    wait_until("the engine has its port", || scrape(address).is_some());

    let (text, traffic) = (scrape(address).unwrap(), host.traffic("v"));
    for line in [
        format!(r#"larder_volume_miss_bytes_total{{pool="test",volume="v"}} {}"#, traffic.miss_bytes),
        format!(r#"larder_volume_io_bytes_total{{op="read",pool="test",volume="v"}} {}"#, 2 * MIB),
        format!(r#"larder_volume_request_seconds_count{{op="read",pool="test",volume="v"}} {}"#, traffic.reads),
    ] {
        assert!(text.lines().any(|found| found == line), "{line} is not in\n{text}");
    }
    host.detach("v");
    assert!(!scrape(address).unwrap().contains("larder_volume"));
}
