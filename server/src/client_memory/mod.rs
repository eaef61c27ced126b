//! The one total for all that waits for clients or from them: `--max-client-memory`.
//!
//! It counts requests that have not run, replies and messages that have not been sent, queued
//! transactions, watched keys and subscriptions. `session/footprint` and `pubsub` do the counting, and
//! `net/evictor` hands out room that has been waited for, and closes the clients that are in the way.
//!
//! Invariants:
//! 1. A connection reserves room before its requests or replies grow large, and waits if there is none.
//! 2. The limit applies to all connections but the one that holds most. So a request or a reply of any
//!    size can be served, and half-sent requests cannot all wait for each other.
//! 3. The totals are sloppy counters, so counting writes to shared memory only once in many kilobytes.

mod account;
mod reservations;

use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::thread::Thread;

use skipkv_collections::counter::SloppyCounter;
use skipkv_engine::WORKER_BYTES;

pub use self::account::{Account, Balance};

/// A connection may hold this many bytes of requests without a reservation.
pub const ALLOWANCE: usize = 64 << 10;
/// A reply of up to this size never waits for room.
pub const SMALL_REPLY: usize = 16 << 10;
/// A larger request or reply is kept out of the last eighth of the limit.
const LARGE_TRANSFER: usize = 512 << 10;

pub struct ClientMemory {
    limit: AtomicUsize,
    used: SloppyCounter,
    /// The part of `used` that published messages take.
    messages: SloppyCounter,
    /// The part of `used` that the exempt account holds.
    exempt_bytes: AtomicUsize,
    /// About the part of `used` that waits for the lazy-free thread, for each kind of [`Garbage`].
    being_freed: [AtomicUsize; 2],
    is_watched: AtomicBool,
    has_overdue: AtomicBool,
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
        ClientMemory {
            limit: AtomicUsize::new(limit),
            used: SloppyCounter::new(threshold),
            messages: SloppyCounter::new(threshold),
            being_freed: Default::default(),
            exempt_bytes: AtomicUsize::new(0),
            is_watched: AtomicBool::new(false),
            has_overdue: AtomicBool::new(false),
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

    /// Whether all connections but the exempt one hold more than the limit.
    pub fn is_full(&self) -> bool {
        self.approximate() > self.limit() && self.used() > self.ceiling()
    }

    /// The largest reply that needs no reservation. It shrinks as the room runs out.
    #[inline]
    pub fn largest_unreserved_reply(&self) -> usize {
        let room = self.ceiling().saturating_sub(self.approximate());
        let for_large = room.saturating_sub(self.limit() / 8) / 2;
        (room / 2).min(for_large.max(LARGE_TRANSFER)).clamp(SMALL_REPLY, WORKER_BYTES)
    }

    #[inline]
    fn ceiling(&self) -> usize {
        self.limit().saturating_add(self.exempt_bytes.load(Relaxed))
    }

    #[inline]
    fn approximate(&self) -> usize {
        at_least_zero(self.used.approximate())
    }

    /// Adds to the total, or takes from it. Passing the limit wakes the evictor.
    pub fn count(&self, growth: isize) {
        self.used.add(growth as i64);
        if growth > 0 && self.approximate() > self.limit() {
            self.wake_evictor();
        }
    }

    /// [`count`](Self::count) for the memory of published messages.
    pub fn count_messages(&self, growth: isize) {
        self.messages.add(growth as i64);
        self.count(growth);
    }

    /// Changes an account, and the total with it.
    pub fn update<T>(&self, account: &Account, change: impl FnOnce(&mut Balance) -> T) -> T {
        let mut balance = account.0.lock();
        let before = *balance;
        let result = change(&mut balance);
        if before.is_exempt || balance.is_exempt {
            self.exempt_bytes.store(if balance.is_exempt { balance.held() } else { 0 }, Relaxed);
        }
        self.count(balance.total() as isize - before.total() as isize);
        result
    }

    /// Whether room is short, or has just been. Connections then measure their clients' pace, and keep
    /// no spare capacity.
    pub fn is_watched(&self) -> bool {
        self.is_watched.load(Relaxed)
    }

    pub fn set_watched(&self, is_watched: bool) {
        self.is_watched.store(is_watched, Relaxed);
    }

    /// Whether a connection has waited for room too long.
    pub fn has_overdue(&self) -> bool {
        self.has_overdue.load(Relaxed)
    }

    pub fn set_has_overdue(&self, has_overdue: bool) {
        self.has_overdue.store(has_overdue, Relaxed);
    }

    /// Names the thread to unpark when the limit is passed, or a connection waits for room.
    pub fn set_evictor(&self, thread: Thread) {
        assert!(self.evictor.set(thread).is_ok(), "a server has one evictor");
        self.wake_evictor();
    }

    fn wake_evictor(&self) {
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
