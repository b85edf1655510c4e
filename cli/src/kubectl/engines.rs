//! The engines' pods.

use std::time::Duration;

use anyhow::{Context, anyhow};
use k8s_openapi::api::core::v1::Pod;
use kube::api::AttachParams;
use kube::{Api, ResourceExt};
use larder_crds::CachedVolume;
use larder_crds::names::{POOL_LABEL, pool_state_dir};
use larder_crds::pods::{COMPONENT_LABEL, ENGINE, METRICS_PORT, node_of};
use serde::de::DeserializeOwned;
use tokio::io::AsyncReadExt;

use super::cluster::{Cluster, list, plainly, title};

/// How many engines are asked at a time.
pub const AT_ONCE: usize = 16;
const PATIENCE: Duration = Duration::from_secs(10);

pub struct Engine {
    pods: Api<Pod>,
    pub pod: String,
    pub node: String,
    pub pool: String,
}

impl Cluster {
    /// Those of a pool and of a node, or of all.
    pub async fn engines(&self, pool: Option<&str>, node: Option<&str>) -> anyhow::Result<Vec<Engine>> {
        let pods = Api::<Pod>::namespaced(self.client.clone(), &self.larder_namespace().await?);
        let of_pool = pool.map_or(POOL_LABEL.to_owned(), |pool| format!("{POOL_LABEL}={pool}"));
        let found = list(pods.clone(), &format!("{COMPONENT_LABEL}={ENGINE},{of_pool}")).await?;
        let wanted = found.iter().filter(|pod| node.is_none_or(|node| Some(node) == node_of(pod)));
        let mut engines: Vec<_> = wanted.map(|pod| Engine::of(&pods, pod)).collect();
        engines.sort_by(|a, b| (&a.node, &a.pool).cmp(&(&b.node, &b.pool)));
        let (pool, node) =
            (pool.map_or("any policy".to_owned(), |it| format!("policy {it}")), node.unwrap_or("any node"));
        anyhow::ensure!(!engines.is_empty(), "there is no engine of {pool} on {node}; see `kubectl larder doctor`");
        Ok(engines)
    }

    pub async fn engine_of(&self, volume: &CachedVolume) -> anyhow::Result<Engine> {
        let owner = volume.spec.owner.as_ref();
        let owner = owner.with_context(|| format!("no node has {} now; start a pod that uses it", title(volume)))?;
        Ok(self.engines(Some(&owner.pool), Some(&owner.node)).await?.swap_remove(0))
    }
}

impl Engine {
    pub fn of(pods: &Api<Pod>, pod: &Pod) -> Self {
        let pool = pod.labels().get(POOL_LABEL).cloned().unwrap_or_default();
        Self { pods: pods.clone(), pod: pod.name_any(), node: node_of(pod).unwrap_or_default().to_owned(), pool }
    }

    /// Reads one of the paths of its port.
    pub async fn get<T: DeserializeOwned>(&self, path: &str) -> anyhow::Result<T> {
        let asking = async {
            let mut forward =
                self.pods.portforward(&self.pod, &[METRICS_PORT]).await.map_err(|error| plainly(&error))?;
            let body = larder_telemetry::http::get(forward.take_stream(METRICS_PORT).context("no stream")?, path).await;
            forward.abort();
            Ok(serde_json::from_slice(&body?)?)
        };
        let answer = tokio::time::timeout(PATIENCE, asking).await.unwrap_or_else(|_| Err(anyhow!("it takes too long")));
        answer.with_context(|| format!("cannot ask the engine of {} on {}", self.pool, self.node))
    }

    /// Runs a command of `larder` in its pod, and gives what that printed. Progress and complaints pass through.
    pub async fn run(&self, command: &str, flags: &[String], operands: &[&str]) -> anyhow::Result<String> {
        let state_dir = format!("--state-dir={}", pool_state_dir(&self.pool).display());
        let words = ["larder", command, &state_dir].into_iter().chain(flags.iter().map(String::as_str));
        let words: Vec<_> = words.chain(["--"]).chain(operands.iter().copied()).collect();
        let mut process = self
            .pods
            .exec(&self.pod, words, &AttachParams::default().container(ENGINE))
            .await
            .map_err(|error| plainly(&error))?;
        let streams = process.stdout().zip(process.stderr()).zip(process.take_status());
        let (((mut stdout, mut stderr), status), mut text) = (streams.context("no stream")?, String::new());
        let complaints = async {
            let mut chunk = [0; 4096];
            while let len @ 1.. = stderr.read(&mut chunk).await? {
                eprint!("{}", String::from_utf8_lossy(&chunk[..len]));
            }
            Ok(())
        };
        tokio::try_join!(stdout.read_to_string(&mut text), complaints)?;
        match status.await {
            Some(status) if status.status.as_deref() == Some("Success") => Ok(text),
            Some(status) if status.reason.as_deref() == Some("NonZeroExitCode") => {
                Err(anyhow!("{command} failed on {}", self.node))
            }
            Some(status) => {
                Err(anyhow!("{command} did not run on {}: {}", self.node, status.message.unwrap_or_default()))
            }
            None => {
                Err(anyhow!("the connection to {} broke before {command} ended; it is safe to try again", self.node))
            }
        }
    }
}
