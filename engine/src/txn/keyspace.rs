//! All the keys of one server, and everything that its threads share about them.

use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;
use skipkv_collections::counter::SloppyCounter;
use skipkv_collections::{Backend, Guard, Probe, pin};

use crate::blocking::Pops;
use crate::commit::journal::Journal;
use crate::commit::pipeline::Pipeline;
use crate::feed::Feed;
use crate::key::Db;
use crate::key::order::KeyOrder;
use crate::key::set::LockSet;
use crate::limits::LOCATED_AT_ONCE;
use crate::lock::acquire::{Patience, Requester};
use crate::lock::table::LockTable;
use crate::lock::watch::Watchers;
use crate::store::cache::budget::Budget;
use crate::store::cache::victims::Chooser;
use crate::store::clock::WallClock;
use crate::store::compaction::Compactor;
use crate::store::database::{Census, Databases, WalkPosition};
use crate::store::lazy_free::LazyFree;
use crate::store::rules::RemovalRules;
use crate::threads::Threads;

/// What a keyspace is made with.
#[derive(Clone, Copy)]
pub struct Settings {
    pub backend: &'static Backend,
    /// With none it is numeric, and ranges can be ambiguous.
    pub order: Option<KeyOrder>,
    pub databases: usize,
    /// Callers may be `Caller::Worker(0..workers)`, and any number of others.
    pub workers: usize,
    /// The sloppy counters' threshold.
    pub threshold: u64,
    pub budget: Budget,
    /// The most that the change feed remembers.
    pub history_bytes: usize,
    /// How long it remembers a change.
    pub history_age: Duration,
}

/// All the keys of one server.
pub struct Keyspace {
    pub(crate) order: KeyOrder,
    pub(crate) has_chosen_order: bool,
    pub(crate) is_meant_bytewise: AtomicBool,
    pub(crate) databases: Arc<Databases>,
    pub(crate) locks: Arc<LockTable>,
    /// How often revisions have been undone, or all the data replaced.
    pub(crate) resets: AtomicU64,
    /// How often a leader's revisions have been applied.
    pub(crate) replications: AtomicU64,
    pub(crate) watchers: Watchers,
    pub(crate) journal: OnceLock<Arc<dyn Journal>>,
    pub(crate) pipeline: Arc<Pipeline>,
    pub(crate) feed: Arc<Feed>,
    pub(crate) pops: Arc<Pops>,
    pub(crate) sweep: Sweep,
    pub(crate) clock: Arc<WallClock>,
    /// A cluster's rules, each with the revision from which it holds, oldest first. The first are
    /// committed, and only a leader has more.
    pub(crate) rules: Mutex<Vec<(u64, RemovalRules)>>,
    pub(crate) expired: SloppyCounter,
    pub(crate) evicted: SloppyCounter,
    pub(crate) chooser: Mutex<Chooser>,
    pub(crate) compactor: Compactor,
    pub(crate) threads: Threads,
}

/// The sweep that goes round all databases.
#[derive(Default)]
pub(crate) struct Sweep {
    pub cursor: Mutex<WalkPosition>,
    /// The sweeper's last slice was too short for the keys that were due.
    pub is_behind: AtomicBool,
}

impl Keyspace {
    pub fn new(settings: Settings) -> Self {
        let Settings { backend, order, databases, workers, threshold, budget, .. } = settings;
        let (has_chosen_order, order) = (order.is_some(), order.unwrap_or(KeyOrder::Numeric));
        let clock = Arc::<WallClock>::default();
        let feed = Feed::new(order, settings.history_bytes, settings.history_age, clock.clone());
        let feed = Arc::new(feed);
        let threads = Threads::default();
        let lazy_free = LazyFree::start(&threads);
        let databases = Arc::new(Databases::new(backend, databases, budget, workers, lazy_free));
        Keyspace {
            order,
            has_chosen_order,
            is_meant_bytewise: (order == KeyOrder::Bytes).into(),
            pops: Arc::new(Pops::new(Arc::clone(&databases))),
            databases,
            locks: Arc::new(LockTable::new(workers)),
            resets: AtomicU64::new(0),
            replications: AtomicU64::new(0),
            watchers: Watchers::default(),
            journal: OnceLock::new(),
            pipeline: Pipeline::new(Arc::clone(&feed)),
            feed,
            sweep: Sweep::default(),
            clock,
            rules: Mutex::new(vec![Default::default()]),
            expired: SloppyCounter::new(threshold),
            evicted: SloppyCounter::new(threshold),
            chooser: Mutex::default(),
            compactor: Default::default(),
            threads,
        }
    }

    /// Looks for encoded keys together, so that their cache misses overlap.
    pub fn locate<'g>(&'g self, db: Db, keys: &mut [Probe<'g>], guard: &'g Guard) {
        if keys.len() > 1 {
            let map = self.databases.get(db).table(guard).map();
            keys.chunks_mut(LOCATED_AT_ONCE).for_each(|keys| map.locate(keys, guard));
        }
    }

    /// The counts of each database that has keys, with expired ones that are not yet removed.
    pub fn census(&self) -> Vec<(Db, Census)> {
        let (mut in_use, guard) = (self.databases.in_use().clone(), &pin());
        in_use.sort_unstable();
        let all = in_use.into_iter().map(|db| (db, self.databases.get(db).table(guard).census()));
        all.filter(|(_, census)| census.keys > 0).collect()
    }

    /// The counts of all databases together.
    pub fn totals(&self) -> Census {
        self.census().into_iter().fold(Census::default(), |sum, (_, one)| Census {
            keys: sum.keys + one.keys,
            expiring: sum.expiring + one.expiring,
        })
    }

    /// Keys that have expired since the start.
    pub fn expired(&self) -> u64 {
        self.expired.exact().unsigned_abs()
    }

    /// Keys that have been evicted since the start.
    pub fn evicted(&self) -> u64 {
        self.evicted.exact().unsigned_abs()
    }

    /// The counters behind [`expired`](Self::expired) and [`evicted`](Self::evicted).
    pub fn removal_counters(&self) -> [&SloppyCounter; 2] {
        [&self.expired, &self.evicted]
    }

    /// The memory that keys, values, their places in the backend and the cache's policy take.
    pub fn data_bytes(&self) -> u64 {
        self.databases.bytes()
    }

    /// The limit on memory and the eviction policy, as they are now.
    #[inline(always)]
    pub fn budget(&self) -> Budget {
        self.databases.budget.get()
    }

    /// Whether a cache must make sure that a write of this many bytes can fit.
    #[inline]
    pub fn is_large(&self, bytes: usize) -> bool {
        self.databases.is_large(bytes)
    }

    /// Writers and the sweeper evict whatever the new budget has no room for.
    pub fn change_budget(&self, change: impl Fn(Budget) -> Budget) {
        // A latched transaction must not find eviction on: it would list the databases, and a snapshot holds
        // that list while it waits for the marked slots. Any wide lock keeps such transactions out.
        let who = Requester { slot: None, is_slow: false, patience: Patience::Unlimited };
        let mut view = self.locks.registry.view();
        let _lock = self.locks.acquire(LockSet::default(), who, &mut view, &mut None);
        self.databases.budget.update(change);
    }

    /// Notes that connections' large buffers have grown or shrunk. A cache makes room for them.
    pub fn count_buffers(&self, growth: isize) {
        self.databases.buffer_bytes.add(growth);
    }

    /// The thread that frees large garbage.
    pub fn lazy_free(&self) -> &crate::store::lazy_free::LazyFree {
        &self.databases.lazy_free
    }

    /// Whether large garbage is being freed in the background.
    pub fn is_freeing(&self) -> bool {
        self.databases.lazy_free.is_busy()
    }

    /// Sends all later changes to `journal`. Call it once, before serving.
    pub fn set_journal(&self, journal: Arc<dyn Journal>) {
        assert!(self.journal.set(journal).is_ok(), "a keyspace has one journal");
    }

    /// Where changes go now: to the log if there is one, or else to the feed if that wants them.
    #[inline]
    pub(crate) fn journal(&self) -> Option<&dyn Journal> {
        match self.journal.get() {
            Some(log) => Some(&**log),
            None if self.feed.is_recording() => Some(&*self.pipeline),
            None => None,
        }
    }

    /// Whether the journal may lose revisions, and so needs the way back from each.
    #[inline]
    pub(crate) fn has_log(&self) -> bool {
        self.journal.get().is_some()
    }

    pub fn pipeline(&self) -> &Arc<Pipeline> {
        &self.pipeline
    }

    pub fn feed(&self) -> &Arc<Feed> {
        &self.feed
    }

    /// The time that keys expire by.
    pub fn clock(&self) -> &WallClock {
        &self.clock
    }

    /// Every thread that serves this keyspace is started here.
    pub fn threads(&self) -> &Threads {
        &self.threads
    }

    /// The error to give write commands, if the journal cannot record them.
    #[inline]
    pub fn write_refusal(&self) -> Option<String> {
        self.journal.get()?.refusal()
    }

    /// Whether `FLUSHALL` may run in spite of a [refusal](Self::write_refusal).
    pub fn takes_flush_all(&self) -> bool {
        self.journal.get().is_some_and(|journal| journal.takes_flush_all())
    }

    /// Makes the clock wrong by this many milliseconds, for a test.
    #[doc(hidden)]
    pub fn skew_clock(&self, millis: i64) {
        self.clock.skew(millis);
    }
}
