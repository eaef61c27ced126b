//! One step of the clock hand, which takes the keys with no heat left and cools the others.

use std::ops::Bound::{Included, Unbounded};
use std::ops::ControlFlow::{self, Break, Continue};

use skipkv_collections::record::{self, Footprint};
use skipkv_collections::{Direction, EntryRef, Guard};

use super::budget::{Budget, Evict};
use super::heat::{COLD, COOLED, HOT, NEW, USED};
use super::probation::KeyBatch;
use super::reuse::Stage;
use super::sampler::Sampler;
use crate::key::Db;
use crate::limits::LOCATED_AT_ONCE;
use crate::store::database::Table;

/// A step that has to take keys which still have heat takes only this many.
const MOST_WARM_VICTIMS: usize = 8;

/// What the hand does with the keys that it passes.
#[derive(Clone, Copy)]
pub struct Rules {
    /// It takes every key up to this heat, because it has looked in vain for long enough.
    pub forced: Option<u8>,
    pub takes_cold: bool,
    pub cools_new: bool,
    pub cools_used: bool,
    /// It goes by how lately keys were used, and hardly by how often.
    pub favours_recent: bool,
}

pub struct HandStep<'a> {
    pub db: Db,
    pub budget: Budget,
    pub rules: Rules,
    pub sampler: &'a Sampler,
    pub victims: KeyBatch,
    pub passed: usize,
    /// It alternates at each key that has been cooled.
    pub takes_next: bool,
    pub passed_bytes: usize,
}

impl HandStep<'_> {
    /// Passes a few keys from `from` on, and says where to go on.
    pub fn take(&mut self, table: &Table, from: &[u8], guard: &Guard) -> Option<Vec<u8>> {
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
        let Rules { forced, takes_cold, cools_new, cools_used, favours_recent } = self.rules;
        let has_enough = self.victims.weight >= self.budget.batch_bytes()
            || forced.is_some() && self.victims.len() == MOST_WARM_VICTIMS;
        if self.passed == LOCATED_AT_ONCE || has_enough {
            return Break(());
        }
        let (bytes, heat) = (Footprint::read(entry).bytes, record::heat(entry));
        self.passed += 1;
        self.passed_bytes += bytes;
        // Leaving half of the cooled keys keeps the laps coming, and only laps tell ages apart.
        self.takes_next ^= heat == COOLED;
        let takes_cooled = !favours_recent || self.takes_next;
        if heat == COOLED && takes_cooled
            || heat == COLD && takes_cold
            || forced.is_some_and(|most| heat <= most)
        {
            self.victims.push(self.db, entry.key(), bytes);
            if heat >= COOLED {
                self.sampler.offer(self.db, entry.key(), Stage::Evicted);
            }
        } else if heat == NEW && cools_new {
            record::change_heat(entry, |heat| if heat == NEW { COLD } else { heat });
        } else if heat > COOLED && cools_used {
            record::change_heat(entry, |heat| match heat {
                ..=COOLED => heat,
                _ if !favours_recent => heat - 1,
                // One lap more keeps the hottest keys when several laps come at once.
                HOT => USED,
                _ => heat.min(USED) - 1,
            });
        }
        Continue(())
    }
}
