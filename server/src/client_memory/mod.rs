//! The one total for all that waits for clients or from them: `--max-client-memory`.
//!
//! It counts requests that have not run, replies and messages that have not been sent, queued
//! transactions, watched keys and subscriptions. `session/footprint` and `pubsub` do the counting, and
//! `net/evictor` closes clients.
//!
//! Invariants:
//! 1. While the total is over the limit, a connection's requests or replies grow past [`ALLOWANCE`] only
//!    if the `line` has given it a turn.
//! 2. The totals are sloppy counters, so counting writes to shared memory only once in many kilobytes.

mod line;

use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::thread::Thread;

use parking_lot::{Mutex, MutexGuard};
use skipkv_collections::counter::SloppyCounter;
use skipkv_engine::WORKER_BYTES;

use self::line::RoomLine;
use crate::clients::ReplyMeter;

/// A request or a reply of up to this size never waits for room.
pub const ALLOWANCE: usize = 64 << 10;

pub struct ClientMemory {
    limit: AtomicUsize,
    used: SloppyCounter,
    /// The part of `used` that published messages take.
    messages: SloppyCounter,
    /// About the part of `used` that waits for the lazy-free thread, for each kind of [`Garbage`].
    being_freed: [AtomicUsize; 2],
    line: Mutex<RoomLine>,
    /// A connection outside the line has stopped reading, and must be woken when there is room.
    has_paused: AtomicBool,
    evictor: OnceLock<Thread>,
    evictions: AtomicU64,
}

/// Bytes that count toward the total until this is dropped.
pub struct Charge(Arc<ClientMemory>, isize);

impl Charge {
    pub fn new(memory: &Arc<ClientMemory>, bytes: usize) -> Charge {
        memory.count(bytes as isize);
        Charge(Arc::clone(memory), bytes as isize)
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.0.count(-self.1);
    }
}

/// Bytes of the total that are known to be on their way out, until this is dropped.
pub struct PendingFree(Arc<ClientMemory>, Garbage, usize);

/// What the lazy-free thread frees of the total.
#[derive(Clone, Copy)]
pub enum Garbage {
    Messages,
    Subscriptions,
}

impl PendingFree {
    pub fn new(memory: &Arc<ClientMemory>, garbage: Garbage, bytes: usize) -> PendingFree {
        memory.being_freed[garbage as usize].fetch_add(bytes, Relaxed);
        PendingFree(Arc::clone(memory), garbage, bytes)
    }
}

impl Drop for PendingFree {
    fn drop(&mut self) {
        self.0.being_freed[self.1 as usize].fetch_sub(self.2, Relaxed);
    }
}

impl ClientMemory {
    pub const NO_LIMIT: usize = usize::MAX;

    pub fn new(limit: usize) -> ClientMemory {
        let threshold = (limit / 256).clamp(ALLOWANCE, 1 << 20) as u64;
        let mut line = RoomLine::default();
        line.set_limit(limit);
        ClientMemory {
            limit: AtomicUsize::new(limit),
            used: SloppyCounter::new(threshold),
            messages: SloppyCounter::new(threshold),
            being_freed: Default::default(),
            line: Mutex::new(line),
            has_paused: AtomicBool::new(false),
            evictor: OnceLock::new(),
            evictions: AtomicU64::new(0),
        }
    }

    #[inline]
    pub fn limit(&self) -> usize {
        self.limit.load(Relaxed)
    }

    /// The limit as Redis shows one, with 0 for none.
    pub fn limit_or_zero(&self) -> u64 {
        if self.limit() == Self::NO_LIMIT { 0 } else { self.limit() as u64 }
    }

    pub fn set_limit(&self, limit: usize) {
        self.limit.store(limit, Relaxed);
        self.line().set_limit(limit);
        self.wake_evictor();
    }

    pub fn used(&self) -> usize {
        at_least_zero(self.used.exact())
    }

    pub fn message_bytes(&self) -> usize {
        at_least_zero(self.messages.exact())
    }

    pub fn being_freed(&self, garbage: Garbage) -> usize {
        self.being_freed[garbage as usize].load(Relaxed)
    }

    /// Whether messages take so little that each subscriber may have its own copy of a short one.
    #[inline]
    pub fn has_room_for_copies(&self) -> bool {
        at_least_zero(self.messages.approximate()) < self.limit() / 16
    }

    #[inline]
    pub fn is_full(&self) -> bool {
        self.may_be_full() && self.used() > self.limit()
    }

    /// A larger reply is left to the blocking pool, where it waits for room if it must.
    #[inline]
    pub fn largest_worker_reply(&self) -> usize {
        if self.is_full() { ALLOWANCE } else { WORKER_BYTES }
    }

    #[inline]
    fn may_be_full(&self) -> bool {
        at_least_zero(self.used.approximate()) > self.limit()
    }

    /// Adds to the total, or takes from it. Passing the limit wakes the evictor.
    pub fn count(&self, growth: isize) {
        self.used.add(growth as i64);
        if growth > 0 && self.may_be_full() {
            self.wake_evictor();
        }
    }

    /// [`count`](Self::count) for the memory of published messages.
    pub fn count_messages(&self, growth: isize) {
        self.messages.add(growth as i64);
        self.count(growth);
    }

    /// Counts a reply that the blocking pool is making, and says how large it may grow before it must
    /// ask again. Gives `None` if there is no room and the command can give up.
    pub fn grow_reply(&self, meter: &ReplyMeter, size: usize) -> Option<usize> {
        if self.is_full() && meter.may_give_up.load(Relaxed) {
            meter.has_given_up.store(true, Relaxed);
            return None;
        }
        let granted = size + WORKER_BYTES;
        self.count(granted as isize - meter.granted.swap(granted, Relaxed) as isize);
        Some(granted)
    }

    /// Stops counting a reply that [`grow_reply`](Self::grow_reply) has counted, and says whether its
    /// command gave up.
    pub fn finish_reply(&self, meter: &ReplyMeter) -> bool {
        self.count(-(meter.granted.swap(0, Relaxed) as isize));
        meter.has_given_up.swap(false, Relaxed)
    }

    pub fn line(&self) -> MutexGuard<'_, RoomLine> {
        self.line.lock()
    }

    /// Asks the evictor to wake all that hold memory, once there is room again.
    pub fn note_pause(&self) {
        self.has_paused.store(true, Relaxed);
        self.wake_evictor();
    }

    pub fn take_pause(&self) -> bool {
        self.has_paused.swap(false, Relaxed)
    }

    /// Names the thread to unpark when the limit is passed.
    pub fn set_evictor(&self, thread: Thread) {
        assert!(self.evictor.set(thread).is_ok(), "a server has one evictor");
        self.wake_evictor();
    }

    pub fn wake_evictor(&self) {
        if let Some(thread) = self.evictor.get() {
            thread.unpark();
        }
    }

    /// How many clients have been closed because of the limit.
    pub fn evictions(&self) -> u64 {
        self.evictions.load(Relaxed)
    }

    pub fn count_eviction(&self) {
        self.evictions.fetch_add(1, Relaxed);
    }
}

/// One thread's release can be seen before another's matching addition.
#[inline]
fn at_least_zero(count: i64) -> usize {
    count.max(0) as usize
}
