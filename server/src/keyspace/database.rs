//! The numbered databases. Each holds one table: a map and its counts. A flush swaps in another.

use std::mem;
use std::sync::{Arc, OnceLock};

use parking_lot::{Mutex, MutexGuard};
use skipkv_collections::counter::SloppyCounter;
use skipkv_collections::record::{self, Edit, Edited, Footprint, Record};
use skipkv_collections::{Backend, EntryRef, Guard, OrderedMap, Probe, Swap};

use super::lazy_free::LazyFree;

/// A database's number.
pub type Db = u16;

/// How far each thread's share of the byte count may run ahead of the shared total.
const BYTES_THRESHOLD: u64 = 16 << 10;

#[derive(Clone, Copy, Default)]
pub struct Census {
    pub keys: u64,
    /// The keys that have an expiry time.
    pub expiring: u64,
}

pub(super) struct Databases {
    /// Each is made at its first use.
    all: Box<[OnceLock<Box<Database>>]>,
    in_use: Mutex<Vec<Db>>,
    /// The sum over the current tables.
    bytes: SloppyCounter,
    backend: &'static Backend,
    pub lazy_free: LazyFree,
}

pub(super) struct Database {
    pub number: Db,
    table: Swap<Table>,
}

pub(super) struct Table {
    map: Box<dyn OrderedMap>,
    keys: SloppyCounter,
    expiring: SloppyCounter,
    bytes: SloppyCounter,
    backend: &'static Backend,
    lazy_free: LazyFree,
}

impl Databases {
    pub fn new(backend: &'static Backend, count: usize) -> Databases {
        Databases {
            all: (0..count).map(|_| OnceLock::new()).collect(),
            in_use: Mutex::default(),
            bytes: SloppyCounter::new(BYTES_THRESHOLD),
            backend,
            lazy_free: LazyFree::start(),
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
            Box::new(Database { number, table: Swap::new(self.empty_table()) })
        })
    }

    /// The databases made so far, oldest first. No other is made while this is held.
    pub fn in_use(&self) -> MutexGuard<'_, Vec<Db>> {
        self.in_use.lock()
    }

    pub fn empty_table(&self) -> Arc<Table> {
        // Only the exact counts are read, so these never need to touch their shared totals.
        let counter = || SloppyCounter::new(u64::MAX);
        Arc::new(Table {
            map: self.backend.create(),
            keys: counter(),
            expiring: counter(),
            bytes: counter(),
            backend: self.backend,
            lazy_free: self.lazy_free.clone(),
        })
    }

    /// Gives a database another table. Nobody may be writing to either.
    pub fn swap(&self, database: &Database, new: Arc<Table>, guard: &Guard) {
        self.bytes.add(new.bytes.exact() - database.table(guard).bytes.exact());
        database.table.store(new, guard);
    }

    /// [`record::edit`] on a database's current table, keeping the counts. This is the one place
    /// where a map changes.
    #[inline(always)]
    pub fn edit<'e>(
        &self,
        table: &Table,
        key: &Probe,
        guard: &Guard,
        decide: impl FnMut(Option<Record>) -> Edit<'e>,
        written: impl FnMut(EntryRef),
    ) -> Option<Edited> {
        let edited @ Edited { before, after } =
            record::edit(&*table.map, key, guard, decide, written)?;
        if before.bytes != after.bytes || before.expires.is_some() != after.expires.is_some() {
            self.count_change(table, before, after);
        }
        Some(edited)
    }

    fn count_change(&self, table: &Table, before: Footprint, after: Footprint) {
        let keys = i64::from(after.bytes > 0) - i64::from(before.bytes > 0);
        let expiring = i64::from(after.expires.is_some()) - i64::from(before.expires.is_some());
        let bytes =
            after.bytes as i64 - before.bytes as i64 + keys * self.backend.bytes_per_key as i64;
        table.keys.add(keys);
        table.bytes.add(bytes);
        self.bytes.add(bytes);
        if expiring != 0 {
            table.expiring.add(expiring);
        }
    }

    pub fn bytes(&self) -> u64 {
        read(&self.bytes)
    }

    pub fn exceed(&self, limit: u64) -> bool {
        const MORE_THAN_ANY_LAG: i64 = 1024 * BYTES_THRESHOLD as i64;
        let at_most = self.bytes.approximate() + MORE_THAN_ANY_LAG;
        at_most.unsigned_abs() > limit && self.bytes() > limit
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
