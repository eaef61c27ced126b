//! The numbered databases. Each holds one table: a map and its counts. A flush swaps in another.

use std::cell::Cell;
use std::mem;
use std::sync::{Arc, OnceLock};

use parking_lot::{Mutex, MutexGuard};
use skipkv_collections::counter::SloppyCounter;
use skipkv_collections::record::{self, Edit, Edited, Footprint, Record};
use skipkv_collections::{Backend, EntryRef, Guard, OrderedMap, Probe, Swap};

use super::cache::budget::{Budget, CurrentBudget};
use super::cache::buffers::BufferBytes;
use super::cache::claim::Claimed;
use super::cache::heat;
use super::cache::probation::Probation;
use super::lazy_free::LazyFree;
use crate::key::Db;
use crate::key::ambiguity::KeyKinds;

/// How far each thread's share of the byte count may run ahead of the shared total.
const BYTES_THRESHOLD: u64 = 16 << 10;

#[derive(Clone, Copy, Default)]
pub struct Census {
    pub keys: u64,
    /// The keys that have an expiry time.
    pub expiring: u64,
}

/// Where a walk over all databases has got to.
#[derive(Default)]
pub(crate) struct WalkPosition {
    /// A place among the databases in use.
    pub database: usize,
    pub from: Vec<u8>,
}

impl WalkPosition {
    /// Goes on to a key or, without one, to the next database.
    pub fn advance(&mut self, next: Option<Vec<u8>>) {
        self.database += usize::from(next.is_none());
        self.from = next.unwrap_or_default();
    }
}

pub(crate) struct Databases {
    /// Each is made at its first use.
    all: Box<[OnceLock<Box<Database>>]>,
    in_use: Mutex<Vec<Db>>,
    /// The sum over the current tables, and what the cache's policy keeps.
    bytes: SloppyCounter,
    /// About how far its shared total may be behind.
    lag: u64,
    pub budget: CurrentBudget,
    pub probation: Probation,
    pub buffer_bytes: BufferBytes,
    pub claimed: Claimed,
    backend: &'static Backend,
    pub lazy_free: LazyFree,
}

pub(crate) struct Database {
    pub number: Db,
    table: Swap<Table>,
}

pub(crate) struct Table {
    db: Db,
    map: Box<dyn OrderedMap>,
    pub kinds: KeyKinds,
    keys: SloppyCounter,
    expiring: SloppyCounter,
    /// The entries that have an expiry time, and then the other entries and the map's nodes.
    expiring_bytes: SloppyCounter,
    other_bytes: SloppyCounter,
    backend: &'static Backend,
    lazy_free: LazyFree,
}

impl Databases {
    pub fn new(
        backend: &'static Backend,
        count: usize,
        budget: Budget,
        workers: usize,
        lazy_free: LazyFree,
    ) -> Databases {
        Databases {
            all: (0..count).map(|_| OnceLock::new()).collect(),
            in_use: Mutex::default(),
            bytes: SloppyCounter::new(BYTES_THRESHOLD),
            lag: (workers as u64 + 1) * BYTES_THRESHOLD,
            budget: CurrentBudget::new(budget),
            probation: Probation::default(),
            buffer_bytes: BufferBytes::default(),
            claimed: Claimed::default(),
            backend,
            lazy_free,
        }
    }

    pub fn count(&self) -> usize {
        self.all.len()
    }

    #[inline]
    pub fn get(&self, db: Db) -> &Database {
        self.all[usize::from(db)].get().map(Box::as_ref).unwrap_or_else(|| self.create(db))
    }

    #[cold]
    fn create(&self, number: Db) -> &Database {
        let mut in_use = self.in_use.lock();
        self.all[usize::from(number)].get_or_init(|| {
            in_use.push(number);
            Box::new(Database { number, table: Swap::new(self.empty_table(number)) })
        })
    }

    /// The databases made so far, oldest first. No other is made while this is held.
    pub fn in_use(&self) -> MutexGuard<'_, Vec<Db>> {
        self.in_use.lock()
    }

    pub fn empty_table(&self, db: Db) -> Arc<Table> {
        // Only the exact counts are read, so these never need to touch their shared totals.
        let counter = || SloppyCounter::new(u64::MAX);
        Arc::new(Table {
            db,
            map: self.backend.create(),
            kinds: KeyKinds::default(),
            keys: counter(),
            expiring: counter(),
            expiring_bytes: counter(),
            other_bytes: counter(),
            backend: self.backend,
            lazy_free: self.lazy_free.clone(),
        })
    }

    /// Gives a database another table. Nobody may be writing to either.
    pub fn swap(&self, database: &Database, new: Arc<Table>, guard: &Guard) {
        self.bytes.add(new.bytes() - database.table(guard).bytes());
        database.table.store(new, guard);
    }

    /// [`record::edit`] on a database's current table, keeping the counts. Only the editor calls
    /// this, and tells the others who must know.
    #[inline(always)]
    pub fn edit<'e>(
        &self,
        table: &Table,
        key: &Probe,
        guard: &Guard,
        mut decide: impl FnMut(Option<Record>) -> Edit<'e>,
        mut written: impl FnMut(EntryRef),
    ) -> Option<Edited> {
        let (evicts, new_heat) = (self.budget.get().evicts(), Cell::new(heat::COLD));
        let edited @ Edited { before, after } = record::edit(
            &*table.map,
            key,
            guard,
            #[inline(always)]
            |old| {
                let edit = decide(old);
                if evicts {
                    let first = || if self.is_nearly_full() { heat::NEW } else { heat::COLD };
                    new_heat.set(old.map_or_else(first, |old| heat::after_edit(old, &edit)));
                }
                edit
            },
            #[inline(always)]
            |entry| {
                if evicts {
                    record::change_heat(entry, |_| new_heat.get());
                }
                written(entry);
            },
        )?;
        if before.bytes != after.bytes || before.expires.is_some() != after.expires.is_some() {
            self.count_change(table, key.key(), before, after);
        }
        Some(edited)
    }

    fn count_change(&self, table: &Table, key: &[u8], before: Footprint, after: Footprint) {
        let keys = i64::from(after.bytes > 0) - i64::from(before.bytes > 0);
        let expiring = i64::from(after.expires.is_some()) - i64::from(before.expires.is_some());
        let mut bytes = after.bytes as i64 - before.bytes as i64;
        if keys != 0 {
            table.keys.add(keys);
            table.kinds.note(key);
            bytes += table.node_growth(key, keys);
        }
        if expiring != 0 {
            table.expiring.add(expiring);
        }
        let expiring_size = |state: Footprint| state.expires.map_or(0, |_| state.bytes as i64);
        let expiring_bytes = expiring_size(after) - expiring_size(before);
        if expiring_bytes != 0 {
            table.expiring_bytes.add(expiring_bytes);
        }
        if bytes != expiring_bytes {
            table.other_bytes.add(bytes - expiring_bytes);
        }
        let budget = self.budget.get();
        let may_go = |state: Footprint| state.bytes > 0 && budget.evict.allows(state.expires);
        if may_go(after) && !may_go(before) && self.is_nearly_full() {
            let weight = self.weight(after.bytes);
            bytes += self.probation.push(table.db, key, weight, budget.batch_bytes());
        }
        self.bytes.add(bytes);
    }

    /// What an entry of this size takes, with an average share of the backend's nodes.
    #[inline]
    pub fn weight(&self, entry_bytes: usize) -> usize {
        entry_bytes + self.backend.bytes_per_key
    }

    /// Counts memory that belongs to no table.
    pub fn count_bytes(&self, growth: i64) {
        self.bytes.add(growth);
    }

    pub fn bytes(&self) -> u64 {
        read(&self.bytes)
    }

    /// [`bytes`](Self::bytes) or a little more, in one load.
    #[inline]
    fn bytes_roughly(&self) -> u64 {
        self.lag.saturating_add_signed(self.bytes.approximate())
    }

    /// Only from here on are new keys put on probation, which costs a copy of each.
    #[inline]
    fn is_nearly_full(&self) -> bool {
        self.bytes_roughly() > self.probation.begins_at(self.budget.get().limit)
    }

    pub fn is_roomy(&self) -> bool {
        let limit = self.budget.get().limit;
        self.bytes_roughly() + limit / 8 < self.probation.begins_at(limit)
    }

    /// The room to leave for connections' buffers. The allocator does not reuse every freed one at
    /// once, so they take about twice their size. Slow clients cannot empty the cache.
    #[inline]
    pub fn room_for_buffers(&self) -> usize {
        (2 * self.buffer_bytes.peak()).min((self.budget.get().limit / 4) as usize)
    }

    /// How far over the limit the data would be with `incoming` bytes more.
    #[inline]
    pub fn excess(&self, incoming: usize) -> u64 {
        const MORE_THAN_ANY_LAG: u64 = 1024 * BYTES_THRESHOLD;
        let budget = self.budget.get();
        let (limit, roughly) = (budget.limit, self.bytes_roughly() + incoming as u64);
        // A cache is always at its limit, where the exact count would read every thread's share.
        let is_close_enough = budget.evicts() && self.lag < limit / 256;
        let is_far = roughly + MORE_THAN_ANY_LAG < limit;
        let bytes =
            if is_far || is_close_enough { roughly } else { self.bytes() + incoming as u64 };
        bytes.saturating_sub(limit)
    }
}

impl Database {
    #[inline]
    pub fn table<'g>(&'g self, guard: &'g Guard) -> &'g Table {
        self.table.load(guard)
    }

    /// The current table, to keep while unpinned.
    pub fn share_table(&self, guard: &Guard) -> Arc<Table> {
        self.table.share(guard)
    }
}

impl Table {
    #[inline]
    pub fn map(&self) -> &dyn OrderedMap {
        &*self.map
    }

    /// What the map's nodes have gained, now that `key` has been added (1) or removed (-1).
    #[inline]
    fn node_growth(&self, key: &[u8], keys: i64) -> i64 {
        let node = || self.backend.bytes_per_key + key.len().saturating_sub(8).next_multiple_of(8);
        self.map.take_node_growth().map_or_else(|| keys * node() as i64, |bytes| bytes as i64)
    }

    pub(crate) fn bytes(&self) -> i64 {
        self.expiring_bytes.exact() + self.other_bytes.exact()
    }

    /// About what evicting every key with an expiry time would free.
    pub fn expiring_weight(&self) -> u64 {
        read(&self.expiring_bytes) + read(&self.expiring) * self.backend.bytes_per_key as u64
    }

    /// Exact while nobody writes to the table.
    pub fn census(&self) -> Census {
        Census { keys: read(&self.keys), expiring: read(&self.expiring) }
    }
}

/// The last owner may be any thread, a worker included.
impl Drop for Table {
    fn drop(&mut self) {
        self.lazy_free.free(mem::replace(&mut self.map, self.backend.create()));
    }
}

/// A count read while it changes can pass below zero.
fn read(counter: &SloppyCounter) -> u64 {
    counter.exact().try_into().unwrap_or(0)
}
