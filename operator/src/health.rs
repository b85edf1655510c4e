//! `/healthz` and `/readyz`. A standby is as healthy as the leader.

use std::convert::Infallible;
use std::future::ready;
use std::sync::Arc;
use std::time::{Duration, Instant};

use larder_telemetry::http::{self, Answer};
use tokio::net::TcpListener;
use tokio::sync::watch;

/// Several rounds of the election.
const PATIENCE: Duration = Duration::from_secs(30);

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

    pub async fn serve(self, listener: TcpListener) -> Infallible {
        let answer =
            move |path: String, _| ready(self.is_well(&path, Instant::now()).map_or(Answer::NotFound, Answer::well_if));
        http::serve(listener, answer).await
    }

    fn is_well(&self, path: &str, now: Instant) -> Option<bool> {
        let beats = *self.0.borrow();
        let recent = |beat: Instant| now.duration_since(beat) < PATIENCE;
        match path {
            "/healthz" => Some(beats.tried.is_none_or(recent)),
            "/readyz" => Some(beats.answered.is_some_and(recent)),
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_absent_api_server_makes_the_operator_unready_but_only_a_stall_makes_it_dead() {
        let health = Health::default();
        let codes = |now| ["/healthz", "/readyz"].map(|path| health.is_well(path, now).unwrap());
        health.beat(false);
        assert_eq!(codes(Instant::now()), [true, false]);
        health.beat(true);
        assert_eq!(codes(Instant::now()), [true, true]);
        assert_eq!(codes(Instant::now() + PATIENCE), [false, false]);
    }
}
