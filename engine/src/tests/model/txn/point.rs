//! Reading and changing keys without a transaction.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use skipkv_collections::Probe;

use super::access::{Access, Busy};
use super::keyspace::{Name, Outcome, keys};

impl Access<'_> {
    /// A worker's plain read.
    pub fn get(&mut self, name: Name) -> Result<u64, Busy> {
        let (space, locks) = (self.space, &*self.space.locks);
        let counter = space.counter(name);
        if self.journal.is_none() && locks.registry.is_idle(&self.view) {
            let value = counter.value.load(Acquire);
            if locks.registry.is_idle(&self.view) {
                return Ok(space.show(name, value));
            }
        } else if let Some(value) = self.load_beside_others(name) {
            return Ok(space.show(name, value));
        }
        let read = || space.show(name, counter.value.load(Acquire));
        self.update_slowly(name, |_| read(), |_| read())
    }

    fn load_beside_others(&mut self, name: Name) -> Option<u64> {
        let (space, locks) = (self.space, &*self.space.locks);
        let load = || space.counter(name).value.load_any(Relaxed);
        self.refresh_view();
        if let Some(value) = locks.read_unlatched(&self.view, (0, name), load) {
            space.note(Outcome::UnlatchedRead);
            return Some(value);
        }
        let _marked = locks.slots.begin_read(self.thread);
        self.refresh_view();
        if self.view.wide_lock_on(0, name).is_some() {
            return None;
        }
        let _latched = locks.stripes.latch(locks.stripes.hash(0, name))?;
        space.note(Outcome::LatchedRead);
        Some(load())
    }

    /// Reads several keys without locks. `None` if the read did not stand.
    pub fn get_optimistically<const N: usize>(&mut self, names: [Name; N]) -> Option<[u64; N]> {
        let space = self.space;
        let witness = self.start_optimistic(&names.map(Probe::new))?;
        let values = names.map(|name| (name, space.counter(name).value.load_any(Relaxed)));
        let stands = self.finish_optimistic(witness);
        space.note(if stands { Outcome::OptimisticRead } else { Outcome::SpoiledRead });
        stands.then(|| values.map(|(name, value)| space.show(name, value)))
    }

    /// Reads several keys as a range in which the map has seen no write overlap the read.
    pub fn read_checked_range<const N: usize>(&mut self, names: [Name; N]) -> Option<[u64; N]> {
        let (space, before) = (self.space, self.start_reading_all()?);
        let values = names.map(|name| (name, space.counter(name).value.load(Acquire)));
        self.finish_reading_all(before, true).then(|| {
            space.note(Outcome::OptimisticRead);
            values.map(|(name, value)| space.show(name, value))
        })
    }

    /// A worker's plain write.
    pub fn increment(&mut self, name: Name) -> Result<(), Busy> {
        let (locks, has_journal) = (&*self.space.locks, self.journal.is_some());
        if let Some(_write) =
            locks.begin_plain_write(self.thread, &self.view, (0, name), has_journal)
        {
            self.space.note(Outcome::FastWrite);
            self.increment_in_slot(name);
            return Ok(());
        }
        self.update_slowly(
            name,
            |own| own.increment_in_slot(name),
            |own| own.increment_locked(name),
        )
    }

    fn update_slowly<T>(
        &mut self,
        name: Name,
        in_slot: impl FnOnce(&Self) -> T,
        locked: impl FnOnce(&mut Self) -> T,
    ) -> Result<T, Busy> {
        let (locks, has_journal) = (&*self.space.locks, self.journal.is_some());
        loop {
            let marked = locks.slots.begin_write(self.thread);
            self.refresh_view();
            if self.view.wide_lock_on(0, name).is_some() {
                break;
            }
            let mut scans = self.view.scans.iter();
            let Some(opening) = scans.find(|s| !s.is_open() && s.range.contains(0, name)) else {
                let Some(_latched) = locks.latch_if_needed(&self.view, (0, name), has_journal)
                else {
                    break;
                };
                return Ok(in_slot(self));
            };
            drop(marked);
            opening.wait_until_open();
        }
        self.lock(keys(&[name]))?;
        let answer = locked(self);
        self.commit();
        Ok(answer)
    }

    /// The map orders two such writes by itself. Only the journal needs one to exclude the other.
    fn increment_in_slot(&self, name: Name) {
        let (counter, has_journal) = (self.space.counter(name), self.journal.is_some());
        counter.use_it(self.thread, has_journal);
        self.tell_scans(name);
        counter.value.fetch_add(1, Release);
        counter.committed.update(|count| count + 1);
        if has_journal {
            // The load lets other threads run before the journal hears of the write.
            counter.journaled.set(counter.newest());
        }
        counter.use_it(self.thread, has_journal);
    }
}
