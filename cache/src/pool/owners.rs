//! The volumes and parents that a pool has lines of.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU32, Ordering};

use larder_io::MAX_PARENT_ID;
use zerocopy::{FromBytes, Immutable, IntoBytes, transmute};

use crate::eviction::Kind;
use crate::geometry::{Level, OwnerId, Tiers};
use crate::table::{OWNER_WORDS, OWNERS, Table};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Name {
    pub is_parent: bool,
    pub text: String,
}

/// An entry of the table. It needs no checksum: the name keys the owner's checksums, so a wrong one finds no data.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Stored {
    /// 0 if unused, or one of the constants.
    kind: u32,
    len: u32,
    text: [u8; MAX_PARENT_ID],
}

const PRIVATE: u32 = 1;
const PARENT: u32 = 2;

impl Name {
    /// `None` if the name is too long to store.
    fn encode(&self) -> Option<[u32; OWNER_WORDS]> {
        let mut text = [0; MAX_PARENT_ID];
        text.get_mut(..self.text.len())?.copy_from_slice(self.text.as_bytes());
        Some(transmute!(Stored {
            kind: if self.is_parent { PARENT } else { PRIVATE },
            len: self.text.len() as u32,
            text
        }))
    }

    fn decode(words: [u32; OWNER_WORDS]) -> Option<Self> {
        let Stored { kind, len, text } = transmute!(words);
        let text = str::from_utf8(text.get(..len as usize)?).ok()?;
        [PRIVATE, PARENT].contains(&kind).then(|| Self { is_parent: kind == PARENT, text: text.to_owned() })
    }
}

/// How many lines each owner has in each tier, and how many of all are pinned.
pub(crate) struct Census {
    owners: Vec<Tiers<AtomicU32>>,
    pinned: Tiers<AtomicU32>,
}

impl Census {
    pub fn new() -> Self {
        Self { owners: (0..OWNERS).map(|_| Tiers::default()).collect(), pinned: Tiers::default() }
    }

    pub fn count(&self, owner: OwnerId, level: Level, kind: Kind, change: i32) {
        self.owners[owner.index()][level].fetch_add(change as u32, Ordering::Relaxed);
        if kind == Kind::Pinned {
            self.pinned[level].fetch_add(change as u32, Ordering::Relaxed);
        }
    }

    pub fn pinned(&self, level: Level) -> usize {
        self.pinned[level].load(Ordering::Relaxed) as usize
    }

    pub fn lines(&self, owner: OwnerId) -> Tiers<u64> {
        Tiers::from_fn(|level| self.owners[owner.index()][level].load(Ordering::Relaxed).into())
    }

    pub fn total(&self, owner: OwnerId) -> u64 {
        self.lines(owner).0.iter().sum()
    }
}

#[derive(Clone, Default)]
struct Entry {
    /// `None` once forgotten. The entry is free when its last user has gone, and its lines with it.
    name: Option<Name>,
    users: u32,
}

/// Locked when a volume is opened or closed, and never for a request.
pub(crate) struct Owners {
    entries: Vec<Entry>,
    by_name: HashMap<Name, OwnerId>,
}

impl Owners {
    /// Takes over the owners in the table that `keep` accepts, and erases the rest.
    pub fn load(table: &Table, keep: impl Fn(&Name) -> bool) -> Self {
        let mut owners = Self { entries: vec![Entry::default(); OWNERS], by_name: HashMap::new() };
        for index in 0..OWNERS {
            let stored = table.owner(index);
            match Name::decode(stored).filter(|name| keep(name) && !owners.by_name.contains_key(name)) {
                Some(name) => drop(owners.enter(index, name)),
                None if stored[0] != 0 => table.set_owner(index, [0; OWNER_WORDS]),
                None => {}
            }
        }
        owners
    }

    fn enter(&mut self, index: usize, name: Name) -> OwnerId {
        let id = OwnerId::new(index, name.is_parent);
        self.entries[index].name = Some(name.clone());
        self.by_name.insert(name, id);
        id
    }

    pub fn knows(&self, id: OwnerId) -> bool {
        self.entries
            .get(id.index())
            .and_then(|entry| entry.name.as_ref())
            .is_some_and(|name| name.is_parent == id.is_parent())
    }

    pub fn find(&self, name: &Name) -> Option<OwnerId> {
        self.by_name.get(name).copied()
    }

    pub fn all(&self) -> impl Iterator<Item = (&Name, OwnerId)> {
        self.by_name.iter().map(|(name, id)| (name, *id))
    }

    /// How many have volumes open.
    pub fn in_use(&self) -> usize {
        self.by_name.values().filter(|&&id| self.users(id) > 0).count()
    }

    pub fn users(&self, id: OwnerId) -> u32 {
        self.entries[id.index()].users
    }

    /// `None` if the table is full or the name too long.
    pub fn add(&mut self, table: &Table, name: &Name) -> Option<OwnerId> {
        let index = self.entries.iter().position(|entry| entry.name.is_none() && entry.users == 0)?;
        table.set_owner(index, name.encode()?);
        let id = self.enter(index, name.clone());
        table.unflushed(id).store(0, Ordering::Release);
        Some(id)
    }

    pub fn acquire(&mut self, id: OwnerId) {
        self.entries[id.index()].users += 1;
    }

    /// Returns whether the owner's lines must now be dropped.
    pub fn release(&mut self, id: OwnerId) -> bool {
        let entry = &mut self.entries[id.index()];
        entry.users -= 1;
        entry.users == 0 && entry.name.is_none()
    }

    /// Returns whether the owner's lines must now be dropped. If the process dies first, the next one drops them.
    pub fn forget(&mut self, table: &Table, id: OwnerId) -> bool {
        table.set_owner(id.index(), [0; OWNER_WORDS]);
        let entry = &mut self.entries[id.index()];
        if let Some(name) = entry.name.take() {
            self.by_name.remove(&name);
        }
        entry.users == 0
    }
}
