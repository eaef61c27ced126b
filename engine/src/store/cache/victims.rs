//! Chooses the keys to evict next.
//!
//! Most come from the end of the probation queue. The hand takes over while that queue is short, or
//! while it finds many cold keys. Otherwise it still moves a little, so that keys which were hot
//! long ago cool down and go, however few new ones earn their place.
//!
//! While the sampler asks for a window, the queue counts as short until its oldest keys have waited
//! that long. The hand then leaves unused keys alone, and treats used keys nearly as LRU does.

use std::hash::BuildHasher;

use skipkv_collections::{Guard, pin};

use super::budget::{Budget, Evict};
use super::hand::{HandStep, Rules};
use super::heat::{COOLED, NEW};
use super::probation::{KeyBatch, Length, Probation};
use super::reuse::PERIODS_PER_TURNOVER;
use super::sampler::USUAL_PERIODS;
use crate::key::Db;
use crate::store::database::{Databases, Table, WalkPosition};

/// The queue is long enough once its keys weigh this part of the room, or its copies take that.
const QUEUE_WEIGHT: u64 = 10;
const QUEUE_FOOTPRINT: u64 = 32;
/// The copies in its extension may take this part of the room.
const EXTENSION_FOOTPRINT: u64 = 2;
/// For each byte that the hand passes in vain, this many are taken from the queue.
const QUEUE_PER_HAND: usize = 8;
/// The hand goes on while one part in this many of what it passes is cold.
const RICH: usize = 4;
/// Its laps are then short. So unless the queue is too, a lap cools the keys that have been used
/// only if this many times the limit has gone through the cache since the last lap that did.
const TURNOVERS_PER_COOLING: u64 = 4;
/// After this many steps without an eviction, even a short queue will do. From then on, each step
/// of the hand takes warmer keys than the last, though only a few.
pub const PATIENCE: u8 = 16;
/// To make room for a window, the hand passes this many bytes for each that is evicted, and may run
/// this many laps ahead of that. Beyond it the keys in use do not fit beside the window, so only
/// some new keys get one.
const PASSED_PER_EVICTED: u64 = 16;
const MOST_LAPS_IN_VAIN: u64 = 8;
/// Keys that have been in the queue for this many periods too long are left to the hand.
const OVERDUE: u32 = PERIODS_PER_TURNOVER as u32;
/// What a step counts as when it has to look for keys with an expiry time.
const KEYS_PER_SWEEP: usize = 256;

/// Keys to evict, unless they have become warmer than `most_heat`.
pub struct Victims {
    pub keys: KeyBatch,
    pub most_heat: u8,
    /// How many keys were looked at to find them.
    pub passed: usize,
}

#[derive(Default)]
pub struct Chooser {
    hand: WalkPosition,
    /// The bytes to take from the queue before the hand moves again.
    credit: usize,
    /// The bytes that it has passed in this database.
    lap_bytes: usize,
    lap_cools: bool,
    /// The weight of the victims since a lap that cools began.
    turnover: u64,
    /// The bytes that it has passed for a window, less what its victims have paid for.
    effort: u64,
    /// [`Databases::cache_room`], as it was a few steps ago.
    room: u64,
    /// `None` until the cache has had to evict.
    aging: Option<Aging>,
    steps: u64,
    ghosts: Ghosts,
}

/// Which laps cool and take unused keys. Those are for the keys that the queue does not know of, and
/// come so far apart that no key meets two of them while it is on probation.
struct Aging {
    is_on: bool,
    /// There has been no such lap, so the keys from before the queue began are still there.
    is_first: bool,
    /// The period of the last one, and the weight of the hand's victims since.
    since: u32,
    evicted: u64,
}

impl Aging {
    /// The keys that the queue does not know of are older than its oldest.
    fn new(probation: &Probation) -> Aging {
        let (now, window) = (probation.sampler.now(), probation.sampler.window());
        let since = probation.lock().oldest_period().unwrap_or(now);
        let is_on = window.is_none_or(|window| now.wrapping_sub(since) >= window);
        Aging { is_on, is_first: !is_on, since: if is_on { now } else { since }, evicted: 0 }
    }

    fn begin_lap(&mut self, now: u32, window: Option<u32>, room: u64) {
        // New keys move the sampler's clock, but a cache also fills as its values grow.
        let by_weight = self.evicted.saturating_mul(PERIODS_PER_TURNOVER as u64) / room;
        let waited = u64::from(now.wrapping_sub(self.since)).max(by_weight);
        let was_on = self.is_on;
        self.is_on = match window {
            // A window counts from the end of the last lap, however slow that was.
            Some(window) => !was_on && waited > window.into(),
            None => waited > USUAL_PERIODS as u64,
        };
        if self.is_on || was_on && window.is_some() {
            (self.is_first, self.since, self.evicted) = (false, now, 0);
        }
    }
}

/// Fingerprints of the keys that lately left the queue. One that is back has a second chance.
#[derive(Default)]
struct Ghosts {
    slots: Vec<u16>,
    hasher: foldhash::fast::RandomState,
}

impl Ghosts {
    /// Notes a key, and says whether it was noted already.
    #[inline]
    fn insert(&mut self, db: Db, key: &[u8]) -> bool {
        let hash = self.hasher.hash_one((db, key));
        let (slot, print) =
            (hash as usize & self.slots.len().wrapping_sub(1), (hash >> 48) as u16 | 1);
        self.slots.get_mut(slot).is_some_and(|slot| std::mem::replace(slot, print) == print)
    }

    /// Starts afresh if there are far more or far fewer slots than keys. Says by how many bytes it grew.
    fn fit(&mut self, keys: usize) -> i64 {
        let before = size_of_val(&self.slots[..]) as i64;
        if !(keys / 3..=keys * 3 / 2).contains(&self.slots.len()) {
            self.slots = vec![0; keys.checked_ilog2().map_or(0, |bits| 1 << bits)];
        }
        size_of_val(&self.slots[..]) as i64 - before
    }
}

impl Chooser {
    /// The next victims, which may be none this time. `None` if no key may be evicted at all.
    pub(crate) fn choose(&mut self, databases: &Databases, steps_in_vain: u8) -> Option<Victims> {
        // Eviction may have been turned off since the caller began.
        let budget = Some(databases.budget.get()).filter(|budget| budget.evicts())?;
        if self.aging.is_none() || budget.evict == Evict::All || self.steps.is_multiple_of(16) {
            self.room = databases.cache_room().max(budget.least_room());
        }
        let window = databases.probation.sampler.window();
        self.aging.get_or_insert_with(|| Aging::new(&databases.probation));
        let Some(batch) = self.take_batch(databases, window, steps_in_vain) else {
            let forced = steps_in_vain.checked_sub(PATIENCE + 1).map(|steps| COOLED + steps);
            return self.move_hand(databases, budget, window, forced);
        };
        self.credit = self.credit.saturating_sub(batch.weight);
        self.turnover += batch.weight as u64;
        let mut keys = KeyBatch::default();
        let first_timers = batch.keys().filter(|&(db, key)| !self.ghosts.insert(db, key));
        first_timers.for_each(|(db, key)| keys.push(db, key, 0));
        Some(Victims { keys, most_heat: NEW, passed: batch.len() })
    }

    /// The keys whose probation ends now, unless it is the hand's turn.
    fn take_batch(
        &mut self,
        databases: &Databases,
        window: Option<u32>,
        steps_in_vain: u8,
    ) -> Option<KeyBatch> {
        let (queue, room) = (&mut databases.probation.lock(), self.room);
        let usual = Length { weight: room / QUEUE_WEIGHT, footprint: room / QUEUE_FOOTPRINT };
        if window.is_some() {
            queue.extend(usual);
        } else {
            self.effort = 0;
        }
        let sampler = &databases.probation.sampler;
        let (now, wait) = (sampler.now(), sampler.longest_wait());
        let (most_copies, before) = (room / EXTENSION_FOOTPRINT, queue.footprint());
        let is_tired = self.effort >= room.saturating_mul(MOST_LAPS_IN_VAIN) && queue.is_extended();
        let batch = if steps_in_vain > PATIENCE {
            None
        } else if steps_in_vain == PATIENCE || is_tired {
            // Cutting every key's window a little short would lose them all, so a few get none.
            let batch = queue
                .pop_waited(now, wait, most_copies)
                .or_else(|| queue.pop_last_extended())
                .or_else(|| queue.pop_beyond(Length::default()));
            self.pay(batch.as_ref().map_or(0, |batch| batch.weight));
            batch
        } else if self.credit == 0 {
            // The queue is not needed now, but must not grow for ever. The hand gets its oldest.
            let too_long = Length { weight: room, footprint: 2 * usual.footprint };
            let overdue = wait + OVERDUE;
            while window.is_none() && queue.pop_beyond(too_long).is_some() {}
            while queue.pop_waited(now, overdue, most_copies).is_some() {}
            None
        } else {
            let waited = queue.pop_waited(now, wait, most_copies);
            waited.or_else(|| window.is_none().then(|| queue.pop_beyond(usual)).flatten())
        };
        databases.count_bytes(queue.footprint() - before);
        batch
    }

    fn pay(&mut self, evicted: usize) {
        self.effort = self.effort.saturating_sub(PASSED_PER_EVICTED * evicted as u64);
    }

    /// Keeps the queue from growing in a cache where keys are deleted before any must be evicted.
    pub(crate) fn trim(&self, databases: &Databases) {
        let (queue, sampler) = (&mut databases.probation.lock(), &databases.probation.sampler);
        let before = queue.footprint();
        queue.drop_older(sampler.now(), sampler.longest_wait() + OVERDUE);
        databases.count_bytes(queue.footprint() - before);
    }

    /// Forgets what it knows, when the cache is far from full or has nothing to evict.
    pub(crate) fn rest(&mut self, databases: &Databases) {
        databases.count_bytes(databases.probation.clear() + self.ghosts.fit(0));
        (self.aging, self.effort) = (None, 0);
    }

    fn move_hand(
        &mut self,
        databases: &Databases,
        budget: Budget,
        window: Option<u32>,
        forced: Option<u8>,
    ) -> Option<Victims> {
        let guard = &pin();
        let Some((db, table)) = self.find_table(databases, budget, window, guard) else {
            self.rest(databases);
            return None;
        };
        self.steps += 1;
        if self.ghosts.slots.is_empty() || self.steps.is_multiple_of(64) {
            let count = |&db: &Db| databases.get(db).table(guard).census().keys as usize;
            let keys = databases.in_use().iter().map(count).sum();
            databases.count_bytes(self.ghosts.fit(keys));
        }
        let (aging, most_effort) =
            (self.aging.as_mut()?, self.room.saturating_mul(MOST_LAPS_IN_VAIN));
        let rules = Rules {
            forced,
            // A cache that has just filled with unused keys may have no others to give.
            takes_cold: aging.is_on || aging.is_first && self.effort > most_effort / 2,
            cools_new: aging.is_on,
            cools_used: self.lap_cools || self.credit > 0 || window.is_some(),
            favours_recent: window.is_some(),
        };
        let (sampler, victims) = (&databases.probation.sampler, KeyBatch::default());
        let takes_next = self.steps.is_multiple_of(2);
        let mut step = HandStep {
            db,
            budget,
            rules,
            sampler,
            victims,
            passed: 0,
            passed_bytes: 0,
            takes_next,
        };
        let next = step.take(table, &self.hand.from, guard);
        let HandStep { victims, passed, passed_bytes, .. } = step;

        aging.evicted += victims.weight as u64;
        self.lap_bytes = if next.is_some() { self.lap_bytes + passed_bytes } else { 0 };
        self.hand.advance(next);
        self.turnover += victims.weight as u64;
        self.effort += passed_bytes as u64;
        self.pay(victims.weight);
        self.effort = self.effort.min(most_effort);
        let is_rich = RICH * victims.weight >= passed_bytes && forced.is_none() && window.is_none();
        self.credit = match passed_bytes {
            _ if is_rich => 0,
            // It is following keys that arrive in order, and must outrun them to end its lap.
            bytes if self.lap_bytes as u64 > self.room => bytes / 2,
            bytes => QUEUE_PER_HAND * bytes,
        };
        let passed = if budget.evict == Evict::All { passed } else { passed.max(KEYS_PER_SWEEP) };
        Some(Victims { keys: victims, most_heat: forced.unwrap_or(COOLED), passed })
    }

    /// Takes the hand on to a database with keys that may be evicted.
    fn find_table<'g>(
        &mut self,
        databases: &'g Databases,
        budget: Budget,
        window: Option<u32>,
        guard: &'g Guard,
    ) -> Option<(Db, &'g Table)> {
        let in_use = databases.in_use();
        for _ in 0..in_use.len() {
            if self.hand.database >= in_use.len() {
                self.lap_cools = self.turnover / TURNOVERS_PER_COOLING >= self.room;
                self.aging.as_mut()?.begin_lap(
                    databases.probation.sampler.now(),
                    window,
                    self.room,
                );
                (self.hand.database, self.turnover) =
                    (0, if self.lap_cools { 0 } else { self.turnover });
            }
            let db = in_use[self.hand.database];
            let table = databases.get(db).table(guard);
            let census = table.census();
            if census.expiring > 0 || census.keys > 0 && budget.evict == Evict::All {
                return Some((db, table));
            }
            self.hand.advance(None);
        }
        None
    }
}
