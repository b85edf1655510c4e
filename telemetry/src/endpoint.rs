//! An engine's port. It changes nothing.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use larder_control::Client;
use serde::Serialize;
use tokio::net::TcpListener;
use tokio::sync::Mutex;

use crate::http::{self, Answer};
use crate::metrics;

/// These two name origins and a claim's labels, so only the engine's own machine or pod may ask. In Kubernetes that takes
/// a port-forward, on which RBAC decides.
pub const STATS_PATH: &str = "/stats";
pub const CURVES_PATH: &str = "/curves";

const ENGINE_TIMEOUT: Duration = Duration::from_secs(5);
/// Each answer takes a little of every I/O thread's time, so however many ask, there is a rest between two.
const REST: Duration = Duration::from_millis(20);

type Outcome = Result<Answer, Box<dyn std::error::Error>>;

fn json(value: impl Serialize) -> Outcome {
    Ok(Answer::Json(serde_json::to_string(&value)?))
}

pub async fn serve_engine(listener: TcpListener, engine: Client) -> Infallible {
    let (engine, turn) = (engine.with_timeout(ENGINE_TIMEOUT), Arc::new(Mutex::new(())));
    http::serve(listener, move |path, peer| {
        let (engine, turn, is_local) = (engine.clone(), turn.clone(), peer.ip().to_canonical().is_loopback());
        async move {
            let ask: fn(&Client) -> Outcome = match path.as_str() {
                "/metrics" => |engine| Ok(Answer::Text(metrics::render(&engine.detailed_stats()?)?)),
                STATS_PATH if is_local => |engine| json(engine.detailed_stats()?),
                CURVES_PATH if is_local => |engine| json(engine.curves()?),
                _ => return Answer::NotFound,
            };
            let (turn, (done, answer)) = (turn.lock_owned().await, tokio::sync::oneshot::channel());
            // Not on a thread of the runtime, which an engine that is stopping would wait for.
            let _ = std::thread::Builder::new().name("larder-scrape".to_owned()).spawn(move || {
                let _ = done.send(ask(&engine).unwrap_or_else(|error| Answer::Unavailable(error.to_string())));
                std::thread::sleep(REST);
                drop(turn);
            });
            answer.await.unwrap_or(Answer::Unavailable("cannot start a thread".to_owned()))
        }
    })
    .await
}
