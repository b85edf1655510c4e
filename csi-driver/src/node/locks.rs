//! One operation at a time on each volume, and any number on different ones.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::time::Duration;

use tokio::sync::{Mutex as Turn, OwnedMutexGuard};

use crate::error::{Error, Result};
use crate::id::Id;

/// Long enough to sit out a snapshot, and short enough that callers don't pile up behind a long fsck.
const PATIENCE: Duration = Duration::from_secs(20);

pub type Held = OwnedMutexGuard<()>;

#[derive(Default)]
pub struct Locks(Mutex<HashMap<Id, Weak<Turn<()>>>>);

impl Locks {
    pub async fn hold(&self, id: &Id) -> Result<Held> {
        tokio::time::timeout(PATIENCE, self.turn(id).lock_owned()).await.map_err(|_| Error::Busy(id.clone()))
    }

    pub fn hold_if_free(&self, id: &Id) -> Option<Held> {
        self.turn(id).try_lock_owned().ok()
    }

    fn turn(&self, id: &Id) -> Arc<Turn<()>> {
        let mut turns = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        turns.retain(|_, turn| turn.strong_count() > 0);
        turns.get(id).and_then(Weak::upgrade).unwrap_or_else(|| {
            let turn = Arc::default();
            turns.insert(id.clone(), Arc::downgrade(&turn));
            turn
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_held_volume_keeps_out_only_itself_and_leaves_nothing_behind() {
        let (locks, [a, b]) = (Locks::default(), ["a", "b"].map(|id| Id::parse(id).unwrap()));
        let held = locks.hold_if_free(&a).unwrap();
        assert!(locks.hold_if_free(&a).is_none() && locks.hold_if_free(&b).is_some());
        drop(held);
        assert!(locks.hold_if_free(&a).is_some());
        assert_eq!(locks.0.lock().unwrap().len(), 1);
    }
}
