//! Chooses the keys to evict next.
//!
//! Most come from the end of the probation queue. The hand takes over while that queue is short, or
//! while it finds many cold keys. Otherwise it still moves a little, so that keys which were hot
//! long ago cool down and go, however few new ones earn their place.

use std::hash::BuildHasher;
use std::ops::Bound::{Included, Unbounded};
use std::ops::ControlFlow::{self, Break, Continue};

use skipkv_collections::record::{self, Footprint};
use skipkv_collections::{Direction, EntryRef, Guard, pin};

use super::budget::{Budget, Evict};
use super::heat::{COLD, NEW};
use super::probation::Batch;
use crate::keyspace::LOCATED_AT_ONCE;
use crate::keyspace::database::{Cursor, Databases, Db, Table};

/// The queue is long enough once its keys weigh this part of the limit, or its copies take that.
const QUEUE_WEIGHT: u64 = 10;
const QUEUE_FOOTPRINT: u64 = 32;
/// For each byte that the hand passes in vain, this many are taken from the queue.
const QUEUE_PER_HAND: usize = 8;
/// The hand goes on while one part in this many of what it passes is cold.
const RICH: usize = 4;
/// Its laps are then short. So unless the queue is too, a lap cools the keys that have been used
/// only if this many times the limit has gone through the cache since the last lap that did.
const TURNOVERS_PER_COOLING: u64 = 4;
/// After this many steps without an eviction, even a short queue will do. From then on, each step
/// of the hand takes warmer keys than the last, though only a few.
const PATIENCE: u8 = 16;
const MOST_WARM_VICTIMS: usize = 8;
/// What a step counts as when it has to look for keys with an expiry time.
const KEYS_PER_SWEEP: usize = 256;

/// Keys to evict, unless they have become warmer than `most_heat`.
pub struct Victims {
    pub keys: Batch,
    pub most_heat: u8,
    /// How many keys were looked at to find them.
    pub passed: usize,
}

#[derive(Default)]
pub struct Chooser {
    hand: Cursor,
    /// The bytes to take from the queue before the hand moves again.
    credit: usize,
    /// The bytes that it has passed in this database.
    lap_bytes: usize,
    lap_cools: bool,
    /// The weight of the victims since a lap that cools began.
    turnover: u64,
    steps: u64,
    ghosts: Ghosts,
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
    pub(super) fn choose(&mut self, databases: &Databases, steps_in_vain: u8) -> Option<Victims> {
        // Eviction may have been turned off since the caller began.
        let budget @ Budget { limit, .. } = Some(databases.budget.get()).filter(|b| b.evicts())?;
        let pop = |weight, footprint| {
            let (batch, growth) = databases.probation.pop_beyond(weight, footprint)?;
            databases.count_bytes(growth);
            Some(batch)
        };
        let batch = match self.credit {
            _ if steps_in_vain == PATIENCE => pop(0, 0),
            _ if steps_in_vain > PATIENCE => None,
            0 => {
                // The queue is not needed now, but must not grow for ever. The hand gets its oldest.
                while pop(limit, 2 * limit / QUEUE_FOOTPRINT).is_some() {}
                None
            }
            _ => pop(limit / QUEUE_WEIGHT, limit / QUEUE_FOOTPRINT),
        };
        let most_heat = COLD + steps_in_vain.saturating_sub(PATIENCE);
        let Some(batch) = batch else { return self.move_hand(databases, budget, most_heat) };
        self.credit = self.credit.saturating_sub(batch.weight);
        self.turnover += batch.weight as u64;
        let mut keys = Batch::default();
        let first_timers = batch.keys().filter(|&(db, key)| !self.ghosts.insert(db, key));
        first_timers.for_each(|(db, key)| keys.push(db, key, 0));
        Some(Victims { keys, most_heat: NEW, passed: batch.len() })
    }

    /// Forgets what it knows, when the cache is far from full or has nothing to evict.
    pub(super) fn rest(&mut self, databases: &Databases) {
        databases.count_bytes(databases.probation.clear() + self.ghosts.fit(0));
    }

    fn move_hand(
        &mut self,
        databases: &Databases,
        budget: Budget,
        most_heat: u8,
    ) -> Option<Victims> {
        let guard = &pin();
        let Some((db, table)) = self.find_table(databases, budget, guard) else {
            self.rest(databases);
            return None;
        };
        self.steps += 1;
        if self.ghosts.slots.is_empty() || self.steps.is_multiple_of(64) {
            let count = |&db: &Db| databases.get(db).table(guard).census().keys as usize;
            let keys = databases.in_use().iter().map(count).sum();
            databases.count_bytes(self.ghosts.fit(keys));
        }
        let victims = Victims { keys: Batch::default(), most_heat, passed: 0 };
        let cools_used = self.lap_cools || self.credit > 0;
        let mut step = Step { db, budget, cools_used, victims, passed_bytes: 0 };
        let next = step.take(table, &self.hand.from, guard);
        let Step { victims, passed_bytes, .. } = step;

        self.lap_bytes = if next.is_some() { self.lap_bytes + passed_bytes } else { 0 };
        self.hand.advance(next);
        self.turnover += victims.keys.weight as u64;
        let is_rich = RICH * victims.keys.weight >= passed_bytes && most_heat == COLD;
        self.credit = match passed_bytes {
            _ if is_rich => 0,
            // It is following keys that arrive in order, and must outrun them to end its lap.
            bytes if self.lap_bytes as u64 > budget.limit => bytes / 2,
            bytes => QUEUE_PER_HAND * bytes,
        };
        if budget.evict == Evict::Expiring {
            return Some(Victims { passed: victims.passed.max(KEYS_PER_SWEEP), ..victims });
        }
        Some(victims)
    }

    /// Takes the hand on to a database with keys that may be evicted.
    fn find_table<'g>(
        &mut self,
        databases: &'g Databases,
        budget: Budget,
        guard: &'g Guard,
    ) -> Option<(Db, &'g Table)> {
        let in_use = databases.in_use();
        for _ in 0..in_use.len() {
            if self.hand.database >= in_use.len() {
                self.lap_cools = self.turnover / TURNOVERS_PER_COOLING >= budget.limit;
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

/// One step of the hand.
struct Step {
    db: Db,
    budget: Budget,
    cools_used: bool,
    victims: Victims,
    passed_bytes: usize,
}

impl Step {
    /// Passes a few keys from `from` on, and says where to go on.
    fn take(&mut self, table: &Table, from: &[u8], guard: &Guard) -> Option<Vec<u8>> {
        let (map, mut entries) = (table.map(), Vec::with_capacity(LOCATED_AT_ONCE + 1));
        let mut next = None;
        if self.budget.evict == Evict::All {
            map.scan((Included(from), Unbounded), Direction::Forward, guard, &mut |entry| {
                entries.push(entry);
                if entries.len() > LOCATED_AT_ONCE { Break(()) } else { Continue(()) }
            });
        } else {
            // At the end of time, the keys that are due are those with an expiry time.
            next = map.sweep(from, u64::MAX, guard, &mut |due| entries.extend_from_slice(due));
            entries.retain(|entry| entry.key() >= from);
        }
        let stopped = entries.iter().find(|&&entry| self.pass(entry).is_break());
        stopped.map(|entry| entry.key().to_vec()).or(next)
    }

    /// Takes a key or cools it, unless the step is over.
    fn pass(&mut self, entry: EntryRef) -> ControlFlow<()> {
        let &Victims { ref keys, most_heat, passed } = &self.victims;
        let has_enough = keys.weight >= self.budget.batch_bytes()
            || most_heat > COLD && keys.len() == MOST_WARM_VICTIMS;
        if passed == LOCATED_AT_ONCE || has_enough {
            return Break(());
        }
        let bytes = Footprint::read(entry).bytes;
        self.victims.passed += 1;
        self.passed_bytes += bytes;
        if record::heat(entry) <= most_heat {
            self.victims.keys.push(self.db, entry.key(), bytes);
        } else if self.cools_used || record::heat(entry) == NEW {
            record::change_heat(entry, |heat| heat.saturating_sub(1));
        }
        Continue(())
    }
}
