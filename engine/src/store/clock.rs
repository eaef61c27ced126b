//! The time that keys expire by.
//!
//! A key is gone only once it has been removed, and whoever finds it expired removes it before
//! replying. So nothing here needs the clock to run forward, or threads to agree on it. A follower
//! can remove nothing, so it goes by its leader's [horizon](crate::RemovalRules::horizon) instead.

use std::cell::Cell;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64};
use std::time::SystemTime;

use rustix::time::{ClockId, clock_gettime};
use skipkv_collections::record::Record;

pub fn unix_millis() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |elapsed| elapsed.as_millis() as u64)
}

/// A clock that nobody can set. On Linux it also runs while the machine is suspended.
#[inline]
pub fn monotonic_micros() -> i64 {
    #[cfg(target_os = "linux")]
    let time = clock_gettime(ClockId::Boottime);
    #[cfg(not(target_os = "linux"))]
    let time = clock_gettime(ClockId::Monotonic);
    time.tv_sec * 1_000_000 + time.tv_nsec / 1000
}

/// The Unix time. It is the system's, unless a cluster has given it an origin.
#[derive(Default)]
pub struct WallClock {
    /// The cluster's time in microseconds when the monotonic clock read 0. It is 0 if there is none.
    origin: AtomicI64,
    /// It belongs to a member, so the system's time is only a guess until it has an origin.
    expects_origin: AtomicBool,
    /// With an origin, the clock reads no earlier than this. It is at least the horizon.
    floor: AtomicU64,
    horizon: AtomicU64,
    recorded: AtomicU64,
    /// How many milliseconds a test has made the system's clock wrong by.
    skew: AtomicI64,
}

impl WallClock {
    /// In milliseconds.
    pub fn read(&self) -> u64 {
        self.read_micros() / 1000
    }

    #[inline]
    pub fn read_micros(&self) -> u64 {
        let Some(origin) = self.origin() else { return self.system_micros() };
        let time = origin.saturating_add(monotonic_micros()).max(0) as u64;
        time.max(self.floor().saturating_mul(1000))
    }

    /// The time for choices that cannot be taken back. A member that has yet to hear the cluster's
    /// time goes by the last one in its data.
    pub fn read_trusted(&self) -> u64 {
        let is_guess = self.expects_origin.load(Relaxed) && self.origin().is_none();
        Some(self.recorded()).filter(|&time| is_guess && time > 0).unwrap_or_else(|| self.read())
    }

    pub(crate) fn expect_origin(&self) {
        self.expects_origin.store(true, Relaxed);
    }

    /// This machine's own idea of the time.
    #[inline]
    pub fn system_micros(&self) -> u64 {
        let elapsed = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        (elapsed.as_micros() as u64).saturating_add_signed(self.skew.load(Relaxed) * 1000)
    }

    /// How many milliseconds it is ahead of the system's clock.
    pub fn offset(&self) -> i64 {
        let ahead = |_| (self.read_micros() as i64).saturating_sub(self.system_micros() as i64);
        self.origin().map_or(0, ahead) / 1000
    }

    #[inline]
    pub fn origin(&self) -> Option<i64> {
        Some(self.origin.load(Relaxed)).filter(|&origin| origin != 0)
    }

    /// From now on it reads `origin` plus [`monotonic_micros`], whatever the system's clock does.
    pub fn set_origin(&self, origin: i64) {
        self.origin.store(if origin == 0 { 1 } else { origin }, Relaxed);
    }

    #[inline]
    pub fn floor(&self) -> u64 {
        self.floor.load(SeqCst)
    }

    /// Keeps it from ever reading less than it does now, and gives that time.
    pub(crate) fn raise_floor(&self) -> u64 {
        let now = self.read();
        self.floor.fetch_max(now, SeqCst);
        now
    }

    pub(crate) fn set_floor(&self, time: u64) {
        self.floor.store(time, SeqCst);
    }

    pub(crate) fn horizon(&self) -> u64 {
        self.horizon.load(SeqCst)
    }

    pub(crate) fn set_horizon(&self, time: u64) {
        self.horizon.store(time, SeqCst);
    }

    /// The last time that a member has read from its files or its leader's entries, or 0.
    pub fn recorded(&self) -> u64 {
        self.recorded.load(Relaxed)
    }

    pub(crate) fn note_recorded(&self, time: u64) {
        self.recorded.store(time, Relaxed);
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
    horizon: Cell<Option<u64>>,
    /// The earliest expiry time of the keys that it has found alive since it was restarted.
    first_to_expire: Cell<u64>,
    /// It reads no earlier than this.
    pub floor: u64,
    /// Keys expire only when the leader says so, since it may yet extend their lives.
    pub is_replica: bool,
    /// A replica whose reads may be stale anyway hides keys by the time, and not by the horizon.
    pub reads_stale: bool,
}

impl<'a> Clock<'a> {
    pub fn new(wall: &'a WallClock) -> Self {
        let (now, first_to_expire) = (Cell::new(None), Cell::new(u64::MAX));
        Clock {
            wall,
            now,
            horizon: Cell::new(None),
            first_to_expire,
            floor: 0,
            is_replica: false,
            reads_stale: false,
        }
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
        self.horizon.set(None);
        self.first_to_expire.set(u64::MAX);
    }

    #[inline]
    fn has_horizon(&self) -> bool {
        self.is_replica && !self.reads_stale
    }

    /// Keys with an earlier expiry time than this have expired.
    #[inline]
    pub fn cutoff(&self) -> u64 {
        if !self.has_horizon() {
            return self.now();
        }
        let horizon = self.horizon.get().unwrap_or_else(|| self.wall.horizon());
        self.horizon.set(Some(horizon));
        horizon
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
        first != u64::MAX
            && first < if self.has_horizon() { self.wall.horizon() } else { self.wall.read() }
    }
}
