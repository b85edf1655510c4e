//! A bound on the memory that requests in flight hold.

use std::cell::Cell;
use std::rc::Rc;

use super::Event;

const DEFAULT_SHARE: usize = 8 << 20;
/// What a budget may always have, so that volumes with hung origins cannot stop their neighbours.
const GUARANTEED: usize = 128 << 10;

/// What a budget that is set apart may have.
const APART: usize = 2 << 20;

#[derive(Default)]
struct Share {
    used: Cell<usize>,
    freed: Event,
}

thread_local! {
    static SHARE_SIZE: Cell<usize> = const { Cell::new(DEFAULT_SHARE) };
    static SHARE: Rc<Share> = Rc::default();
}

struct Account {
    used: Cell<usize>,
    is_apart: Cell<bool>,
    share: Rc<Share>,
}

/// One user's part of the thread's share of buffer memory. Clones draw on the same part.
#[derive(Clone)]
pub struct Budget(Rc<Account>);

/// Admitted bytes, given back on drop.
#[must_use]
pub struct Permit {
    account: Rc<Account>,
    bytes: usize,
    /// The part of them that counts against the thread's share.
    shared: usize,
}

impl Default for Budget {
    fn default() -> Self {
        Self(Rc::new(Account { used: Cell::new(0), is_apart: Cell::new(false), share: SHARE.with(Rc::clone) }))
    }
}

impl Budget {
    /// Sets how many bytes this thread's budgets admit together, and how many its buffer pool keeps.
    pub fn set_thread_share(bytes: usize) {
        SHARE_SIZE.set(bytes);
    }

    pub(crate) fn thread_share() -> usize {
        SHARE_SIZE.get()
    }

    /// Gives the budget a small allowance of its own, for requests that are made to wait and must delay no other user.
    pub fn set_apart(&self, is_apart: bool) {
        self.0.is_apart.set(is_apart);
        self.0.share.freed.notify();
    }

    /// A request of any size is admitted when the budget has no other.
    fn has_room(&self, bytes: usize) -> bool {
        let (own, all, share) = (self.0.used.get(), self.0.share.used.get(), Self::thread_share());
        if self.0.is_apart.get() {
            return own == 0 || own + bytes <= APART;
        }
        own == 0 || own + bytes <= GUARANTEED || (own + bytes <= share / 4 * 3 && all + bytes <= share)
    }

    fn grant(&self, bytes: usize) -> Permit {
        self.0.used.update(|used| used + bytes);
        let shared = if self.0.is_apart.get() { 0 } else { bytes };
        self.0.share.used.update(|used| used + shared);
        Permit { account: self.0.clone(), bytes, shared }
    }

    pub fn try_admit(&self, bytes: usize) -> Option<Permit> {
        self.has_room(bytes).then(|| self.grant(bytes))
    }

    pub async fn admit(&self, bytes: usize) -> Permit {
        self.0.share.freed.wait_until(|| self.has_room(bytes)).await;
        self.grant(bytes)
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.account.used.update(|used| used - self.bytes);
        self.account.share.used.update(|used| used - self.shared);
        self.account.share.freed.notify();
    }
}
