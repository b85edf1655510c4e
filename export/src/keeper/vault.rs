//! What the keeper holds, who else has it, and so whether the keeper may go.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::wire::{self, Action, Reply, Request};
use super::{Keeper, POOL_MEMORY};

/// How long a transient keeper waits for the engine that started it.
const FIRST_VISIT: Duration = Duration::from_secs(10);
/// How long a transient keeper holds a cache's memory for an engine that may never come back.
const MEMORY_GRACE: Duration = Duration::from_secs(30);
/// The same for a lasting one. It is twice the longest wait of a kubelet before it restarts a container.
const LONG_MEMORY_GRACE: Duration = Duration::from_secs(600);

/// One connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Visitor(u64);

struct Held {
    fd: Arc<OwnedFd>,
    /// The visitors that have a copy.
    sharers: BTreeSet<Visitor>,
    last_shared: Instant,
}

#[derive(Default)]
pub struct Vault {
    /// By namespace and name.
    held: BTreeMap<(String, String), Held>,
    visitors: BTreeSet<Visitor>,
    /// Those who were told that they may end.
    leaving: BTreeSet<Visitor>,
    admitted: u64,
    last_left: Option<Instant>,
    stopping: bool,
}

impl Vault {
    pub fn admit(&mut self) -> Visitor {
        self.admitted += 1;
        self.visitors.insert(Visitor(self.admitted));
        Visitor(self.admitted)
    }

    pub fn part(&mut self, visitor: Visitor, now: Instant) {
        self.visitors.remove(&visitor);
        self.leaving.remove(&visitor);
        self.last_left = Some(now);
        for held in self.held.values_mut() {
            if held.sharers.remove(&visitor) {
                held.last_shared = now;
            }
        }
    }

    /// The action is parsed last, so that a newer engine is told about the version whatever it asks for.
    pub fn answer(
        &mut self,
        visitor: Visitor,
        request: Request<serde_json::Value>,
        fd: Option<OwnedFd>,
    ) -> (Reply, Option<Arc<OwnedFd>>) {
        let Request { version, namespace, action } = request;
        if version != wire::VERSION {
            let reason = format!("it speaks version {} of the protocol, not {version}; upgrade it", wire::VERSION);
            return (Reply::Refused(reason), None);
        }
        match (serde_json::from_value(action), fd) {
            (Ok(Action::Deposit(name)), Some(fd)) => {
                let held = Held { fd: Arc::new(fd), sharers: [visitor].into(), last_shared: Instant::now() };
                self.held.insert((namespace, name), held);
            }
            (Ok(Action::Fetch(name)), _) => {
                if let Some(held) = self.held.get_mut(&(namespace, name)) {
                    held.sharers.insert(visitor);
                    return (Reply::Done, Some(held.fd.clone()));
                }
            }
            (Ok(Action::Release(name)), _) => _ = self.held.remove(&(namespace, name)),
            (Ok(Action::Next(after)), _) => {
                return (self.next(namespace, after).map_or(Reply::Done, Reply::Name), None);
            }
            (Ok(Action::Leave), _) if self.stopping => return (Reply::Refused("it is stopping".into()), None),
            (Ok(Action::Leave), _) => _ = self.leaving.insert(visitor),
            (Ok(Action::Deposit(_)), None) => return (Reply::Refused("a deposit had no descriptor".into()), None),
            (Err(_), _) => return (Reply::Refused("the action is unknown".into()), None),
        }
        (Reply::Done, None)
    }

    fn next(&self, namespace: String, after: Option<String>) -> Option<String> {
        let from = match after {
            Some(name) => Bound::Excluded((namespace.clone(), name)),
            None => Bound::Included((namespace.clone(), String::new())),
        };
        let ((owner, name), _) = self.held.range((from, Bound::Unbounded)).next()?;
        (*owner == namespace).then(|| name.clone())
    }

    /// Lets no more visitors leave, and gives a namespace that would lose something if the keeper ended now.
    pub fn stop(&mut self) -> Option<String> {
        self.stopping = true;
        let mut needed = self.held.iter().filter(|((_, name), _)| name != POOL_MEMORY);
        needed.find(|(_, held)| held.sharers.is_subset(&self.leaving)).map(|((namespace, _), _)| namespace.clone())
    }

    /// Frees the cache of each engine that died with no volume, and has not been back.
    pub fn drop_abandoned_memory(&mut self, now: Instant) {
        let in_use = |((namespace, name), held): (&(String, String), &Held)| {
            let recent = now.saturating_duration_since(held.last_shared) < LONG_MEMORY_GRACE;
            (name != POOL_MEMORY || !held.sharers.is_empty() || recent).then(|| namespace.clone())
        };
        let living: BTreeSet<String> = self.held.iter().filter_map(in_use).collect();
        self.held.retain(|(namespace, _), _| living.contains(namespace));
    }

    pub fn is_needless(&self, started: Instant, now: Instant) -> bool {
        // Only a file in memory has seals to ask about.
        let is_cache = |name: &str, fd| !name.starts_with(Keeper::DIRTY) && rustix::fs::fcntl_get_seals(fd).is_ok();
        let only_cache = || self.held.iter().all(|((_, name), held)| is_cache(name, &held.fd));
        match self.last_left {
            _ if !self.visitors.is_empty() => false,
            None => now - started >= FIRST_VISIT,
            Some(left) => self.held.is_empty() || (now - left >= MEMORY_GRACE && only_cache()),
        }
    }
}

#[cfg(test)]
mod tests {
    use rustix::fs::{MemfdFlags, memfd_create};

    use super::*;

    /// Says whether the request was granted.
    fn ask(vault: &mut Vault, visitor: Visitor, namespace: &str, action: Action) -> bool {
        let fd = match &action {
            Action::Deposit(name) if name == "device" => Some(std::fs::File::open("/dev/null").unwrap().into()),
            Action::Deposit(_) => Some(memfd_create("memory", MemfdFlags::CLOEXEC).unwrap()),
            _ => None,
        };
        let action = serde_json::to_value(action).unwrap();
        let request = Request { version: wire::VERSION, namespace: namespace.into(), action };
        !matches!(vault.answer(visitor, request, fd).0, Reply::Refused(_))
    }

    fn engine(vault: &mut Vault, namespace: &str, names: &[&str]) -> Visitor {
        let visitor = vault.admit();
        assert!(names.iter().all(|&name| ask(vault, visitor, namespace, Action::Deposit(name.into()))));
        visitor
    }

    #[test]
    fn a_cache_is_held_for_a_while_and_a_device_or_dirty_data_forever() {
        let is_needless = |names: &[&str], after: Duration| {
            let (mut vault, start) = (Vault::default(), Instant::now());
            let visitor = engine(&mut vault, "", names);
            vault.part(visitor, start);
            vault.is_needless(start, start + after)
        };
        assert!(is_needless(&[], Duration::ZERO));
        assert!(!is_needless(&[POOL_MEMORY], MEMORY_GRACE / 2) && is_needless(&[POOL_MEMORY], MEMORY_GRACE));
        assert!(!is_needless(&["device"], MEMORY_GRACE * 1000) && !is_needless(&["dirty-log"], MEMORY_GRACE * 1000));
    }

    #[test]
    fn a_new_keeper_waits_for_its_engine_but_not_forever() {
        let (mut vault, start) = (Vault::default(), Instant::now());
        assert!(!vault.is_needless(start, start) && vault.is_needless(start, start + FIRST_VISIT));
        vault.admit();
        assert!(!vault.is_needless(start, start + FIRST_VISIT));
    }

    #[test]
    fn a_keeper_that_is_first_to_stop_goes_and_its_engine_stays() {
        let mut vault = Vault::default();
        let visitor = engine(&mut vault, "fast", &["device"]);
        assert_eq!(vault.stop(), None);
        assert!(!ask(&mut vault, visitor, "fast", Action::Leave));
        assert_eq!(vault.stop(), None);
    }

    #[test]
    fn a_keeper_that_let_its_engine_go_stays_until_the_next_has_all_but_the_cache() {
        let mut vault = Vault::default();
        let old = engine(&mut vault, "fast", &["device", "dirty", POOL_MEMORY]);
        engine(&mut vault, "other", &["device"]);
        assert!(ask(&mut vault, old, "fast", Action::Leave));
        assert_eq!(vault.stop().as_deref(), Some("fast"));
        vault.part(old, Instant::now());
        let new = vault.admit();
        for name in ["device", "dirty"] {
            assert_eq!(vault.stop().as_deref(), Some("fast"));
            ask(&mut vault, new, "fast", Action::Fetch(name.into()));
        }
        assert_eq!(vault.stop(), None);
    }

    #[test]
    fn a_cache_is_dropped_only_when_its_engine_is_long_gone_and_left_no_volume() {
        let (mut vault, start) = (Vault::default(), Instant::now());
        engine(&mut vault, "idle", &[POOL_MEMORY]);
        for (namespace, names) in [("gone", &[POOL_MEMORY][..]), ("paused", &[POOL_MEMORY, "device"])] {
            let visitor = engine(&mut vault, namespace, names);
            vault.part(visitor, start);
        }
        vault.drop_abandoned_memory(start + LONG_MEMORY_GRACE / 2);
        assert_eq!(vault.held.len(), 4);
        vault.drop_abandoned_memory(start + LONG_MEMORY_GRACE * 2);
        assert_eq!(vault.held.keys().map(|key| key.0.as_str()).collect::<Vec<_>>(), ["idle", "paused", "paused"]);
    }
}
