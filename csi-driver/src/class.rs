//! The parameters of a StorageClass, parsed once.

use std::collections::BTreeMap;
use std::path::{Component, Path, PathBuf};

use larder_crds::names::{DEFAULT_VOLUME_DIR, POOLS_DIR, is_pool_name, is_subdomain};
use larder_crds::{BackedOrigin, ClaimName, DirectoryOrigin, RbdOrigin, VolumeOrigin};
use larder_origin::{ImageName, Name};

use crate::error::RequestError;

/// Parameters with this prefix are added by the sidecars.
const SIDECAR_PREFIX: &str = "csi.storage.k8s.io/";
const MAX_PATH: usize = 1024;
const DEFAULT_CEPH_SECRET: &str = "larder-ceph";

/// Places that don't outlive a reboot, or that Larder empties.
const UNFIT_PLACES: [&str; 4] = ["/dev", "/proc", "/sys", POOLS_DIR];

type Parameters = BTreeMap<String, String>;

#[derive(Debug, PartialEq, Eq)]
pub struct Class {
    pub place: Place,
    /// The file in the directory, or the RBD snapshot, that a volume with no other source begins as.
    pub golden_image: Option<String>,
    /// The policy of claims that name none.
    pub policy: Option<String>,
    /// The claim that the request is for.
    pub claim: Option<ClaimName>,
}

/// Where a class keeps its volumes.
#[derive(Debug, PartialEq, Eq)]
pub enum Place {
    Directory {
        /// On the nodes, in its plainest spelling.
        path: String,
        /// Whether all nodes see the same files there.
        shared: bool,
    },
    StorageClass {
        class: String,
        snapshot_class: Option<String>,
    },
    Rbd(RbdOrigin),
}

impl Place {
    fn directory(parameters: &Parameters) -> Result<Self, RequestError> {
        let known = "with origin directory a StorageClass takes path, shared, goldenImage, policy and \
                     csi.storage.k8s.io/fstype";
        refuse_others(parameters, &["origin", "path", "shared", "goldenImage", "policy"], known)?;
        let a_path = "an absolute path of a directory on a disk, without \"..\" and of at most 1024 bytes";
        let path = read(parameters, "path", a_path, directory)?;
        let shared = read(parameters, "shared", "\"true\" or \"false\"", |value| value.parse().ok())?;
        Ok(Self::Directory {
            path: path.unwrap_or_else(|| DEFAULT_VOLUME_DIR.to_owned()),
            shared: shared.unwrap_or(false),
        })
    }

    fn storage_class(parameters: &Parameters) -> Result<Self, RequestError> {
        let known = "with origin storageClass a StorageClass takes backingClass, backingSnapshotClass, policy and \
                     csi.storage.k8s.io/fstype";
        refuse_others(parameters, &["origin", "backingClass", "backingSnapshotClass", "policy"], known)?;
        let name = |value: &str| is_subdomain(value).then(|| value.to_owned());
        let class = read(parameters, "backingClass", "the name of a StorageClass", name)?;
        Ok(Self::StorageClass {
            class: class.ok_or(RequestError::Missing("the parameter \"backingClass\""))?,
            snapshot_class: read(parameters, "backingSnapshotClass", "the name of a VolumeSnapshotClass", name)?,
        })
    }

    fn rbd(parameters: &Parameters) -> Result<Self, RequestError> {
        let known =
            "with origin rbd a StorageClass takes pool, secret, goldenImage, policy and csi.storage.k8s.io/fstype";
        refuse_others(parameters, &["origin", "pool", "secret", "goldenImage", "policy"], known)?;
        let a_pool = "POOL or POOL/NAMESPACE, of letters, digits, '-', '_' and '.'";
        let pool =
            read(parameters, "pool", a_pool, |it| format!("{it}/image").parse::<ImageName>().ok().map(|_| it.into()))?;
        let a_secret = "the name of a Secret in Larder's namespace";
        let secret = read(parameters, "secret", a_secret, |value| is_subdomain(value).then(|| value.to_owned()))?;
        Ok(Self::Rbd(RbdOrigin {
            pool: pool.ok_or(RequestError::Missing("the parameter \"pool\""))?,
            secret: secret.unwrap_or_else(|| DEFAULT_CEPH_SECRET.into()),
        }))
    }

    fn golden_image(&self, parameters: &Parameters) -> Result<Option<String>, RequestError> {
        if let Self::Rbd(_) = self {
            let a_snapshot = "an RBD snapshot, as POOL/IMAGE@SNAPSHOT or POOL/NAMESPACE/IMAGE@SNAPSHOT";
            return read(parameters, "goldenImage", a_snapshot, |value| rbd_snapshot(value).map(|_| value.into()));
        }
        let a_file = "the name of a file in the class's path, of letters, digits, '-', '_' and '.'";
        read(parameters, "goldenImage", a_file, |value| value.parse::<Name>().ok().map(|name| name.to_string()))
    }
}

impl Class {
    pub fn parse(parameters: &Parameters) -> Result<Self, RequestError> {
        let place = read(parameters, "origin", "\"directory\", \"storageClass\" or \"rbd\"", |value| match value {
            "directory" => Some(Place::directory(parameters)),
            "storageClass" => Some(Place::storage_class(parameters)),
            "rbd" => Some(Place::rbd(parameters)),
            _ => None,
        })?;
        let place = place.unwrap_or_else(|| Place::directory(parameters))?;
        let a_policy = "the name of a CachePolicy, or \"none\"";
        let policy = read(parameters, "policy", a_policy, |value| is_pool_name(value).then(|| value.to_owned()))?;
        let of_claim = |key: &str| parameters.get(&format!("{SIDECAR_PREFIX}pvc/{key}")).cloned();
        let claim = of_claim("namespace").zip(of_claim("name")).map(|(namespace, name)| ClaimName { namespace, name });
        Ok(Self { golden_image: place.golden_image(parameters)?, place, policy, claim })
    }

    /// The origin of a volume that is made for `node`.
    pub fn origin_on(&self, node: &str) -> VolumeOrigin {
        match &self.place {
            Place::Directory { path, shared } => VolumeOrigin::Directory(DirectoryOrigin {
                path: path.clone(),
                node: (!shared).then(|| node.to_owned()),
            }),
            Place::StorageClass { class, snapshot_class } => VolumeOrigin::StorageClass(Box::new(BackedOrigin {
                class: class.clone(),
                snapshot_class: snapshot_class.clone(),
                first_node: Some(node.to_owned()),
                ..BackedOrigin::default()
            })),
            Place::Rbd(origin) => VolumeOrigin::Rbd(origin.clone()),
        }
    }

    pub fn describes(&self, origin: &VolumeOrigin) -> bool {
        match (&self.place, origin) {
            (Place::Directory { path, shared }, VolumeOrigin::Directory(found)) => {
                *path == found.path && *shared == found.node.is_none()
            }
            (Place::StorageClass { class, .. }, VolumeOrigin::StorageClass(found)) => *class == found.class,
            (Place::Rbd(own), VolumeOrigin::Rbd(found)) => own == found,
            _ => false,
        }
    }

    /// The origin of a copy that is made for `node`, if the class can have one of such a source.
    pub fn origin_of_copy(&self, source: VolumeOrigin, node: &str) -> Option<VolumeOrigin> {
        match self.place {
            Place::Directory { .. } | Place::Rbd(_) => self.describes(&source).then_some(source),
            // Which classes can copy from each other is for the backing driver to say.
            Place::StorageClass { .. } => source.backed().map(|_| self.origin_on(node)),
        }
    }
}

/// Refuses every parameter that is neither `allowed` nor a sidecar's. `known` tells the user which there are.
pub fn refuse_others(parameters: &Parameters, allowed: &[&str], known: &'static str) -> Result<(), RequestError> {
    match parameters.keys().find(|key| !allowed.contains(&key.as_str()) && !key.starts_with(SIDECAR_PREFIX)) {
        Some(key) => Err(RequestError::UnknownParameter { key: excerpt(key), known }),
        None => Ok(()),
    }
}

fn read<T>(
    parameters: &Parameters,
    key: &'static str,
    expected: &'static str,
    parse: impl Fn(&str) -> Option<T>,
) -> Result<Option<T>, RequestError> {
    let refused = |value: &str| RequestError::Parameter { key, value: excerpt(value), expected };
    parameters.get(key).map(|value| parse(value).ok_or_else(|| refused(value))).transpose()
}

fn excerpt(text: &str) -> String {
    text.chars().take(80).collect()
}

/// The image and the snapshot in `IMAGE@SNAPSHOT`.
pub fn rbd_snapshot(text: &str) -> Option<(ImageName, &str)> {
    let (image, snapshot) = text.split_once('@')?;
    let is_fit = (1..=MAX_PATH).contains(&snapshot.len()) && !snapshot.contains(char::is_control);
    Some((image.parse().ok()?, snapshot)).filter(|_| is_fit)
}

/// The plainest spelling of a path that is fit to hold volumes.
pub fn directory(text: &str) -> Option<String> {
    let path = plain_path(text).filter(|_| text.len() <= MAX_PATH && !text.contains(char::is_control))?;
    if UNFIT_PLACES.iter().any(|place| path.starts_with(place)) { None } else { path.to_str().map(str::to_owned) }
}

/// A path below the root that can't lead out of any directory that is put before it.
pub fn plain_path(text: &str) -> Option<PathBuf> {
    let path = Path::new(text);
    let plain = path.is_absolute() && path.parent().is_some() && !path.components().any(|c| c == Component::ParentDir);
    plain.then(|| path.components().collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(pairs: &[(&str, &str)]) -> Result<Class, RequestError> {
        Class::parse(&pairs.iter().map(|&(key, value)| (key.into(), value.into())).collect())
    }

    #[test]
    fn a_class_without_parameters_keeps_volumes_on_their_node() {
        let class = parse(&[]).unwrap();
        let place = Place::Directory { path: DEFAULT_VOLUME_DIR.into(), shared: false };
        assert_eq!(class, Class { place, golden_image: None, policy: None, claim: None });
        assert_eq!(class.origin_on("a").home(), Some("a"));
    }

    #[test]
    fn two_spellings_of_a_directory_are_one_origin() {
        let origin = parse(&[("path", "/mnt//nfs/./x/"), ("shared", "true")]).unwrap().origin_on("a");
        assert!(parse(&[("path", "/mnt/nfs/x"), ("shared", "true")]).unwrap().describes(&origin));
        assert!(!parse(&[("path", "/mnt/nfs/x")]).unwrap().describes(&origin));
        assert!(!parse(&[("path", "/mnt/nfs/y"), ("shared", "true")]).unwrap().describes(&origin));
    }

    #[test]
    fn a_bad_parameter_is_refused_by_name() {
        let long = format!("/{}", "a".repeat(MAX_PATH));
        let paths = ["", "/", "//.", "relative", "/a/../b", "/a\nb", "/dev/shm/x", "/var/lib/larder/pools/x", &long];
        let others =
            [("origin", "nfs"), ("shared", "yes"), ("policy", "../x"), ("Policy", "fast"), ("goldenImage", "../x")];
        for (key, value) in paths.map(|path| ("path", path)).into_iter().chain(others) {
            let message = parse(&[(key, value)]).unwrap_err().to_string();
            assert!(message.starts_with(&format!("the parameter {key:?}")), "{message}");
        }
    }

    #[test]
    fn a_backed_class_needs_its_backing_class_and_takes_no_directory() {
        for (key, value) in [("backingClass", ""), ("backingClass", "../x"), ("path", "/mnt"), ("shared", "true")] {
            let message = parse(&[("origin", "storageClass"), (key, value)]).unwrap_err().to_string();
            assert!(message.starts_with(&format!("the parameter {key:?}")), "{message}");
        }
        assert!(parse(&[("origin", "storageClass")]).unwrap_err().to_string().contains("\"backingClass\" is required"));
        assert!(parse(&[("backingClass", "gp3")]).unwrap_err().to_string().contains("with origin directory"));
    }

    #[test]
    fn an_rbd_class_needs_a_pool_and_copies_only_within_it() {
        let rbd = |more: &[(&str, &str)]| parse(&[&[("origin", "rbd"), ("pool", "volumes/shop")], more].concat());
        let bad_pools = ["", "a/b/c", "a?keyring=/x", "a@b"].map(|pool| ("pool", pool));
        let bad_images = ["golden/debian", "debian@v1", "golden/debian@"].map(|image| ("goldenImage", image));
        for (key, value) in bad_pools.into_iter().chain(bad_images).chain([("secret", "../x"), ("userKey", "x")]) {
            let message = rbd(&[(key, value)]).unwrap_err().to_string();
            assert!(message.starts_with(&format!("the parameter {key:?}")), "{message}");
        }
        assert!(parse(&[("origin", "rbd")]).unwrap_err().to_string().contains("\"pool\" is required"));

        let origin = rbd(&[]).unwrap().origin_on("a");
        let copies = |more| rbd(&[more]).unwrap().origin_of_copy(origin.clone(), "b").is_some();
        assert!(copies(("goldenImage", "golden/debian@v1")) && copies(("secret", "larder-ceph")));
        assert!(!copies(("pool", "volumes")) && !copies(("secret", "other")));
    }

    #[test]
    fn the_provisioner_names_the_claim() {
        let class = parse(&[("csi.storage.k8s.io/pvc/name", "db"), ("csi.storage.k8s.io/pvc/namespace", "shop")]);
        assert_eq!(class.unwrap().claim, Some(ClaimName { namespace: "shop".into(), name: "db".into() }));
    }
}
