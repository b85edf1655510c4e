//! The API server, as the user's kubeconfig reaches it.

use std::fmt::Debug;
use std::time::Duration;

use anyhow::{Context, anyhow};
use k8s_openapi::api::core::v1::PersistentVolumeClaim;
use k8s_openapi::api::storage::v1::CSIDriver;
use kube::api::ListParams;
use kube::client::UpgradeConnectionError;
use kube::config::{KubeConfigOptions, Kubeconfig};
use kube::{Api, Client, Config, Resource, ResourceExt};
use larder_crds::CachedVolume;
use larder_crds::names::{DRIVER, NAMESPACE_ANNOTATION, is_subdomain};
use serde::de::DeserializeOwned;

use super::Options;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const PAGE: u32 = 500;
const INSTALL: &str = "Larder is not installed in this cluster; run `helm install`, or choose another --context";
const ROLES: &str = "looking needs the roles larder-observer, and acting the roles larder-administrator";

pub struct Cluster {
    pub client: Client,
    pub options: Options,
}

/// The API server's own words, without the client's wrapping.
pub fn plainly(error: &kube::Error) -> anyhow::Error {
    match error {
        kube::Error::Api(status) if status.code == 403 => anyhow!("{}; {ROLES}", status.message),
        kube::Error::Api(status) if status.code == 404 && status.details.is_none() => anyhow!(INSTALL),
        kube::Error::Api(status) => anyhow!("{}", status.message),
        kube::Error::UpgradeConnection(UpgradeConnectionError::ProtocolSwitch(code)) if code.as_u16() == 403 => {
            anyhow!("reaching an engine's pod is forbidden; {ROLES}")
        }
        kube::Error::Service(cause) => {
            anyhow!("the API server does not answer ({cause}); see that `kubectl get nodes` works")
        }
        other => anyhow!("{other}"),
    }
}

/// Names go into the path of a request.
pub fn name(text: &str) -> Result<String, &'static str> {
    is_subdomain(text).then(|| text.to_owned()).ok_or("a name has lower-case letters, digits, '-' and '.'")
}

/// `NAME` or `pvc/NAME` for a claim, or `cachedvolume/NAME`.
#[derive(Clone)]
pub enum VolumeRef {
    Claim(String),
    Volume(String),
}

impl std::str::FromStr for VolumeRef {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.split_once('/').unwrap_or(("pvc", text)) {
            ("pvc" | "persistentvolumeclaim", claim) => name(claim).map(Self::Claim),
            ("pv" | "cachedvolume", volume) => name(volume).map(Self::Volume),
            _ => Err("write the name of a claim, or cachedvolume/NAME"),
        }
    }
}

/// What its user calls a volume.
pub fn title(volume: &CachedVolume) -> String {
    volume.spec.claim.as_ref().map_or_else(|| volume.name_any(), |claim| format!("{}/{}", claim.namespace, claim.name))
}

pub async fn list<K: Resource + Clone + Debug + DeserializeOwned>(api: Api<K>, labels: &str) -> kube::Result<Vec<K>> {
    let (mut all, mut how) = (Vec::new(), ListParams::default().labels(labels).limit(PAGE));
    loop {
        let page = api.list(&how).await?;
        all.extend(page.items);
        how.continue_token = page.metadata.continue_.filter(|token| !token.is_empty());
        if how.continue_token.is_none() {
            return Ok(all);
        }
    }
}

impl Cluster {
    pub async fn connect(options: Options) -> anyhow::Result<Self> {
        let choice = KubeConfigOptions { context: options.context.clone(), ..KubeConfigOptions::default() };
        let config = match &options.kubeconfig {
            Some(file) => Config::from_custom_kubeconfig(Kubeconfig::read_from(file)?, &choice).await,
            None => Config::from_kubeconfig(&choice).await,
        };
        let in_pod = |error| {
            Config::incluster().ok().filter(|_| options.kubeconfig.is_none() && options.context.is_none()).ok_or(error)
        };
        let mut config = config
            .or_else(in_pod)
            .map_err(|error| anyhow!("{error}; set KUBECONFIG, or give --kubeconfig and --context"))?;
        if let Some(namespace) = &options.namespace {
            config.default_namespace = name(namespace).map_err(|fix| anyhow!("--namespace: {fix}"))?;
        }
        config.auth_info.impersonate = options.user.clone().or(config.auth_info.impersonate);
        // A flush may be silent for long.
        (config.connect_timeout, config.read_timeout) = (Some(CONNECT_TIMEOUT), None);
        Ok(Self { client: config.try_into()?, options })
    }

    pub fn api<K: Resource<DynamicType = ()>>(&self) -> Api<K> {
        Api::all(self.client.clone())
    }

    /// Whether claims of this namespace were asked for. A volume with no claim is shown only with all.
    pub fn shows(&self, namespace: Option<&str>) -> bool {
        self.options.all_namespaces || namespace == Some(self.client.default_namespace())
    }

    /// From an object that only an administrator can write, since anybody's pod can wear Larder's labels.
    pub async fn larder_namespace(&self) -> anyhow::Result<String> {
        let driver = self.api::<CSIDriver>().get_opt(DRIVER).await?.context(INSTALL)?;
        let found = driver.annotations().get(NAMESPACE_ANNOTATION).cloned();
        found.context("the chart is older than this plugin; run `helm upgrade`")
    }

    pub async fn volume(&self, which: &VolumeRef) -> anyhow::Result<CachedVolume> {
        let name = match which {
            VolumeRef::Volume(name) => name.clone(),
            VolumeRef::Claim(name) => {
                anyhow::ensure!(!self.options.all_namespaces, "a claim is in one namespace; give -n in place of -A");
                let (claims, namespace) = (
                    Api::<PersistentVolumeClaim>::default_namespaced(self.client.clone()),
                    self.client.default_namespace(),
                );
                let claim = claims.get_opt(name).await?;
                let claim = claim.with_context(|| {
                    format!("namespace {namespace} has no claim {name}; `kubectl larder status -A` lists them")
                })?;
                // Any claim can name any volume. Only one that is bound has it.
                let is_bound = claim.status.is_some_and(|status| status.phase.as_deref() == Some("Bound"));
                let volume = claim.spec.and_then(|spec| spec.volume_name).filter(|_| is_bound);
                volume.with_context(|| format!("claim {name} has no volume yet; see `kubectl describe pvc {name}`"))?
            }
        };
        let volume = self.api::<CachedVolume>().get_opt(&name).await?;
        volume.with_context(|| {
            format!("volume {name} is not Larder's; a claim needs a class whose provisioner is {DRIVER}")
        })
    }
}
