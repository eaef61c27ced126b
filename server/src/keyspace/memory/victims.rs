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

/// The queue keeps one part in this many of the limit.
const QUEUE_SHARE: u64 = 10;
/// For each byte that the hand passes in vain, this many are taken from the queue.
const QUEUE_PER_HAND: usize = 8;
/// The hand goes on while one part in this many of what it passes is cold.
const RICH: usize = 4;
/// After this many steps of the hand without a cold key, warmer keys will do.
const PATIENCE: usize = 4;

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
    steps: usize,
    steps_in_vain: usize,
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
    pub(super) fn choose(&mut self, databases: &Databases) -> Option<Victims> {
        let is_desperate = self.steps_in_vain >= PATIENCE;
        let least = match databases.budget.limit {
            // Beyond the limit, the queue is mostly keys that have gone.
            limit if self.credit == 0 => limit,
            _ if is_desperate => 0,
            limit => limit / QUEUE_SHARE,
        };
        if let Some((batch, growth)) = databases.probation.pop(least as usize) {
            databases.count_bytes(growth);
            self.credit = self.credit.saturating_sub(batch.weight);
            self.steps_in_vain = self.steps_in_vain.min(PATIENCE - 1);
            let mut keys = Batch::default();
            let strangers = batch.keys().filter(|&(db, key)| !self.ghosts.insert(db, key));
            strangers.for_each(|(db, key)| keys.push(db, key, 0));
            return Some(Victims { keys, most_heat: NEW, passed: batch.len() });
        }
        self.move_hand(databases, is_desperate)
    }

    /// Forgets what it knows, when the cache is far from full.
    pub(super) fn rest(&mut self, databases: &Databases) {
        databases.count_bytes(databases.probation.clear() + self.ghosts.fit(0));
    }

    fn move_hand(&mut self, databases: &Databases, is_desperate: bool) -> Option<Victims> {
        let (guard, budget) = (&pin(), databases.budget);
        let (db, table) = self.find_table(databases, guard)?;
        let mut step = Step::new(db, budget, if is_desperate { u8::MAX } else { COLD });
        let next = step.take(table, &self.hand.from, guard);
        let Step { victims, passed_bytes, .. } = step;
        self.lap_bytes = if next.is_some() { self.lap_bytes + passed_bytes } else { 0 };
        self.hand.advance(next);
        self.credit = match passed_bytes {
            bytes if RICH * victims.keys.weight >= bytes && !is_desperate => 0,
            // It is following keys that arrive in order, and must outrun them to end its lap.
            bytes if self.lap_bytes as u64 > budget.limit => bytes / 2,
            bytes => QUEUE_PER_HAND * bytes,
        };
        self.steps_in_vain = if victims.keys.len() > 0 { 0 } else { self.steps_in_vain + 1 };
        Some(victims)
    }

    /// Takes the hand on to a database with keys that may be evicted.
    fn find_table<'g>(
        &mut self,
        databases: &'g Databases,
        guard: &'g Guard,
    ) -> Option<(Db, &'g Table)> {
        let in_use = databases.in_use();
        let census = |&db: &Db| databases.get(db).table(guard).census();
        self.steps += 1;
        if self.ghosts.slots.is_empty() || self.steps.is_multiple_of(64) {
            let keys = in_use.iter().map(|db| census(db).keys).sum::<u64>();
            databases.count_bytes(self.ghosts.fit(keys as usize));
        }
        for _ in 0..in_use.len() {
            self.hand.database %= in_use.len();
            let db = in_use[self.hand.database];
            let census = census(&db);
            if census.expiring > 0 || census.keys > 0 && databases.budget.evict == Evict::All {
                return Some((db, databases.get(db).table(guard)));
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
    victims: Victims,
    passed_bytes: usize,
}

impl Step {
    fn new(db: Db, budget: Budget, most_heat: u8) -> Step {
        let victims = Victims { keys: Batch::default(), most_heat, passed: 0 };
        Step { db, budget, victims, passed_bytes: 0 }
    }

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
        if self.victims.most_heat > COLD {
            let heats = entries.iter().take(LOCATED_AT_ONCE).map(|&entry| record::heat(entry));
            self.victims.most_heat = heats.min().unwrap_or(COLD);
        }
        let stopped = entries.iter().find(|&&entry| self.pass(entry).is_break());
        stopped.map(|entry| entry.key().to_vec()).or(next)
    }

    /// Takes a key or cools it, unless the step is over.
    fn pass(&mut self, entry: EntryRef) -> ControlFlow<()> {
        let Victims { keys, passed, .. } = &self.victims;
        if *passed == LOCATED_AT_ONCE || keys.weight >= self.budget.batch_bytes() {
            return Break(());
        }
        let bytes = Footprint::read(entry).bytes;
        self.victims.passed += 1;
        self.passed_bytes += bytes;
        if record::heat(entry) <= self.victims.most_heat {
            self.victims.keys.push(self.db, entry.key(), bytes);
        } else {
            record::change_heat(entry, |heat| heat.saturating_sub(1));
        }
        Continue(())
    }
}
