//! Reading a parent with credentials of its own.
//!
//! This reads the snapshot's objects, and not the snapshot as an image. After a flatten the snapshot can be deleted at
//! any moment, and librbd would then return zeroes for it, where RADOS says that the object is gone.

use larder_io::{Buf, BufMut};

use super::error::Answer;
use super::ffi::c_string;
use super::flight::{Flights, Library};
use super::image::Image;
use super::layers::Layer;
use super::pool::Pool;

/// Where a snapshot's data is.
pub struct ParentObjects {
    pool: Pool,
    prefix: String,
    pub object_size: u64,
}

impl ParentObjects {
    /// `None` for a snapshot that is striped over its objects.
    pub fn of(image: &Image, layer: &Layer, snapshot: u64) -> Answer<Option<Self>> {
        if layer.stripe_count != 1 {
            return Ok(None);
        }
        let (data_pool, prefix) = image.data_objects()?;
        let mut pool = Pool::by_id(&image.pool.cluster, data_pool, &image.pool.namespace)?;
        pool.read_at(snapshot);
        Ok(Some(Self { pool, prefix, object_size: layer.object_size }))
    }

    /// Reads a range within one object. It fails if the snapshot does not have that object itself.
    pub fn read<'a>(
        &self,
        flights: &'a Flights,
        offset: u64,
        len: usize,
    ) -> Answer<impl Future<Output = Answer<Buf>> + use<'a>> {
        let object = c_string(&format!("{}.{:016x}", self.prefix, offset / self.object_size))?;
        let (api, pool, within) = (self.pool.cluster.api, self.pool.handle, offset % self.object_size);
        let mut buffer = BufMut::new(len);
        let (place, buffer) = (buffer.as_mut_ptr().cast(), buffer.freeze());
        // SAFETY: the pool is live and the name is copied. The buffer is kept, and is not looked at, until the end.
        let read = flights.submit((api, Library::Rados), Some(buffer.clone()), move |completion| unsafe {
            (api.rados_aio_read)(pool, object.as_ptr(), completion, place, len, within)
        });
        Ok(async move {
            let got = read.await?;
            if got >= len {
                return Ok(buffer);
            }
            // An object ends with the last byte that was written to it.
            let mut padded = BufMut::zeroed(len);
            padded[..got].copy_from_slice(&buffer[..got]);
            Ok(padded.freeze())
        })
    }
}
