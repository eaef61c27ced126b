//! `WATCH`: noticing that keys have changed.

use std::collections::HashMap;
use std::hash::BuildHasher;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize, Ordering::Relaxed};

use hashbrown::HashTable;
use parking_lot::RwLock;

use crate::key::Db;
use crate::limits::WORKER_KEYS;
use crate::store::lazy_free::LazyFree;

const FILTER_LEN: usize = 4096;

/// Set when a connection's key changes. Its address tells the connections apart.
type Flag = Arc<AtomicBool>;

/// Who watches which key. A key is watched and checked under a lock on it, and touched within the
/// write that changes it. That orders the relaxed accesses here.
#[derive(Clone, Default)]
pub(crate) struct Watchers(Arc<Shared>);

struct Shared {
    watches: AtomicUsize,
    /// How many watched keys have each hash, so that writers of other keys take no lock.
    filter: [AtomicU32; FILTER_LEN],
    hasher: foldhash::fast::RandomState,
    keys: RwLock<HashTable<Watched>>,
}

struct Watched {
    db: Db,
    key: Box<[u8]>,
    flags: HashMap<usize, Flag>,
}

impl Default for Shared {
    fn default() -> Shared {
        let (watches, hasher, keys) = Default::default();
        Shared { watches, filter: [const { AtomicU32::new(0) }; FILTER_LEN], hasher, keys }
    }
}

impl Shared {
    #[inline]
    fn hash(&self, db: Db, key: &[u8]) -> (u64, &AtomicU32) {
        let hash = self.hasher.hash_one((db, key));
        (hash, &self.filter[(hash >> 32) as usize % FILTER_LEN])
    }
}

impl Watched {
    fn is(&self, db: Db, key: &[u8]) -> bool {
        self.db == db && *self.key == *key
    }

    fn touch(&self) {
        self.flags.values().for_each(|changed| changed.store(true, Relaxed));
    }
}

impl Watchers {
    #[inline]
    pub fn exist(&self) -> bool {
        self.0.watches.load(Relaxed) > 0
    }

    #[inline]
    pub fn touch(&self, db: Db, key: &[u8]) {
        if self.exist() {
            self.look_up_and_touch(db, key);
        }
    }

    #[inline(never)]
    fn look_up_and_touch(&self, db: Db, key: &[u8]) {
        let (hash, count) = self.0.hash(db, key);
        if count.load(Relaxed) > 0 {
            let keys = self.0.keys.read();
            keys.find(hash, |watched| watched.is(db, key)).into_iter().for_each(Watched::touch);
        }
    }

    /// Touches the watched keys of a database that `has_changed` picks.
    pub fn touch_those(&self, db: Db, has_changed: impl Fn(&[u8]) -> bool) {
        let keys = self.0.keys.read();
        let changed = keys.iter().filter(|watched| watched.db == db && has_changed(&watched.key));
        changed.for_each(Watched::touch);
    }

    pub fn new_watch(&self, lazy_free: &LazyFree) -> Watch {
        self.0.watches.fetch_add(1, Relaxed);
        let (keys, changed) = Default::default();
        let (watchers, lazy_free) = (self.clone(), Some(lazy_free.clone()));
        Watch { watchers, lazy_free, keys, bytes: 0, changed, first_expiry: None }
    }
}

/// One connection's watched keys.
pub struct Watch {
    watchers: Watchers,
    /// Where a large watch is taken apart, unless it is there already.
    lazy_free: Option<LazyFree>,
    keys: Vec<(Db, Box<[u8]>)>,
    bytes: usize,
    changed: Flag,
    /// Expiring counts as a change, whether or not the key has been removed yet.
    first_expiry: Option<u64>,
}

impl Watch {
    /// Watches a locked, encoded key that now has this expiry time.
    pub(crate) fn add(&mut self, db: Db, key: &[u8], expires: Option<u64>) {
        let shared = &*self.watchers.0;
        let ((hash, count), mut keys) = (shared.hash(db, key), shared.keys.write());
        let rehash = |watched: &Watched| shared.hash(watched.db, &watched.key).0;
        let watched =
            keys.entry(hash, |watched| watched.is(db, key), rehash).or_insert_with(|| {
                count.fetch_add(1, Relaxed);
                Watched { db, key: key.into(), flags: HashMap::new() }
            });
        let flags = &mut watched.into_mut().flags;
        if flags.insert(Arc::as_ptr(&self.changed).addr(), Arc::clone(&self.changed)).is_none() {
            self.keys.push((db, key.into()));
            self.first_expiry = self.first_expiry.into_iter().chain(expires).min();
            self.bytes += Watch::cost(key);
        }
    }

    /// Roughly the memory that watching a key takes.
    pub fn cost(key: &[u8]) -> usize {
        2 * key.len() + 128
    }

    pub fn keys(&self) -> impl ExactSizeIterator<Item = (Db, &[u8])> {
        self.keys.iter().map(|(db, key)| (*db, &**key))
    }

    /// Roughly the memory this watch takes.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Whether any key has changed or expired. The caller has locked them all.
    pub fn is_broken(&self, now: u64) -> bool {
        self.changed.load(Relaxed) || self.first_expiry.is_some_and(|time| time < now)
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        if let Some(lazy_free) = self.lazy_free.take().filter(|_| self.keys.len() > WORKER_KEYS) {
            lazy_free.free(std::mem::replace(self, self.watchers.new_watch(&lazy_free)));
        }
        let shared = &*self.watchers.0;
        for (db, key) in self.keys() {
            let ((hash, count), mut keys) = (shared.hash(db, key), shared.keys.write());
            let Ok(mut entry) = keys.find_entry(hash, |watched| watched.is(db, key)) else {
                continue;
            };
            entry.get_mut().flags.remove(&Arc::as_ptr(&self.changed).addr());
            if entry.get().flags.is_empty() {
                entry.remove();
                count.fetch_sub(1, Relaxed);
            }
        }
        if shared.watches.fetch_sub(1, Relaxed) == 1 {
            let rehash = |watched: &Watched| shared.hash(watched.db, &watched.key).0;
            shared.keys.write().shrink_to(64, rehash);
        }
    }
}
