//! Follows a sample of the keys, to learn at what ages they are wanted, whether or not they are
//! still there. Keys are sampled by their hashes, as in Waldspurger's SHARDS, so the table has one
//! size however many keys there are.
//!
//! Its clock is the bytes of new keys. A request for a key that is not followed writes nothing.

use std::cell::Cell;
use std::hash::BuildHasher;
use std::mem;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;

use super::reuse::{LONGEST_WINDOW, PERIODS_PER_TURNOVER, Reuse, Stage};
use crate::key::Db;

/// The table has a slot for each so many bytes of the limit, within bounds.
const BYTES_PER_SLOT: u64 = 2048;
const FEWEST_SLOTS: u64 = 256;
const MOST_SLOTS: u64 = 8192;
/// One turnover's new keys fill one slot in this many.
const SLOTS_PER_SAMPLE: usize = 8;
/// A thread reports its new keys this often in a period, or at least after this many bytes.
const REPORTS_PER_PERIOD: u64 = 16;
const MOST_UNREPORTED: u64 = 64 << 10;
/// How long probation lasts without a window, unless the copies of the keys cut it short.
pub const USUAL_PERIODS: usize = 3;

/// What a request does to the key that it names.
#[derive(Clone, Copy, PartialEq)]
pub enum Want {
    /// It only asks whether the key is there.
    Presence,
    /// It reads or changes the value.
    Use,
    /// It removes the key.
    Last,
}

#[derive(Default)]
pub struct Sampler {
    /// They are written only under the lock on `state`. An empty one is zero.
    slots: OnceLock<Box<[AtomicU64]>>,
    /// A key is sampled if its [`Print::rank`] is below this.
    threshold: AtomicU32,
    now: AtomicU32,
    /// Zero stands for none.
    window: AtomicU32,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// The new keys of this period.
    arrivals: Arrivals,
    reuse: Reuse,
    /// The bytes that count toward the limit, which are none while eviction is off.
    counted: i64,
}

#[derive(Clone, Copy, Default)]
struct Arrivals {
    count: u64,
    weight: u64,
    key_bytes: u64,
}

thread_local! {
    static UNREPORTED: Cell<Arrivals> =
        const { Cell::new(Arrivals { count: 0, weight: 0, key_bytes: 0 }) };
}

impl Arrivals {
    fn plus(self, more: Arrivals) -> Arrivals {
        Arrivals {
            count: self.count + more.count,
            weight: self.weight + more.weight,
            key_bytes: self.key_bytes + more.key_bytes,
        }
    }
}

/// A key's hash. Its low bits choose the slot, and the bits above the sample's own tell keys apart.
#[derive(Clone, Copy)]
struct Print(u64);

impl Print {
    /// The seed is fixed so that a trace always has one result. A collision costs only a sample.
    #[inline]
    fn of(db: Db, key: &[u8]) -> Print {
        Print(foldhash::quality::FixedState::with_seed(db.into()).hash_one(key))
    }

    #[inline]
    fn rank(self) -> u32 {
        (self.0 >> 32) as u32
    }
}

/// A key's print, with its [`Stage`] and the period when that began in place of the low bits.
#[derive(Clone, Copy)]
struct Sample(u64);

impl Sample {
    const OWN_BITS: u32 = 10;

    fn new(print: Print, stage: Stage, now: u32) -> Sample {
        const { assert!(LONGEST_WINDOW <= u8::MAX as usize, "an age fits in a byte") };
        let own = (stage as u64 + 1) << 8 | u64::from(now as u8);
        Sample(print.0 >> Sample::OWN_BITS << Sample::OWN_BITS | own)
    }

    #[inline]
    fn is_of(self, print: Print) -> bool {
        (self.0 ^ print.0) >> Sample::OWN_BITS == 0
    }

    /// `None` for an empty slot.
    fn stage(self) -> Option<Stage> {
        [None, Some(Stage::Added), Some(Stage::FirstUsed), Some(Stage::Evicted)]
            [(self.0 >> 8 & 3) as usize]
    }

    fn age(self, now: u32) -> usize {
        (now as u8).wrapping_sub(self.0 as u8).into()
    }
}

impl Sampler {
    /// The periods so far. The count wraps round.
    #[inline]
    pub fn now(&self) -> u32 {
        self.now.load(Relaxed)
    }

    /// For how many periods new keys are worth keeping, if that is longer than usual.
    #[inline]
    pub fn window(&self) -> Option<u32> {
        Some(self.window.load(Relaxed)).filter(|&periods| periods > 0)
    }

    /// The [`window`](Self::window) with a margin for gaps that vary, or else zero.
    #[inline]
    pub fn longest_wait(&self) -> u32 {
        self.window().map_or(0, |window| window + window / 8 + 1)
    }

    #[inline]
    fn slot(&self, print: Print) -> Option<&AtomicU64> {
        let slots = self.slots.get()?;
        slots.get(print.0 as usize & (slots.len() - 1))
    }

    /// Notes a request for a key.
    #[inline]
    pub fn wanted(&self, db: Db, key: &[u8], want: Want) {
        let print = Print::of(db, key);
        if let Some(slot) = self.slot(print)
            && Sample(slot.load(Relaxed)).is_of(print)
        {
            self.count_request(slot, print, want);
        }
    }

    #[cold]
    fn count_request(&self, slot: &AtomicU64, print: Print, want: Want) {
        let mut state = self.state.lock();
        let (sample, now) = (Sample(slot.load(Relaxed)), self.now());
        let Some(stage) = sample.stage().filter(|_| sample.is_of(print)) else { return };
        // The `DEL` that follows a `GET` says nothing of how long to keep a key.
        if stage != Stage::FirstUsed || want == Want::Use {
            state.reuse.count_request(stage, sample.age(now));
        }
        let next = match (stage, want) {
            // A key that is polled as soon as it is set has its real use still to come.
            (Stage::Added, Want::Presence) if sample.age(now) <= 1 => sample.0,
            (Stage::Added, _) => Sample::new(print, Stage::FirstUsed, now).0,
            _ => 0,
        };
        slot.store(next, Relaxed);
    }

    /// Notes that a key has been added, or that the hand has evicted it.
    #[inline]
    pub fn offer(&self, db: Db, key: &[u8], stage: Stage) {
        let print = Print::of(db, key);
        if print.rank() < self.threshold.load(Relaxed) {
            self.follow(print, stage);
        }
    }

    #[cold]
    fn follow(&self, print: Print, stage: Stage) {
        let Some(slot) = self.slot(print) else { return };
        let mut state = self.state.lock();
        let sample = Sample(slot.load(Relaxed));
        // Replacing another key's sample would thin out the old ones, and hide the long gaps.
        if sample.stage().is_none() || sample.is_of(print) {
            slot.store(Sample::new(print, stage, self.now()).0, Relaxed);
            if stage == Stage::Added {
                state.reuse.count_arrival();
            }
        }
    }

    /// Notes a new key that takes `weight` bytes, for this thread's next report.
    #[inline]
    pub fn count_new_key(&self, key: &[u8], weight: usize) {
        let new = Arrivals { count: 1, weight: weight as u64, key_bytes: key.len() as u64 };
        UNREPORTED.set(UNREPORTED.get().plus(new));
    }

    /// Moves the clock on, if this thread has added enough keys. `room` says how many bytes the keys
    /// that may be evicted can take. Says by how many bytes the sampler has grown.
    #[inline]
    pub fn advance(&self, limit: u64, room: impl FnOnce() -> u64) -> i64 {
        let enough = limit / (PERIODS_PER_TURNOVER as u64 * REPORTS_PER_PERIOD);
        if UNREPORTED.get().weight <= enough.min(MOST_UNREPORTED) {
            return 0;
        }
        self.report(UNREPORTED.take(), limit, room())
    }

    #[cold]
    fn report(&self, arrivals: Arrivals, limit: u64, room: u64) -> i64 {
        let state = &mut *self.state.lock();
        let slots = self.slots.get_or_init(|| {
            let count = 1 << (limit / BYTES_PER_SLOT).clamp(FEWEST_SLOTS, MOST_SLOTS).ilog2();
            (0..count).map(|_| AtomicU64::new(0)).collect()
        });
        let size = size_of_val(&slots[..]) as i64;
        let growth = size - mem::replace(&mut state.counted, size);
        state.arrivals = state.arrivals.plus(arrivals);
        let Arrivals { count, weight, key_bytes } = state.arrivals;
        let keys_that_fit = room as f64 * count as f64 / weight as f64;
        let share = (slots.len() / SLOTS_PER_SAMPLE) as f64 / keys_that_fit;
        let period = (room / PERIODS_PER_TURNOVER as u64).max(1);
        if growth > 0 || weight >= period {
            self.threshold.store((share * f64::from(u32::MAX)) as u32, Relaxed);
        }
        if weight >= period {
            for _ in 0..(weight / period).min(LONGEST_WINDOW as u64) {
                self.end_period(slots, &mut state.reuse);
            }
            // The usual queue's copies of keys take one period's worth of bytes at most.
            let copies = key_bytes as f64 / weight as f64;
            let usual = (copies.recip() as usize).clamp(1, USUAL_PERIODS);
            let window = state.reuse.best_window(usual, 1.0 + copies);
            self.window.store(window.unwrap_or(0) as u32, Relaxed);
            let left =
                |total: u64| (total as f64 * (weight % period) as f64 / weight as f64) as u64;
            state.arrivals = Arrivals {
                count: left(count),
                weight: weight % period,
                key_bytes: left(key_bytes),
            };
        }
        growth
    }

    /// Forgets all that it has learnt, and says by how many bytes it has grown. Readers take no
    /// lock, so the empty table stays for the next time that eviction is on.
    pub fn stop(&self) -> i64 {
        let state = &mut *self.state.lock();
        if state.counted == 0 {
            return 0;
        }
        self.threshold.store(0, Relaxed);
        self.window.store(0, Relaxed);
        for slot in self.slots.get().into_iter().flatten() {
            slot.store(0, Relaxed);
        }
        -mem::take(state).counted
    }

    fn end_period(&self, slots: &[AtomicU64], reuse: &mut Reuse) {
        let now = self.now.fetch_add(1, Relaxed);
        reuse.decay();
        for slot in slots {
            let sample = Sample(slot.load(Relaxed));
            let Some(stage) = sample.stage() else { continue };
            reuse.count_waiting(stage, sample.age(now));
            if sample.age(now) + 1 >= stage.horizon() {
                slot.store(0, Relaxed);
            }
        }
    }
}
