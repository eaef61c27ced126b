//! Tells the cache's policy what commands do with keys.

use skipkv_collections::{EntryRef, Probe, record};

use super::access::Access;
use super::keyspace::Keyspace;
use crate::key::Db;
use crate::store::cache::heat;
use crate::store::cache::heat::HOT;
use crate::store::cache::reuse::Stage;
use crate::store::cache::sampler::Want;

impl Access<'_> {
    /// Notes a command whose result depends on a key's being there, though it does not
    /// [`fetch`](Self::fetch) the key. The key's heat stays as it is.
    #[inline(always)]
    pub fn want(&self, key: &Probe, want: Want) {
        if self.space.budget().evicts() {
            self.space.note_request(self.db(), key.key(), want);
        }
    }
}

impl Keyspace {
    /// Notes a read of a key, which found this entry.
    #[inline(always)]
    pub(crate) fn note_read(&self, db: Db, key: &Probe, entry: Option<EntryRef>) {
        match entry {
            // The sampler follows a key no further than its second use.
            Some(entry) if record::heat(entry) == HOT => {}
            Some(entry) => self.warm(db, entry),
            None if self.budget().evicts() => self.note_request(db, key.key(), Want::Use),
            None => {}
        }
    }

    #[inline(never)]
    fn warm(&self, db: Db, entry: EntryRef) {
        if self.budget().evicts() {
            record::change_heat(entry, heat::after_use);
            self.note_request(db, entry.key(), Want::Use);
        } else {
            // Eviction may be turned on later, and must then know the keys that are read. This
            // costs one write in the life of an entry.
            record::change_heat(entry, |_| HOT);
        }
    }

    #[inline(never)]
    fn note_request(&self, db: Db, key: &[u8], want: Want) {
        self.databases.probation.sampler.wanted(db, key, want);
    }

    /// Notes that a cache has a new key, whose entry takes this many bytes.
    #[inline(never)]
    pub(crate) fn note_new_key(&self, db: Db, key: &[u8], bytes: usize) {
        let sampler = &self.databases.probation.sampler;
        sampler.offer(db, key, Stage::Added);
        sampler.count_new_key(key, self.databases.weight(bytes));
    }

    /// Lets the sampler hear of this thread's new keys. That cannot be part of a write, because it
    /// lists the databases, and a snapshot holds that list while it waits for the writes under way.
    #[inline]
    pub(crate) fn report_new_keys(&self) {
        let (databases, budget) = (&self.databases, self.budget());
        let room = || databases.cache_room().max(budget.least_room());
        let growth = databases.probation.sampler.advance(budget.limit, room);
        if growth != 0 {
            databases.count_bytes(growth);
        }
    }
}
