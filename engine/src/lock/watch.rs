//! `WATCH`: noticing that keys have changed.
//!
//! The watched keys are in shards by their hashes, so that clients on different keys write nothing in
//! common. A key is watched and checked under a lock on it, and touched within the write that changes
//! it. That orders the relaxed accesses here.

use std::hash::BuildHasher;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use hashbrown::HashTable;
use parking_lot::Mutex;
use smallvec::SmallVec;

use crate::key::Db;
use crate::limits::WORKER_KEYS;
use crate::store::lazy_free::LazyFree;

const SHARDS: usize = 1024;

/// Set when a connection's key changes. Its address tells the connections apart.
type Flag = Arc<AtomicBool>;

/// Who watches which key.
#[derive(Default)]
pub(crate) struct Watchers {
    hasher: foldhash::fast::RandomState,
    /// Made at the first `WATCH`. Until then a write need not even hash its key.
    shards: OnceLock<Box<[Arc<WatchShard>]>>,
}

#[derive(Default)]
struct WatchShard {
    /// Whether `keys` has any, so that writers of other keys take no lock.
    is_used: AtomicBool,
    keys: Mutex<HashTable<Watched>>,
}

struct Watched {
    hash: u64,
    db: Db,
    key: Box<[u8]>,
    /// The flags that the key's next change sets. That takes them out, so later changes cost nothing.
    flags: HashTable<Flag>,
}

/// One connection's watched keys.
#[derive(Default)]
pub struct Watch {
    keys: SmallVec<[WatchedKey; 1]>,
    bytes: usize,
    changed: Flag,
    /// Expiring counts as a change, whether or not the key has been removed yet.
    first_expiry: Option<u64>,
    /// Where it is taken apart, if it is large.
    lazy_free: Option<LazyFree>,
}

struct WatchedKey {
    shard: Arc<WatchShard>,
    hash: u64,
    db: Db,
    key: Box<[u8]>,
}

impl Watchers {
    /// False if no key is watched. True may be out of date.
    #[inline]
    pub fn exist(&self) -> bool {
        self.shards.get().is_some()
    }

    #[inline]
    pub fn touch(&self, db: Db, key: &[u8]) {
        if let Some(shards) = self.shards.get() {
            self.look_up_and_touch(shards, db, key);
        }
    }

    #[inline(never)]
    fn look_up_and_touch(&self, shards: &[Arc<WatchShard>], db: Db, key: &[u8]) {
        let (hash, shard) = self.locate(shards, db, key);
        if shard.is_used.load(Relaxed) {
            shard.change(|keys| {
                if let Ok(entry) = keys.find_entry(hash, |watched| watched.is(db, key)) {
                    entry.remove().0.touch();
                }
            });
        }
    }

    /// Touches the watched keys of a database that `has_changed` picks.
    pub fn touch_those(&self, db: Db, has_changed: impl Fn(&[u8]) -> bool) {
        let shards = self.shards.get().into_iter().flatten();
        for shard in shards.filter(|shard| shard.is_used.load(Relaxed)) {
            shard.change(|keys| {
                for watched in keys.extract_if(|one| one.db == db && has_changed(&one.key)) {
                    watched.touch();
                }
            });
        }
    }

    /// Adds a locked, encoded key to a watch. The key now has this expiry time.
    pub fn add(&self, watch: &mut Watch, db: Db, key: &[u8], expires: Option<u64>) {
        let shards = self.shards.get_or_init(|| (0..SHARDS).map(|_| Arc::default()).collect());
        let ((hash, shard), flag) = (self.locate(shards, db, key), &watch.changed);
        let is_new = shard.change(|keys| {
            let entry = keys.entry(hash, |watched| watched.is(db, key), |watched| watched.hash);
            let new = || Watched { hash, db, key: key.into(), flags: HashTable::new() };
            let flags = &mut entry.or_insert_with(new).into_mut().flags;
            let is_new = flags.find(hash_of(flag), |other| Arc::ptr_eq(other, flag)).is_none();
            if is_new {
                flags.insert_unique(hash_of(flag), Arc::clone(flag), hash_of);
            }
            is_new
        });
        if is_new {
            watch.keys.push(WatchedKey { shard: Arc::clone(shard), hash, db, key: key.into() });
            watch.first_expiry = watch.first_expiry.into_iter().chain(expires).min();
            watch.bytes += Watch::cost(key);
        }
    }

    #[inline]
    fn locate<'s>(
        &self,
        shards: &'s [Arc<WatchShard>],
        db: Db,
        key: &[u8],
    ) -> (u64, &'s Arc<WatchShard>) {
        let hash = self.hasher.hash_one((db, key));
        (hash, &shards[(hash >> 32) as usize % SHARDS])
    }
}

fn hash_of(flag: &Flag) -> u64 {
    foldhash::fast::FixedState::default().hash_one(Arc::as_ptr(flag))
}

impl WatchShard {
    fn change<T>(&self, change: impl FnOnce(&mut HashTable<Watched>) -> T) -> T {
        const WORTH_KEEPING: usize = 4;
        let mut keys = self.keys.lock();
        let result = change(&mut keys);
        if keys.is_empty() && keys.capacity() > WORTH_KEEPING {
            *keys = HashTable::new();
        }
        self.is_used.store(!keys.is_empty(), Relaxed);
        result
    }
}

impl Watched {
    fn is(&self, db: Db, key: &[u8]) -> bool {
        self.db == db && *self.key == *key
    }

    fn touch(self) {
        for changed in self.flags {
            changed.store(true, Relaxed);
        }
    }
}

impl Watch {
    /// Roughly the memory that watching a key takes.
    pub fn cost(key: &[u8]) -> usize {
        2 * key.len() + 128
    }

    pub fn keys(&self) -> impl ExactSizeIterator<Item = (Db, &[u8])> {
        self.keys.iter().map(|watched| (watched.db, &watched.key[..]))
    }

    /// Roughly the memory this watch takes.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Whether any key has changed or expired. The caller has locked them all.
    pub fn is_broken(&self, now: impl FnOnce() -> u64) -> bool {
        self.changed.load(Relaxed) || self.first_expiry.is_some_and(|time| time < now())
    }

    /// Has a large watch taken apart in the background when it is dropped.
    pub(crate) fn free_lazily_if_large(&mut self, lazy_free: &LazyFree) {
        if self.keys.len() > WORKER_KEYS {
            self.lazy_free.get_or_insert_with(|| lazy_free.clone());
        }
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        if let Some(lazy_free) = self.lazy_free.take() {
            return lazy_free.free(std::mem::take(self));
        }
        let is_own = |flag: &Flag| Arc::ptr_eq(flag, &self.changed);
        for WatchedKey { shard, hash, db, key } in &self.keys {
            shard.change(|keys| {
                let Ok(mut entry) = keys.find_entry(*hash, |watched| watched.is(*db, key)) else {
                    return;
                };
                if let Ok(own) = entry.get_mut().flags.find_entry(hash_of(&self.changed), is_own) {
                    own.remove();
                }
                if entry.get().flags.is_empty() {
                    entry.remove();
                }
            });
        }
    }
}
