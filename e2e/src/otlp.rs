//! A receiver of traces.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex};

use opentelemetry_proto::tonic::collector::trace::v1::trace_service_server::{TraceService, TraceServiceServer};
use opentelemetry_proto::tonic::collector::trace::v1::{ExportTraceServiceRequest, ExportTraceServiceResponse};
use opentelemetry_proto::tonic::common::v1::{KeyValue, any_value};
use prost::Message;
use tokio_stream::wrappers::TcpListenerStream;
use tonic::{Request, Response, Status};

/// Its ids are in hex.
#[derive(Clone, Debug)]
pub struct Span {
    pub service: String,
    pub name: String,
    pub volume: String,
    pub trace: String,
    pub id: String,
    pub parent: String,
}

/// It listens until the process ends.
#[derive(Clone, Default)]
pub struct Collector(Arc<Mutex<Vec<Span>>>);

fn attribute(attributes: &[KeyValue], key: &str) -> String {
    match attributes.iter().find(|it| it.key == key).and_then(|it| it.value.as_ref()?.value.as_ref()) {
        Some(any_value::Value::StringValue(text)) => text.clone(),
        _ => String::new(),
    }
}

impl Collector {
    pub fn http(listener: TcpListener) -> Self {
        let collector = Self::default();
        let own = collector.clone();
        std::thread::spawn(move || listener.incoming().flatten().for_each(|stream| drop(own.answer(&stream))));
        collector
    }

    pub fn grpc(listener: TcpListener) -> Self {
        let collector = Self::default();
        let service = TraceServiceServer::new(collector.clone());
        std::thread::spawn(move || {
            listener.set_nonblocking(true)?;
            tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
                let incoming = TcpListenerStream::new(tokio::net::TcpListener::from_std(listener)?);
                tonic::transport::Server::builder()
                    .serve_with_incoming(service, incoming)
                    .await
                    .map_err(io::Error::other)
            })
        });
        collector
    }

    pub fn spans(&self) -> Vec<Span> {
        self.0.lock().expect("no panic").clone()
    }

    fn answer(&self, mut stream: &TcpStream) -> io::Result<()> {
        let mut reader = BufReader::new(stream);
        let head: Vec<_> = (&mut reader).lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
        let len = head.iter().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
        let mut body =
            vec![0; len.filter(|_| head[0].starts_with("POST /v1/traces ")).ok_or(io::ErrorKind::InvalidData)?];
        reader.read_exact(&mut body)?;
        self.keep(ExportTraceServiceRequest::decode(&body[..])?);
        stream.write_all(b"HTTP/1.1 200 OK\r\ncontent-length: 0\r\nconnection: close\r\n\r\n")
    }

    fn keep(&self, request: ExportTraceServiceRequest) {
        let hex = |bytes: &[u8]| bytes.iter().map(|byte| format!("{byte:02x}")).collect();
        for batch in request.resource_spans {
            let service = attribute(&batch.resource.unwrap_or_default().attributes, "service.name");
            let spans = batch.scope_spans.into_iter().flat_map(|scope| scope.spans).map(|span| Span {
                service: service.clone(),
                volume: attribute(&span.attributes, "volume"),
                trace: hex(&span.trace_id),
                id: hex(&span.span_id),
                parent: hex(&span.parent_span_id),
                name: span.name,
            });
            self.0.lock().expect("no panic").extend(spans);
        }
    }
}

#[tonic::async_trait]
impl TraceService for Collector {
    async fn export(
        &self,
        request: Request<ExportTraceServiceRequest>,
    ) -> Result<Response<ExportTraceServiceResponse>, Status> {
        self.keep(request.into_inner());
        Ok(Response::new(ExportTraceServiceResponse::default()))
    }
}
