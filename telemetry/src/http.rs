//! HTTP that only answers `GET`, for probes, scrapes and the kubectl plugin.

use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use http_body_util::{BodyExt, Empty, Full, Limited};
use hyper::body::{Bytes, Incoming};
use hyper::header::{CONTENT_TYPE, HOST, HeaderValue};
use hyper::service::service_fn;
use hyper::{Method, Request, Response, StatusCode};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};

/// How long a connection may last. It has one request.
const PATIENCE: Duration = Duration::from_secs(15);
/// An engine's descriptors are for its volumes.
const MAX_CONNECTIONS: usize = 512;
/// Less than a probe waits, so that silent connections ahead of it can't fail it.
const HEADER_TIME: Duration = Duration::from_secs(2);
const MAX_HEADERS: usize = 8 << 10;
const MAX_ANSWER: usize = 64 << 20;

pub enum Answer {
    Text(String),
    Json(String),
    /// With the reason.
    Unavailable(String),
    NotFound,
}

impl Answer {
    /// For a probe.
    pub fn well_if(is_well: bool) -> Self {
        if is_well { Self::Text(String::new()) } else { Self::Unavailable(String::new()) }
    }

    fn into_response(self) -> Response<Full<Bytes>> {
        const TEXT: &str = "text/plain; version=0.0.4; charset=utf-8";
        let (status, kind, body) = match self {
            Self::Text(body) => (StatusCode::OK, TEXT, body),
            Self::Json(body) => (StatusCode::OK, "application/json", body),
            Self::Unavailable(reason) => (StatusCode::SERVICE_UNAVAILABLE, TEXT, reason),
            Self::NotFound => (StatusCode::NOT_FOUND, TEXT, String::new()),
        };
        let mut response = Response::new(body.into());
        *response.status_mut() = status;
        response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(kind));
        response
    }
}

/// Gives `answer` each request's path and sender.
pub async fn serve<F: Future<Output = Answer> + Send + 'static>(
    listener: TcpListener,
    answer: impl Fn(String, SocketAddr) -> F + Clone + Send + Sync + 'static,
) -> Infallible {
    let room = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    loop {
        let permit = room.clone().acquire_owned().await;
        let Ok((stream, peer)) = listener.accept().await else {
            // Out of descriptors, most likely. They come back as requests time out.
            sleep(Duration::from_millis(100)).await;
            continue;
        };
        let answer = answer.clone();
        let service = service_fn(move |request: Request<Incoming>| {
            let answering = (request.method() == Method::GET).then(|| answer(request.uri().path().to_owned(), peer));
            async move {
                let answer = if let Some(answering) = answering { answering.await } else { Answer::NotFound };
                Ok::<_, Infallible>(answer.into_response())
            }
        });
        tokio::spawn(async move {
            let mut server = hyper::server::conn::http1::Builder::new();
            server
                .keep_alive(false)
                .max_buf_size(MAX_HEADERS)
                .timer(TokioTimer::new())
                .header_read_timeout(HEADER_TIME);
            let _ = timeout(PATIENCE, server.serve_connection(TokioIo::new(stream), service)).await;
            drop(permit);
        });
    }
}

/// Asks such a server, over a connection that is open already.
pub async fn get(stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static, path: &str) -> io::Result<Vec<u8>> {
    let asking = async {
        let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
        tokio::spawn(connection);
        let response =
            sender.send_request(Request::get(path).header(HOST, "localhost").body(Empty::<Bytes>::new())?).await?;
        let (status, body) =
            (response.status(), Limited::new(response.into_body(), MAX_ANSWER).collect().await?.to_bytes());
        if status.is_success() {
            Ok(body.to_vec())
        } else {
            Err(format!("{status} {}", String::from_utf8_lossy(&body)).into())
        }
    };
    timeout(PATIENCE, asking).await?.map_err(|error: Box<dyn std::error::Error + Send + Sync>| io::Error::other(error))
}
