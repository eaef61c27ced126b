//! Makes room for a write by evicting keys. Each eviction is a write like any other, so the log,
//! scans and watchers hear of it. A key that a transaction has locked is passed over.

use std::sync::Arc;
use std::time::Instant;

use skipkv_collections::record::{self, Edit, Record};
use skipkv_collections::{Probe, pin};
use smallvec::SmallVec;

use super::victims::Victims;
use crate::keyspace::LOCATED_AT_ONCE;
use crate::keyspace::access::{Access, BYTES_PER_KEY, Busy};
use crate::keyspace::effect::Cause;
use crate::keyspace::lock::Lock;

/// A batch counts as this many keys, even if it has fewer.
const KEYS_PER_STEP: usize = 8;

/// What one batch of victims came to.
#[derive(Default)]
struct Evicted {
    bytes: usize,
    passed: usize,
    /// A lock that kept some of them.
    in_the_way: Option<Arc<Lock>>,
}

impl Access<'_> {
    /// Says whether a write of about this many bytes may go ahead, after evicting what it takes.
    /// Call it before the command has changed anything.
    #[inline(never)]
    pub fn make_room(&mut self, incoming: usize) -> Result<bool, Busy> {
        let databases = &self.space.databases;
        if !databases.budget.get().evicts() {
            return Ok(databases.excess(0) == 0);
        }
        if databases.excess(incoming + databases.room_for_buffers()) == 0 {
            return Ok(true);
        }
        let outcome = self.evict_for(incoming);
        // The evictions are no part of the command.
        self.begin_command();
        outcome
    }

    /// A write frees what it needs, and somewhat more if the data is over the limit. It leaves the
    /// rest of another's excess to the sweeper, unless that is large.
    #[inline(never)]
    fn evict_for(&mut self, incoming: usize) -> Result<bool, Busy> {
        let (databases, mut freed, mut passed) = (&self.space.databases, 0, 0);
        let (limit, mut in_vain) = (databases.budget.get().limit, 0);
        if incoming as u64 > limit {
            return Ok(false);
        }
        loop {
            let excess = databases.excess(incoming + databases.room_for_buffers());
            if excess == 0 || freed > 2 * incoming && excess < limit / 16 {
                self.space.help_compact(freed, self.is_worker());
                return Ok(true);
            }
            let Some(evicted) = self.evict_some(&mut in_vain) else {
                return Ok(databases.excess(0) == 0);
            };
            self.spend(evicted.passed.max(KEYS_PER_STEP) * BYTES_PER_KEY)?;
            freed += evicted.bytes;
            passed = if evicted.bytes > 0 { 0 } else { passed + evicted.passed as u64 };
            // Perhaps every key that could go is locked.
            if let Some(lock) = evicted.in_the_way.filter(|_| passed > self.space.totals().keys) {
                if !self.may_block {
                    return Err(self.blocked_by(lock));
                }
                lock.wait();
            }
        }
    }

    /// The sweeper's part: evicts until `deadline` while the data is over the limit. Says whether it
    /// had to stop early.
    pub(in crate::keyspace) fn evict_excess(&mut self, deadline: Instant) -> bool {
        let (space, databases) = (self.space, &self.space.databases);
        let evicts = databases.budget.get().evicts();
        if !evicts || databases.is_roomy() {
            space.chooser.lock().rest(databases);
        }
        if !evicts || self.is_replica() || space.write_refusal().is_some() {
            return false;
        }
        let (mut has_evicted, mut in_vain) = (false, 0);
        while databases.excess(0) > 0 && Instant::now() < deadline {
            let Some(evicted) = self.evict_some(&mut in_vain) else { break };
            has_evicted |= evicted.bytes > 0;
        }
        self.journal.iter().filter(|_| has_evicted).for_each(|journal| journal.hurry());
        Instant::now() >= deadline
    }

    /// `None` if no key may be evicted. It counts the calls in a row that have evicted nothing.
    fn evict_some(&mut self, in_vain: &mut u8) -> Option<Evicted> {
        let Victims { keys, most_heat, passed } =
            self.space.chooser.lock().choose(&self.space.databases, *in_vain)?;
        let keys: SmallVec<[_; LOCATED_AT_ONCE]> = keys.keys().collect();
        let (selected, may_block) = (self.database, std::mem::take(&mut self.may_block));
        let (view, mut evicted) =
            (self.space.locks.view(), Evicted { passed, ..Evicted::default() });
        self.removal_cause = Cause::Evicted;
        for same_db in keys.chunk_by(|a, b| a.0 == b.0) {
            self.select(same_db[0].0);
            let mut probes = SmallVec::<[Probe; LOCATED_AT_ONCE]>::new();
            let mut in_the_way = None;
            for &(db, key) in same_db {
                match view.lock_on(db, key) {
                    Some(lock) => in_the_way = Some(Arc::clone(lock)),
                    None => probes.push(Probe::new(key)),
                }
            }
            _ = self.evict_keys(&probes, most_heat, &mut evicted.bytes);
            evicted.in_the_way = self.scratch.blocker.take().or(in_the_way).or(evicted.in_the_way);
        }
        (self.database, self.may_block, self.removal_cause) = (selected, may_block, Cause::Deleted);
        *in_vain = if evicted.bytes > 0 { 0 } else { in_vain.saturating_add(1) };
        Some(evicted)
    }

    /// It is pinned throughout, so it does not block.
    fn evict_keys(&mut self, keys: &[Probe], most_heat: u8, freed: &mut usize) -> Result<(), Busy> {
        let (space, guard) = (self.space, &pin());
        let mut probes = SmallVec::<[Probe; LOCATED_AT_ONCE]>::from_slice(keys);
        space.locate(self.db(), &mut probes, guard);
        let (evict, mut count) = (space.databases.budget.get().evict, 0);
        let outcome = self.together(keys.iter().map(Probe::key), |access| {
            probes.iter().try_for_each(|key| {
                let mut bytes = 0;
                let decide = |old: Option<Record>| match old {
                    Some(old)
                        if evict.allows(old.expires) && record::heat(old.entry()) <= most_heat =>
                    {
                        bytes = old.key().len() + old.value.len();
                        Edit::Remove
                    }
                    _ => Edit::Keep,
                };
                if access.update(key, decide)? {
                    (count, *freed) = (count + 1, *freed + bytes);
                }
                Ok(())
            })
        });
        space.evicted.add(count);
        outcome
    }
}
