//! Makes room for a write by evicting keys. Each eviction is a write like any other, so the log,
//! scans and watchers hear of it. A key that a transaction has locked is passed over.

use std::time::Instant;

use skipkv_collections::record::{self, Edit, Record};
use skipkv_collections::{Probe, pin};
use smallvec::SmallVec;

use crate::limits::{LOCATED_AT_ONCE, UPKEEP_TIME};
use crate::lock::entry::Conflict;
use crate::store::cache::heat::NEW;
use crate::store::cache::victims::{PATIENCE, Victims};
use crate::txn::access::{Access, BYTES_PER_KEY, Busy};
use crate::value::effect::Cause;

/// A batch counts as this many keys, even if it has fewer.
const KEYS_PER_STEP: usize = 8;
/// While new keys have a window, the data may be over the limit by this part of it, so that several
/// writes can share the hand's way past a long run of them.
const SLACK: u64 = 128;

/// How badly room is needed.
#[derive(Clone, Copy, PartialEq)]
enum Need {
    /// Only connections' buffers lack it. They may soon be gone, and may have brought a value that
    /// takes much of the cache. The hand leaves that alone.
    ForBuffers,
    /// The data is within [`SLACK`] of the limit, and the hand may take its time.
    Soon,
    Now,
}

/// What one batch of victims came to.
#[derive(Default)]
struct Evicted {
    bytes: usize,
    passed: usize,
    /// A lock that kept some of them.
    in_the_way: Option<Conflict>,
}

impl Access<'_> {
    /// Says whether a write of about this many bytes may go ahead, after evicting what it takes.
    /// Call it before the command has changed anything. Nothing is evicted yet for a large write,
    /// which must [`reserve`](Self::reserve) its room.
    #[inline(never)]
    pub fn make_room(&mut self, incoming: usize) -> Result<bool, Busy> {
        let databases = &self.space.databases;
        let budget = databases.budget.get();
        if !budget.evicts() {
            return Ok(databases.excess(0) == 0);
        }
        self.space.report_new_keys();
        if databases.excess(incoming + databases.room_for_buffers()) == 0 {
            return Ok(true);
        }
        let is_large = databases.is_large(incoming);
        if incoming as u64 > budget.limit || is_large && databases.to_evict(0) == 0 {
            return Ok(incoming as u64 <= budget.limit);
        }
        let outcome = self.evict_for(if is_large { 0 } else { incoming });
        // The evictions are no part of the command.
        self.begin_command();
        outcome
    }

    /// A write frees what it needs, and somewhat more if the data is over the limit. It leaves the
    /// rest of another's excess to the sweeper. If that is large, it first helps for a slice of time.
    #[inline(never)]
    fn evict_for(&mut self, incoming: usize) -> Result<bool, Busy> {
        let (databases, mut freed, mut passed) = (&self.space.databases, 0, 0);
        let (limit, mut in_vain) = (databases.budget.get().limit, 0);
        let mut helping_since = None;
        let mut has_helped =
            || helping_since.get_or_insert_with(Instant::now).elapsed() > UPKEEP_TIME;
        loop {
            let wanted = databases.to_evict(incoming + databases.room_for_buffers());
            let excess = wanted.saturating_sub(databases.room_for_buffers() as u64);
            let need = if excess == 0 { Need::ForBuffers } else { self.need(excess) };
            let has_searched = passed >= usize::from(PATIENCE) * LOCATED_AT_ONCE;
            if wanted == 0
                || freed > 2 * incoming && (excess < limit / 16 || has_helped())
                || need != Need::Now && has_searched
            {
                self.space.compactor.help_compact(databases, freed, self.is_worker());
                return Ok(true);
            }
            let Some(evicted) = self.evict_some(&mut in_vain, need) else {
                return Ok(databases.excess(0) == 0);
            };
            self.spend(evicted.passed * BYTES_PER_KEY)?;
            freed += evicted.bytes;
            passed = if evicted.bytes > 0 { 0 } else { passed + evicted.passed };
            // Perhaps every key that could go is locked.
            let is_stuck = || need == Need::Now && passed as u64 > self.space.totals().keys;
            if let Some(conflict) = evicted.in_the_way.filter(|_| is_stuck()) {
                self.wait_for(conflict)?;
            }
        }
    }

    /// The sweeper's part: evicts until `deadline` while the data is over the limit. Says whether it
    /// had to stop early.
    pub(crate) fn evict_excess(&mut self, deadline: Instant) -> bool {
        let (space, databases) = (self.space, &self.space.databases);
        let evicts = databases.budget.get().evicts();
        if !evicts || databases.is_roomy() {
            space.chooser.lock().rest(databases);
        } else {
            space.chooser.lock().trim(databases);
        }
        if !evicts {
            databases.count_bytes(databases.probation.sampler.stop());
        }
        if !evicts || self.is_replica() || space.write_refusal().is_some() {
            return false;
        }
        let (mut has_evicted, mut in_vain, mut passed) = (false, 0, 0);
        while let excess @ 1.. = databases.to_evict(0)
            && Instant::now() < deadline
        {
            // On an idle server no key grows older, so waiting for a victim could take for ever.
            let has_searched = passed > usize::from(PATIENCE) * LOCATED_AT_ONCE;
            let need = if has_searched { Need::Now } else { self.need(excess) };
            let Some(evicted) = self.evict_some(&mut in_vain, need) else { break };
            has_evicted |= evicted.bytes > 0;
            passed = if evicted.bytes > 0 { 0 } else { passed + evicted.passed };
        }
        if let Some(journal) = self.journal.filter(|_| has_evicted) {
            journal.hurry();
        }
        Instant::now() >= deadline
    }

    /// Evicts what a transaction has put over the limit, while that still has its keys locked. It
    /// never waits, and gives up once it has passed `most_passed` keys in vain.
    pub(crate) fn evict_beside_lock(&mut self, most_passed: usize) {
        let (databases, mut in_vain) = (&self.space.databases, 0);
        let (mut freed, mut passed) = (0, 0);
        while passed <= most_passed && databases.to_evict(0) > 0 {
            let Some(evicted) = self.evict_some(&mut in_vain, Need::Now) else { break };
            freed += evicted.bytes;
            passed = if evicted.bytes > 0 { 0 } else { passed + evicted.passed };
            if self.spend(evicted.passed * BYTES_PER_KEY).is_err() {
                break;
            }
        }
        self.space.compactor.help_compact(databases, freed, self.is_worker());
    }

    fn need(&self, excess: u64) -> Need {
        let has_window = self.space.databases.probation.sampler.window().is_some();
        if has_window && excess < self.space.budget().limit / SLACK {
            Need::Soon
        } else {
            Need::Now
        }
    }

    /// `None` if no key may be evicted. It counts the calls in a row that have evicted nothing,
    /// though that could not wait.
    fn evict_some(&mut self, in_vain: &mut u8, need: Need) -> Option<Evicted> {
        let Victims { keys, most_heat, passed } =
            self.space.chooser.lock().choose(&self.space.databases, *in_vain)?;
        let keys: SmallVec<[_; LOCATED_AT_ONCE]> = keys.keys().collect();
        let (selected, locks) = (self.database, &self.space.locks);
        let view = locks.registry.view();
        let mut evicted = Evicted { passed: passed.max(KEYS_PER_STEP), ..Evicted::default() };
        let longest = match need {
            Need::ForBuffers if most_heat != NEW => (self.space.budget().limit / 4) as usize,
            _ => usize::MAX,
        };
        self.removal_cause = Cause::Evicted;
        for same_db in keys.chunk_by(|a, b| a.0 == b.0) {
            self.select(same_db[0].0);
            let mut probes = SmallVec::<[Probe; LOCATED_AT_ONCE]>::new();
            let mut in_the_way = None;
            for &(db, key) in same_db {
                let may_be_locked = view.is_latching() || !view.is_clear();
                match may_be_locked.then(|| locks.lock_on(&view, db, key)).flatten() {
                    Some(conflict) => in_the_way = Some(conflict),
                    None => probes.push(Probe::new(key)),
                }
            }
            let (_, met) = self.without_waiting(|access| {
                access.evict_keys(&probes, most_heat, longest, &mut evicted.bytes)
            });
            evicted.in_the_way = met.or(in_the_way).or(evicted.in_the_way);
        }
        (self.database, self.removal_cause) = (selected, Cause::Deleted);
        *in_vain =
            if evicted.bytes > 0 || need != Need::Now { 0 } else { in_vain.saturating_add(1) };
        Some(evicted)
    }

    /// It is pinned throughout, so it does not block.
    fn evict_keys(
        &mut self,
        keys: &[Probe],
        most_heat: u8,
        longest: usize,
        freed: &mut usize,
    ) -> Result<(), Busy> {
        let (space, guard) = (self.space, &pin());
        let mut probes = SmallVec::<[Probe; LOCATED_AT_ONCE]>::from_slice(keys);
        space.locate(self.db(), &mut probes, guard);
        let (evict, mut count) = (space.databases.budget.get().evict, 0);
        let outcome = self.together(keys.iter().map(Probe::key), |access| {
            probes.iter().try_for_each(|key| {
                let mut bytes = 0;
                let decide = |old: Option<Record>| match old {
                    Some(old)
                        if evict.allows(old.expires)
                            && record::heat(old.entry()) <= most_heat
                            && old.value.len() <= longest =>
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
