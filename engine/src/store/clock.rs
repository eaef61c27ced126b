//! The time that keys expire by.
//!
//! A key is gone only once it has been removed, and whoever finds it expired removes it before
//! replying. So nothing here needs the clock to run forward, or threads to agree on it.

use std::cell::Cell;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::SystemTime;

use skipkv_collections::record::Record;

pub fn unix_millis() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |elapsed| elapsed.as_millis() as u64)
}

/// The system's clock, which tests can set wrong.
#[derive(Default)]
pub struct WallClock {
    /// How far a cluster's time is ahead of this machine's, in milliseconds.
    offset: AtomicI64,
    /// Only tests set this.
    skew: AtomicI64,
}

impl WallClock {
    pub fn read(&self) -> u64 {
        unix_millis().saturating_add_signed(self.offset() + self.skew.load(Relaxed))
    }

    pub fn offset(&self) -> i64 {
        self.offset.load(Relaxed)
    }

    pub fn adjust(&self, millis: i64) {
        self.offset.update(Relaxed, Relaxed, |offset| offset.saturating_add(millis));
    }

    pub(crate) fn skew(&self, millis: i64) {
        self.skew.store(millis, Relaxed);
    }
}

/// The time of a batch of requests, which had all arrived when it was read. It is read at first
/// need, so keys that never expire do not pay for it.
pub(crate) struct Clock<'a> {
    wall: &'a WallClock,
    now: Cell<Option<u64>>,
    /// The earliest expiry time of the keys that it has found alive since it was restarted.
    first_to_expire: Cell<u64>,
    /// It reads no earlier than this.
    pub floor: u64,
    /// Keys go only when the leader says so, since it may yet extend their lives.
    pub is_replica: bool,
}

impl<'a> Clock<'a> {
    pub fn new(wall: &'a WallClock) -> Self {
        let (now, first_to_expire) = (Cell::new(None), Cell::new(u64::MAX));
        Clock { wall, now, first_to_expire, floor: 0, is_replica: false }
    }

    #[inline]
    pub fn now(&self) -> u64 {
        let now = self.now.get().unwrap_or_else(|| self.wall.read());
        self.now.set(Some(now));
        now.max(self.floor)
    }

    #[inline]
    pub fn restart(&self) {
        self.now.set(None);
        self.first_to_expire.set(u64::MAX);
    }

    /// Keys with an earlier expiry time than this have expired.
    #[inline]
    pub fn cutoff(&self) -> u64 {
        if self.is_replica { 0 } else { self.now() }
    }

    #[inline]
    pub fn has_expired(&self, record: &Record) -> bool {
        let Some(time) = record.expires else { return false };
        let has_expired = time < self.cutoff();
        if !has_expired {
            self.note_alive_until(time);
        }
        has_expired
    }

    #[inline]
    pub fn note_alive_until(&self, time: u64) {
        self.first_to_expire.set(self.first_to_expire.get().min(time));
    }

    /// Whether a key that it has found alive has expired by the time that it really is now.
    #[inline]
    pub fn has_been_overtaken(&self) -> bool {
        let first = self.first_to_expire.get();
        first != u64::MAX && !self.is_replica && first < self.wall.read()
    }
}
