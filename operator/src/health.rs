//! `/healthz` and `/readyz`. A standby is as healthy as the leader.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

/// Several rounds of the election.
const PATIENCE: Duration = Duration::from_secs(30);
const REQUEST_TIME: Duration = Duration::from_secs(5);
const MAX_REQUEST: u64 = 8 << 10;

#[derive(Clone, Default)]
pub struct Health(Arc<watch::Sender<Beats>>);

#[derive(Clone, Copy, Default)]
struct Beats {
    tried: Option<Instant>,
    answered: Option<Instant>,
}

impl Health {
    /// Notes that the main task is turning, and whether the API server answered it.
    pub fn beat(&self, answered: bool) {
        let now = Some(Instant::now());
        self.0
            .send_modify(|beats| *beats = Beats { tried: now, answered: if answered { now } else { beats.answered } });
    }

    pub async fn serve(self, listener: TcpListener) {
        loop {
            match listener.accept().await {
                Ok((stream, _)) => drop(tokio::spawn(timeout(REQUEST_TIME, self.clone().answer(stream)))),
                // Out of descriptors, most likely. They come back as requests time out.
                Err(_) => sleep(Duration::from_millis(100)).await,
            }
        }
    }

    async fn answer(self, mut stream: TcpStream) -> io::Result<()> {
        let mut lines = BufReader::new((&mut stream).take(MAX_REQUEST)).lines();
        let request = lines.next_line().await?.unwrap_or_default();
        // Closing with headers unread would reset the connection.
        while lines.next_line().await?.is_some_and(|line| !line.is_empty()) {}
        let status = self.status(request.split(' ').nth(1).unwrap_or_default(), Instant::now());
        stream
            .write_all(format!("HTTP/1.1 {status}\r\ncontent-length: 0\r\nconnection: close\r\n\r\n").as_bytes())
            .await
    }

    fn status(&self, path: &str, now: Instant) -> &'static str {
        let beats = *self.0.borrow();
        let recent = |beat: Instant| now.duration_since(beat) < PATIENCE;
        let well = match path {
            "/healthz" => beats.tried.is_none_or(recent),
            "/readyz" => beats.answered.is_some_and(recent),
            _ => return "404 Not Found",
        };
        if well { "200 OK" } else { "503 Service Unavailable" }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_absent_api_server_makes_the_operator_unready_but_only_a_stall_makes_it_dead() {
        let health = Health::default();
        let codes = |now| ["/healthz", "/readyz"].map(|path| &health.status(path, now)[..3]);
        health.beat(false);
        assert_eq!(codes(Instant::now()), ["200", "503"]);
        health.beat(true);
        assert_eq!(codes(Instant::now()), ["200", "200"]);
        assert_eq!(codes(Instant::now() + PATIENCE), ["503", "503"]);
    }
}
