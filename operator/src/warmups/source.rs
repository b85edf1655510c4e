//! From a tenant's VolumeSnapshot to Larder's record of it.

use kube::api::{ApiResource, DynamicObject, GroupVersionKind};
use kube::{Api, Client, ResourceExt};
use larder_crds::CacheWarmup;
use larder_crds::names::{DRIVER, SNAPSHOT_GROUP};

use super::Obstacle;
use crate::Error;

fn resource(kind: &str, plural: &str) -> ApiResource {
    ApiResource::from_gvk_with_plural(&GroupVersionKind::gvk(SNAPSHOT_GROUP, "v1", kind), plural)
}

/// The name of the CachedSnapshot.
pub async fn find(client: &Client, warmup: &CacheWarmup) -> Result<Result<String, Obstacle>, Error> {
    let (namespace, name) = (warmup.namespace().unwrap_or_default(), &warmup.spec.volume_snapshot_name);
    let snapshots = resource("VolumeSnapshot", "volumesnapshots");
    let Some(snapshot) =
        Api::<DynamicObject>::namespaced_with(client.clone(), &namespace, &snapshots).get_opt(name).await?
    else {
        return Ok(Err((
            "SnapshotNotFound",
            format!("There is no VolumeSnapshot {name} in this namespace. Create it"),
        )));
    };
    let contents = Api::all_with(client.clone(), &resource("VolumeSnapshotContent", "volumesnapshotcontents"));
    let content = match snapshot.data["status"]["boundVolumeSnapshotContentName"].as_str() {
        Some(content) => contents.get_opt(content).await?,
        None => None,
    };
    Ok(handle(&snapshot, content.as_ref()))
}

/// A snapshot can name any content. Only the content's own word counts, and tenants can't write that.
fn handle(snapshot: &DynamicObject, content: Option<&DynamicObject>) -> Result<String, Obstacle> {
    let name = snapshot.name_any();
    let waiting = || ("SnapshotNotReady", format!("The VolumeSnapshot {name} is not ready to use. Its Events say why"));
    let is_bound = |content: &&DynamicObject| {
        let owner = &content.data["spec"]["volumeSnapshotRef"];
        snapshot.uid().is_some_and(|uid| owner["uid"] == uid)
            && owner["namespace"].as_str() == snapshot.namespace().as_deref()
    };
    let content = &content.filter(is_bound).ok_or_else(waiting)?.data;
    if content["spec"]["driver"] != DRIVER {
        return Err(("ForeignSnapshot", format!("The VolumeSnapshot {name} is not of {DRIVER}. Name one that is")));
    }
    let handle = content["status"]["snapshotHandle"].as_str().filter(|_| content["status"]["readyToUse"] == true);
    handle.map(str::to_owned).ok_or_else(waiting)
}

#[cfg(test)]
mod tests {
    use serde_json::{from_value, json};

    use super::*;

    fn found(namespace: &str, uid: &str, driver: &str) -> Result<String, &'static str> {
        let snapshot = json!({"metadata": {"name": "golden", "namespace": "mine", "uid": "1"}});
        let content = json!({
            "metadata": {},
            "spec": {"driver": driver, "volumeSnapshotRef": {"name": "golden", "namespace": namespace, "uid": uid}},
            "status": {"snapshotHandle": "snapshot-7", "readyToUse": true},
        });
        handle(&from_value(snapshot).unwrap(), Some(&from_value(content).unwrap())).map_err(|(reason, _)| reason)
    }

    #[test]
    fn a_snapshot_gets_only_a_content_of_larders_that_is_bound_to_it() {
        assert_eq!(found("mine", "1", DRIVER), Ok("snapshot-7".into()));
        assert_eq!(found("theirs", "1", DRIVER), Err("SnapshotNotReady"));
        assert_eq!(found("mine", "2", DRIVER), Err("SnapshotNotReady"));
        assert_eq!(found("mine", "1", "other"), Err("ForeignSnapshot"));
    }
}
