//! Making, copying and deleting the images and snapshots of a Ceph cluster.

use std::ffi::CStr;
use std::ptr;
use std::sync::Arc;

use rustix::io::Errno;

use super::address::{CephAccess, ImageName};
use super::cluster::{Cluster, Patience};
use super::error::{Answer, Doing, RbdError, answer, unless};
use super::ffi::{self, Handle, c_string};
use super::header::{Claimant, Header};
use super::image::Image;
use super::pool::Pool;
use super::{layers, turn};
use crate::error::{OriginError, Result};
use crate::{Name, SnapshotInfo, check_own_size};

/// The attribute of an image's header that says what Larder made it from.
const SEED: &CStr = c"larder.seed";
/// In place of the seed, for an image that is kept only for the sake of its snapshots.
const RETIRED: &[u8] = b"1 retired";
/// On top of the cluster's default features.
const FEATURES: u64 = ffi::RBD_FEATURE_LAYERING
    | ffi::RBD_FEATURE_EXCLUSIVE_LOCK
    | ffi::RBD_FEATURE_OBJECT_MAP
    | ffi::RBD_FEATURE_FAST_DIFF
    | ffi::RBD_FEATURE_DEEP_FLATTEN;

/// The images of a cluster, as one user sees them.
///
/// Every call blocks, fails when a request has had no answer for 15 seconds, and can be repeated after a crash at any
/// step. Calls that make or delete one image take turns, unless they come through the same store.
pub struct RbdStore {
    cluster: Arc<Cluster>,
}

/// The object that exists while an image is being made. Until then it may lack its parent, and look like a blank one.
fn unfinished(name: &ImageName) -> String {
    format!("larder_unfinished.{}", name.image)
}

/// An image that has ever been attached counts as finished, whatever mark is left.
fn is_unfinished(pool: &Arc<Pool>, name: &ImageName) -> Result<bool> {
    if pool.version(&unfinished(name)).doing("inspect", &what(name))?.is_none() {
        return Ok(false);
    }
    match find(pool, name) {
        Ok(Some((_, header))) => Ok(header.read()?.record.lease.is_empty()),
        Err(error @ OriginError::Rbd(RbdError::Unreachable { .. })) => Err(error),
        Ok(None) | Err(_) => Ok(true),
    }
}

fn seed_of(pool: &Pool, header: &Header) -> Result<Vec<u8>> {
    pool.attribute(&header.object, SEED).doing("inspect", &header.what())
}

fn what(name: &ImageName) -> String {
    format!("image {name}")
}

impl RbdStore {
    pub fn connect(access: &CephAccess) -> Result<Self> {
        Ok(Self { cluster: Cluster::connect(access, Patience::Brief)? })
    }

    /// Makes an image of zeroes, and returns its size. Like the other way to make one, it succeeds if Larder has made
    /// the image from the same source, with at least this size.
    pub fn create(&self, name: &ImageName, size: u64) -> Result<u64> {
        self.make(
            name,
            size,
            "1 blank",
            || Ok(()),
            |pool, ()| {
                let created = self.with_options(&name.image, &[], |image, options| {
                    // SAFETY: the pool, the name and the options are live.
                    unsafe { (self.cluster.api.rbd_create4)(pool.handle, image.as_ptr(), size, options) }
                });
                created.doing("create", &what(name))
            },
        )
    }

    /// Clones a snapshot, which may be in a pool that the user can only read, and need not be protected.
    pub fn create_from_snapshot(&self, name: &ImageName, source: &ImageName, snapshot: &str, size: u64) -> Result<u64> {
        let prepare = || match self.snapshot_info(source, snapshot)?.size {
            needed if size < needed => Err(OriginError::SmallerThanSource { size, needed }),
            _ => Pool::of(&self.cluster, source),
        };
        self.make(name, size, &format!("1 snapshot {source}@{snapshot}"), prepare, |pool, from| {
            let cloned = c_string(&source.image).and_then(|parent| {
                let (api, snapshot) = (self.cluster.api, c_string(snapshot)?);
                // SAFETY: the pools, the names and the options are live.
                self.with_options(&name.image, &[(ffi::RBD_IMAGE_OPTION_CLONE_FORMAT, 2)], |image, options| unsafe {
                    (api.rbd_clone3)(
                        from.handle,
                        parent.as_ptr(),
                        snapshot.as_ptr(),
                        pool.handle,
                        image.as_ptr(),
                        options,
                    )
                })
            });
            cloned.doing("clone", &format!("snapshot {source}@{snapshot}"))
        })
    }

    fn with_options(&self, image: &str, more: &[(i32, u64)], call: impl FnOnce(&CStr, Handle) -> i32) -> Answer<()> {
        let (api, image, mut options) = (self.cluster.api, c_string(image)?, ptr::null_mut());
        // SAFETY: the options are used only between their making and their end.
        unsafe {
            (api.rbd_image_options_create)(&mut options);
            let set = |&(option, value)| answer((api.rbd_image_options_set_uint64)(options, option, value)).map(drop);
            let mut settings = [(ffi::RBD_IMAGE_OPTION_FEATURES_SET, FEATURES)].iter().chain(more);
            let outcome = settings.try_for_each(set).and_then(|()| answer(call(&image, options)));
            (api.rbd_image_options_destroy)(options);
            outcome.map(drop)
        }
    }

    /// `seed` is a version and the source. Nothing is made unless `prepare` succeeds.
    fn make<T>(
        &self,
        name: &ImageName,
        size: u64,
        seed: &str,
        prepare: impl FnOnce() -> Result<T>,
        start: impl FnOnce(&Pool, T) -> Result<()>,
    ) -> Result<u64> {
        check_own_size(size)?;
        let (pool, mark, what) = (Pool::of(&self.cluster, name)?, &unfinished(name), &what(name));
        turn::alone(&pool, name, || {
            if is_unfinished(&pool, name)? {
                self.delete_alone(&pool, name)?;
            }
            if let Some((image, header)) = find(&pool, name)? {
                let found = image.info().doing("inspect", what)?.size;
                let is_same = seed_of(&pool, &header)? == seed.as_bytes();
                return if is_same && found >= size {
                    Ok(found)
                } else {
                    Err(OriginError::Exists { what: what.clone() })
                };
            }
            let source = prepare()?;
            pool.write(mark, seed).doing("create", what)?;
            let made = start(&pool, source).and_then(|()| {
                let image = Image::open(&pool, &name.image).doing("open", what)?;
                pool.swap_attribute(&Header::of(&image, name)?.object, SEED, b"", seed.as_bytes())
                    .doing("create", what)?;
                image.grow(size).doing("grow", what)
            });
            match &made {
                // Somebody else has made an image of this name just now, and it stays.
                Ok(_) | Err(OriginError::Rbd(RbdError::Failed { cause: Errno::EXIST, .. })) => {
                    pool.remove(mark).doing("create", what)?
                }
                Err(_) => drop(self.delete_alone(&pool, name)),
            }
            made
        })
    }

    pub fn size(&self, name: &ImageName) -> Result<u64> {
        let image = Image::inspect(&Pool::of(&self.cluster, name)?, &name.image, None);
        Ok(image.and_then(|image| image.info()).doing("inspect", &what(name))?.size)
    }

    /// Whether neither the image nor any of its parents holds an object. One that is unfinished or retired is not found.
    pub fn is_blank(&self, name: &ImageName) -> Result<bool> {
        let pool = Pool::of(&self.cluster, name)?;
        let found = if is_unfinished(&pool, name)? { None } else { find(&pool, name)? };
        let missing = || OriginError::NotFound { what: what(name) };
        let (image, header) = found.ok_or_else(missing)?;
        if seed_of(&pool, &header)? == RETIRED {
            return Err(missing());
        }
        let (chain, _) = layers::read(&image, &header, "", None)?;
        let mut layers = [&chain.image].into_iter().chain(chain.parents.iter().map(|(_, layer)| layer));
        Ok(layers.all(|layer| layer.held().next().is_none()))
    }

    fn open(&self, name: &ImageName) -> Result<(Image, Header)> {
        let image = Image::open(&Pool::of(&self.cluster, name)?, &name.image).doing("write to", &what(name))?;
        Header::of(&image, name).map(|header| (image, header))
    }

    /// Makes an image that is not attached at least `size` bytes long, and returns its size.
    pub fn grow(&self, name: &ImageName, size: u64) -> Result<u64> {
        check_own_size(size)?;
        let (image, header) = self.open(name)?;
        if image.info().doing("inspect", &header.what())?.size < size {
            header.check_free()?;
        }
        image.grow(size).doing("grow", &header.what())
    }

    /// Takes a snapshot of an image that is not attached. For one that is, see [`Origin`](crate::Origin::snapshot).
    pub fn snapshot(&self, name: &ImageName, snapshot: &str) -> Result<SnapshotInfo> {
        match self.snapshot_info(name, snapshot.parse::<Name>()?.as_str()) {
            Err(OriginError::NotFound { .. }) => {}
            outcome => return outcome,
        }
        let (image, header) = self.open(name)?;
        header.check_free()?;
        image.snapshot(snapshot).doing("take a snapshot of", &header.what())?;
        self.snapshot_info(name, snapshot)
    }

    pub fn snapshot_info(&self, name: &ImageName, snapshot: &str) -> Result<SnapshotInfo> {
        let found = Image::describe_snapshot(&Pool::of(&self.cluster, name)?, &name.image, check_snapshot(snapshot)?);
        let (created, size) = found.doing("inspect", &format!("snapshot {name}@{snapshot}"))?;
        Ok(SnapshotInfo { size, created, volume: name.to_string() })
    }

    /// Deletes a snapshot, if there is one. Its clones are not affected. If the image is attached, its engine must run.
    pub fn delete_snapshot(&self, name: &ImageName, snapshot: &str) -> Result<()> {
        let snapshot = check_snapshot(snapshot)?;
        let (image, header) = match self.open(name) {
            Err(OriginError::NotFound { .. }) => return Ok(()),
            opened => opened?,
        };
        header.check_owner_runs()?;
        image.delete_snapshot(snapshot).doing("delete", &format!("snapshot {name}@{snapshot}"))
    }

    /// Deletes an image that is not attached and has no snapshots, if there is one. Its clones are not affected.
    pub fn delete(&self, name: &ImageName) -> Result<()> {
        let pool = Pool::of(&self.cluster, name)?;
        turn::alone(&pool, name, || self.delete_alone(&pool, name))
    }

    /// Deletes an image that is not attached. One that has snapshots stays until a [`sweep`](Self::sweep) finds none.
    pub fn retire(&self, name: &ImageName) -> Result<()> {
        match self.delete(name) {
            Err(OriginError::Rbd(RbdError::HasSnapshots { .. })) => {}
            outcome => return outcome,
        }
        let pool = Pool::of(&self.cluster, name)?;
        if let Some((_, header)) = find(&pool, name)? {
            let seed = seed_of(&pool, &header)?;
            if !pool.swap_attribute(&header.object, SEED, &seed, RETIRED).doing("delete", &what(name))? {
                return Err(OriginError::Busy { what: what(name) });
            }
        }
        // The last snapshot may have gone before the mark was there.
        self.sweep(name)
    }

    /// Deletes an image if it has been retired and has no snapshot left.
    pub fn sweep(&self, name: &ImageName) -> Result<()> {
        let pool = Pool::of(&self.cluster, name)?;
        let is_retired = || match find(&pool, name)? {
            Some((_, header)) => seed_of(&pool, &header).map(|seed| seed == RETIRED),
            // A deletion that was cut short leaves the image in the trash, where the next one finds it.
            None => Ok(true),
        };
        if !is_retired()? {
            return Ok(());
        }
        match turn::alone(&pool, name, || if is_retired()? { self.delete_alone(&pool, name) } else { Ok(()) }) {
            Err(OriginError::Rbd(RbdError::HasSnapshots { .. })) => Ok(()),
            outcome => outcome,
        }
    }

    fn delete_alone(&self, pool: &Arc<Pool>, name: &ImageName) -> Result<()> {
        let what = &what(name);
        // Of an image that was never finished, only the maker can have had the lock, and not all may be readable.
        if !is_unfinished(pool, name)?
            && let Some((image, header)) = find(pool, name)?
        {
            header.check_free()?;
            // With its last clone goes a deleted snapshot, which takes the lock of the image that it is of.
            if let Some(parent) = image.parent().doing("inspect", what)?.filter(|parent| parent.is_deleted) {
                let its_pool = Pool::by_id(&self.cluster, parent.pool, &parent.namespace).doing("inspect", what)?;
                Header::new(&Arc::new(its_pool), parent.image, format!("{name}'s parent")).check_owner_runs()?;
            }
        }
        // SAFETY: the pool is live, and the string outlives the call.
        let remove =
            |image: std::ffi::CString| answer(unsafe { (self.cluster.api.rbd_remove)(pool.handle, image.as_ptr()) });
        match c_string(&name.image).and_then(remove) {
            Err(Errno::NOTEMPTY) => Err(RbdError::HasSnapshots { image: name.to_string() }.into()),
            outcome => unless(Errno::NOENT, outcome).and_then(|_| pool.remove(&unfinished(name))).doing("delete", what),
        }
    }

    /// The engine that has the image attached, or had it when it died.
    pub fn claimant(&self, name: &ImageName) -> Result<Option<Claimant>> {
        find(&Pool::of(&self.cluster, name)?, name)?.map_or(Ok(None), |(_, header)| header.claimant())
    }

    /// For an image whose owner is lost. That owner can write nothing from now on, and cannot take the image back.
    pub fn break_lock(&self, name: &ImageName) -> Result<()> {
        let found = find(&Pool::of(&self.cluster, name)?, name)?;
        found.ok_or_else(|| OriginError::NotFound { what: what(name) })?.1.break_lock()
    }
}

/// Others may have named a snapshot in any way, but to librbd no name at all means the image itself.
fn check_snapshot(snapshot: &str) -> Result<&str> {
    if snapshot.is_empty() { Err(OriginError::BadName { name: String::new() }) } else { Ok(snapshot) }
}

fn find(pool: &Arc<Pool>, name: &ImageName) -> Result<Option<(Image, Header)>> {
    let image = unless(Errno::NOENT, Image::inspect(pool, &name.image, None)).doing("inspect", &what(name))?;
    image.map(|image| Header::of(&image, name).map(|header| (image, header))).transpose()
}
