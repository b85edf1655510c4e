//! The head of a layer's file.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

use twox_hash::XxHash3_64;
use zerocopy::little_endian::{U32, U64, U128};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::layout::damaged;
use super::{BootId, DataId, ImageId, LayerId, VERSION};
use crate::error::{Context, OriginError, Result};

const MAGIC: [u8; 12] = *b"larder-layer";
const PAGE: usize = 4096;
/// Where the log begins. Before it are two copies of the header, a page each, so one can be torn or damaged.
pub const START: u64 = 2 * PAGE as u64;

#[derive(Clone, Copy, Debug)]
pub struct Header {
    pub id: LayerId,
    pub parent: Option<LayerId>,
    pub data: DataId,
    /// Drawn when the layer is frozen, and meaningless before.
    pub image: ImageId,
    /// The log up to here is durable, and so is the data that it points at.
    pub committed: u64,
    /// Where the log ended when the file was last written afresh.
    pub compacted: u64,
    /// The kernel that wrote the rest of the log. Only under it is the data for that part sure to be there.
    pub boot: BootId,
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Stored {
    magic: [u8; 12],
    version: U32,
    id: U128,
    parent: U128,
    data: U128,
    boot: U128,
    committed: U64,
    compacted: U64,
    image: U128,
    checksum: U64,
}

impl Stored {
    fn sum(&self) -> u64 {
        XxHash3_64::oneshot(&self.as_bytes()[..size_of::<Self>() - size_of::<U64>()])
    }
}

impl Header {
    pub fn new(parent: Option<LayerId>, data: DataId) -> Result<Self> {
        let (id, boot) = (LayerId::random()?, BootId::current()?);
        Ok(Self { id, parent, data, image: ImageId(0), committed: START, compacted: START, boot })
    }

    /// A layer without a committed change shows just what its parent does.
    pub fn is_empty(&self) -> bool {
        self.committed == START
    }

    pub(super) fn read(file: &File, path: &Path, id: LayerId) -> Result<Self> {
        let mut pages = [0; START as usize];
        match file.read_exact_at(&mut pages, 0) {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => return Err(damaged(path)),
            result => result.cannot("read", path)?,
        }
        let copies = || pages.chunks(PAGE).filter_map(|page| Some(Stored::read_from_prefix(page).ok()?.0));
        let intact = copies().filter(|copy| {
            copy.magic == MAGIC && copy.version == VERSION && copy.checksum == copy.sum() && copy.id == id.0
        });
        let Some(newest) = intact.filter(|copy| copy.committed >= START).max_by_key(|copy| copy.committed.get()) else {
            let version = copies().map(|copy| if copy.magic == MAGIC { copy.version.get() } else { 0 }).min();
            let newer = version.filter(|&version| version > VERSION);
            return Err(newer.map_or(damaged(path), |version| OriginError::NewerFormat { path: path.into(), version }));
        };
        // Copies that differ in this were torn apart by a power cut, which nothing uncommitted survives.
        let agreed = copies().all(|copy| copy.checksum != copy.sum() || copy.boot == newest.boot);
        Ok(Self {
            id,
            parent: (newest.parent != 0).then(|| LayerId(newest.parent.get())),
            data: DataId(newest.data.get()),
            image: ImageId(newest.image.get()),
            committed: newest.committed.get(),
            compacted: newest.compacted.get(),
            boot: BootId(if agreed { newest.boot.get() } else { 0 }),
        })
    }

    pub(super) fn write(&self, file: &File) -> io::Result<()> {
        let mut stored = Stored {
            magic: MAGIC,
            version: VERSION.into(),
            id: self.id.0.into(),
            parent: self.parent.map_or(0, |parent| parent.0).into(),
            data: self.data.0.into(),
            boot: self.boot.0.into(),
            committed: self.committed.into(),
            compacted: self.compacted.into(),
            image: self.image.0.into(),
            checksum: 0.into(),
        };
        stored.checksum = stored.sum().into();
        let mut pages = [0; START as usize];
        pages.chunks_mut(PAGE).for_each(|page| page[..size_of::<Stored>()].copy_from_slice(stored.as_bytes()));
        file.write_all_at(&pages, 0)
    }
}
