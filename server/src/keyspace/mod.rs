//! Key order, expiry and atomicity, built once above whichever backend holds the data.
//!
//! A backend makes one operation on one key atomic, and no more. While that is all anyone needs,
//! requests go straight to it. A transaction, a scan, a `WATCH` or a log needs more, and for as
//! long as one exists writers lock their keys and report each change to it.
//!
//! - `order`, `interval`: keys encoded so that bytewise order is key order, and ranges of them.
//! - `record`: a value and its deadline as the backend stores them.
//! - `gate`, `locks`: who may go ahead without locks, and the locks for everyone else.
//! - `access`: one thread's reads, writes and transactions.
//! - `ranges`, `scan`: ranges as they stood at one instant.
//! - `watch`, `journal`: the other two who hear of changes.
//! - `expiry`: the index of deadlines, and removing keys that are past theirs.

mod access;
mod expiry;
mod gate;
mod interval;
mod journal;
mod locks;
mod order;
mod ranges;
mod record;
mod scan;
mod watch;

use std::sync::{Arc, OnceLock};

use skipkv_collections::counter::SloppyCounter;
use skipkv_collections::{Backend, Guard, OrderedMap, Probe};

pub use access::{Access, Scratch};
pub use gate::{Busy, Caller};
pub use interval::{Interval, Intervals};
pub use journal::{Effect, Journal};
pub use order::{Key, KeyOrder, KeyText};
pub use record::{Record, unix_millis};
pub use watch::Watch;

/// The most keys a worker thread handles for one command. Larger work goes to a thread that may
/// take its time, so that the worker's other connections carry on.
pub const WORKER_BUDGET: usize = 4096;

/// How many keys are looked for together.
pub const LOCATED_AT_ONCE: usize = 64;

/// How far each thread's share of the byte count may run ahead of the shared total.
const BYTES_THRESHOLD: u64 = 16 << 10;

/// All the keys of one server.
pub struct Keyspace {
    backend: &'static Backend,
    order: KeyOrder,
    map: Box<dyn OrderedMap>,
    deadlines: expiry::Deadlines,
    gate: gate::Gate,
    locks: locks::KeyLocks,
    watchers: watch::Watchers,
    journal: OnceLock<Arc<dyn Journal>>,
    keys: SloppyCounter,
    bytes: SloppyCounter,
    expiring: SloppyCounter,
    expired: SloppyCounter,
}

impl Keyspace {
    /// An empty keyspace for callers `Caller::Worker(0..workers)` and any number of patient ones.
    pub fn new(backend: &'static Backend, order: KeyOrder, workers: usize, threshold: u64) -> Self {
        Keyspace {
            backend,
            order,
            map: backend.create(),
            deadlines: expiry::Deadlines::new(backend),
            gate: gate::Gate::new(workers),
            locks: locks::KeyLocks::new(),
            watchers: watch::Watchers::default(),
            journal: OnceLock::new(),
            keys: SloppyCounter::new(threshold),
            bytes: SloppyCounter::new(BYTES_THRESHOLD),
            expiring: SloppyCounter::new(threshold),
            expired: SloppyCounter::new(threshold),
        }
    }

    pub fn backend(&self) -> &'static Backend {
        self.backend
    }

    pub fn order(&self) -> KeyOrder {
        self.order
    }

    /// Looks for encoded keys together, so that their cache misses overlap.
    pub fn locate<'g>(&'g self, keys: &mut [Probe<'g>], guard: &'g Guard) {
        for keys in keys.chunks_mut(LOCATED_AT_ONCE).filter(|keys| keys.len() > 1) {
            self.map.locate(keys, guard);
        }
    }

    /// Keys stored, with expired ones that have not been removed yet.
    pub fn len(&self) -> u64 {
        read(&self.keys)
    }

    /// Keys stored with a deadline.
    pub fn expiring(&self) -> u64 {
        read(&self.expiring)
    }

    /// Keys that have expired since the start.
    pub fn expired(&self) -> u64 {
        read(&self.expired)
    }

    /// The memory that keys, values and their places in the backend take.
    pub fn data_bytes(&self) -> u64 {
        read(&self.bytes)
    }

    /// Whether the data takes more than `limit` bytes. Cheap unless it is close.
    pub fn exceeds(&self, limit: u64) -> bool {
        const MORE_THAN_ANY_LAG: i64 = 1024 * BYTES_THRESHOLD as i64;
        let at_most = self.bytes.approximate() + MORE_THAN_ANY_LAG;
        at_most.unsigned_abs() > limit && self.data_bytes() > limit
    }
}

/// A count read while it changes can pass below zero.
fn read(counter: &SloppyCounter) -> u64 {
    counter.exact().try_into().unwrap_or(0)
}
