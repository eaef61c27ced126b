//! `WATCH`: noticing that keys have changed.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use parking_lot::RwLock;

use super::Keyspace;

type Flag = Arc<AtomicBool>;

/// Who watches which key. A key is watched, touched and checked only while it is locked, and that
/// lock orders the relaxed accesses here.
#[derive(Default)]
pub(super) struct Watchers {
    watches: AtomicUsize,
    by_key: RwLock<HashMap<Box<[u8]>, Vec<Flag>>>,
}

impl Watchers {
    #[inline]
    pub fn touch(&self, key: &[u8]) {
        if self.watches.load(Relaxed) > 0
            && let Some(flags) = self.by_key.read().get(key)
        {
            flags.iter().for_each(|changed| changed.store(true, Relaxed));
        }
    }
}

/// One connection's watched keys.
pub struct Watch {
    space: Arc<Keyspace>,
    keys: HashSet<Box<[u8]>>,
    bytes: usize,
    changed: Flag,
    /// Expiring counts as a change, whether or not the key has been removed yet.
    first_deadline: Option<u64>,
}

impl Watch {
    pub fn new(space: &Arc<Keyspace>) -> Watch {
        space.gate.start_requiring_locks();
        space.watchers.watches.fetch_add(1, Relaxed);
        let (keys, changed) = Default::default();
        Watch { space: Arc::clone(space), keys, bytes: 0, changed, first_deadline: None }
    }

    /// Watches a locked, encoded key that now has this deadline.
    pub fn add(&mut self, key: &[u8], deadline: Option<u64>) {
        if self.keys.insert(key.into()) {
            let mut by_key = self.space.watchers.by_key.write();
            by_key.entry(key.into()).or_default().push(Arc::clone(&self.changed));
            self.first_deadline = self.first_deadline.into_iter().chain(deadline).min();
            self.bytes += Watch::cost(key);
        }
    }

    /// Roughly the memory that watching a key takes.
    pub fn cost(key: &[u8]) -> usize {
        2 * key.len() + 128
    }

    pub fn keys(&self) -> impl ExactSizeIterator<Item = &[u8]> {
        self.keys.iter().map(|key| &**key)
    }

    /// Roughly the memory this watch takes.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Whether any key has changed. The caller has locked them all.
    pub fn is_broken(&self, now: u64) -> bool {
        self.changed.load(Relaxed) || self.first_deadline.is_some_and(|deadline| now > deadline)
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        let watchers = &self.space.watchers;
        for key in &self.keys {
            let mut by_key = watchers.by_key.write();
            let Some(flags) = by_key.get_mut(key) else { continue };
            flags.retain(|flag| !Arc::ptr_eq(flag, &self.changed));
            if flags.is_empty() {
                by_key.remove(key);
            }
        }
        if watchers.watches.fetch_sub(1, Relaxed) == 1 {
            watchers.by_key.write().shrink_to(64);
        }
        self.space.gate.stop_requiring_locks();
    }
}
