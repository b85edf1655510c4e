//! Names and node paths on which Larder's processes must agree.

use std::path::PathBuf;

/// The API group of Larder's resources, and the prefix of its annotations.
pub const GROUP: &str = "larder.dev";

/// The CSI driver's name.
pub const DRIVER: &str = "csi.larder.dev";

/// The pool that caches nothing. It runs on every node, and no policy may take its name.
pub const UNCACHED_POOL: &str = "none";

/// The claim annotation that chooses a policy.
pub const POLICY_ANNOTATION: &str = "larder.dev/policy";

/// The claim annotations that choose each tier's mode.
pub const L1_MODE_ANNOTATION: &str = "larder.dev/l1-mode";
pub const L2_MODE_ANNOTATION: &str = "larder.dev/l2-mode";

/// The claim annotations that bound a volume's share of L2, have it fetched ahead, and keep it cached for good.
pub const MAX_CACHE_ANNOTATION: &str = "larder.dev/max-cache";
pub const WARM_ANNOTATION: &str = "larder.dev/warm";
pub const PIN_ANNOTATION: &str = "larder.dev/pin";

/// On a new claim, names the claim whose volume is to become its backing volume.
pub const ADOPT_ANNOTATION: &str = "larder.dev/adopt";

/// Lets Larder delete a claim, and names the claim that gets its plain volume.
pub const HAND_TO_ANNOTATION: &str = "larder.dev/hand-to";

/// The annotation on a `CachedVolume` by which an administrator gives up the dirty data of the generation that it names.
pub const ACCEPT_LOSS_ANNOTATION: &str = "larder.dev/accept-loss";

/// The label that names the pool of an engine's DaemonSet and pods.
pub const POOL_LABEL: &str = "larder.dev/pool";

/// Marks a `CachedVolume` that exists only for a warm-up. Its value is the `CacheWarmup`'s UID.
pub const WARMUP_LABEL: &str = "larder.dev/warmup";

/// Followed by a policy's name, the label by which the operator places that pool on a node.
pub const NODE_LABEL_PREFIX: &str = "pool.larder.dev/";

/// Followed by a snapshot's or a class's name, the label by which a node says that it has that parent cached.
pub const PARENT_LABEL_PREFIX: &str = "parent.larder.dev/";
/// On the `CSIDriver`, names the namespace that Larder is installed in.
pub const NAMESPACE_ANNOTATION: &str = "larder.dev/namespace";
/// Keeps a record, or a backing claim, for as long as its data exists.
pub const DATA_FINALIZER: &str = "larder.dev/data";
/// The API group of Kubernetes' snapshots.
pub const SNAPSHOT_GROUP: &str = "snapshot.storage.k8s.io";
/// Keeps a policy until no volume is staged in its pool.
pub const POLICY_FINALIZER: &str = "larder.dev/pool";

/// Where the node plugin and the engines see the node's root directory.
pub const HOST_ROOT: &str = "/host";

/// Larder's directory on a node. The node plugin and the engines see it at the same path.
pub const NODE_DIR: &str = "/var/lib/larder";

/// Holds one state directory for each pool.
pub const POOLS_DIR: &str = "/var/lib/larder/pools";

/// Where engines reach the process that holds their descriptors while they restart.
pub const KEEPER_SOCKET: &str = "/var/lib/larder/keeper.sock";

/// Where volumes live when their class names no directory.
pub const DEFAULT_VOLUME_DIR: &str = "/var/lib/larder/volumes";

/// The longest policy name: it has to fit in a label.
pub const MAX_POLICY_NAME: usize = 63;

/// The state directory of a pool whose name has passed [`is_pool_name`].
pub fn pool_state_dir(pool: &str) -> PathBuf {
    [POOLS_DIR, pool].iter().collect()
}

/// Whether this can name a policy, or is [`UNCACHED_POOL`]. Such a name is safe as a file name and in a label.
pub fn is_pool_name(name: &str) -> bool {
    name.len() <= MAX_POLICY_NAME && is_subdomain(name)
}

/// Whether this can name a claim, a class or most other objects.
pub fn is_subdomain(name: &str) -> bool {
    let plain = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit();
    let is_part =
        |part: &str| part.starts_with(plain) && part.ends_with(plain) && part.chars().all(|c| plain(c) || c == '-');
    name.len() <= 253 && name.split('.').all(is_part)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pool_name_stays_in_its_directory_and_fits_a_label() {
        for bad in ["", ".", "..", "a/b", "a..b", "-a", "a-", "Fast", "a_b", "a b", "é", &"a".repeat(64)] {
            assert!(!is_pool_name(bad), "{bad:?}");
        }
        for good in ["a", "7", "none", "fast-1.eu", &"a".repeat(63)] {
            assert!(is_pool_name(good), "{good:?}");
        }
    }
}
