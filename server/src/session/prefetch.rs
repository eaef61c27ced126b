//! Locates the keys of several connections together, ahead of their turns.
//!
//! A client that does not pipeline sends one key at a time, and the cache misses of a lone search
//! overlap with nothing. Each connection still searches for itself, but finds its path in the cache.
//! So no reply depends on anything here.

use skipkv_collections::{Probe, pin};
use skipkv_engine::{Db, Key, Keyspace, LOCATED_AT_ONCE};
use smallvec::SmallVec;

use super::batch::Batch;

/// A batch with more keys than this overlaps enough misses by itself.
const MOST_BATCH_KEYS: usize = 8;
/// `locate` asks for the entries of this many keys at once, and leaves the rest to their turns.
const GROUP: usize = 16;
/// Longer keys would cost more to copy than a prefetch saves.
const MOST_BATCH_BYTES: usize = 1 << 10;
/// Each connection that waits for its turn holds buffers, so only so many do.
const MOST_QUEUED: usize = 4 * LOCATED_AT_ONCE;

/// One worker's keys that are yet to be located, in the order of their connections' turns.
#[derive(Default)]
pub struct Prefetcher {
    queue: Vec<(Db, Key)>,
    /// How many keys have left the queue.
    located: u64,
}

/// How many keys had been queued once a batch's were.
#[derive(Clone, Copy)]
pub struct Ticket(u64);

impl Prefetcher {
    /// Queues the keys of a batch, unless it has nothing to gain.
    pub(super) fn add(&mut self, db: Db, batch: &Batch) -> Option<Ticket> {
        let is_small = (1..=MOST_BATCH_KEYS).contains(&batch.keys.len())
            && batch.keys.bytes.len() <= MOST_BATCH_BYTES;
        (is_small && self.queue.len() < MOST_QUEUED).then(|| {
            for key in batch.keys.get(0..batch.keys.len()) {
                self.queue.push((db, Key::from_slice(key)));
            }
            Ticket(self.located + self.queue.len() as u64)
        })
    }

    #[cfg(test)]
    pub fn queued(&self) -> usize {
        self.queue.len()
    }

    /// Locates a ticket's keys, if that has not been done, along with the next ones in the queue.
    /// Those further back are left, since they would be out of the cache again by their turn.
    #[inline]
    pub fn locate(&mut self, ticket: Ticket, keyspace: &Keyspace) {
        while self.located < ticket.0 {
            let count = self.queue.len().min(GROUP);
            if count > 1 {
                locate_group(&mut self.queue[..count], keyspace);
            }
            self.queue.drain(..count);
            self.located += count as u64;
        }
    }
}

#[inline(never)]
fn locate_group(group: &mut [(Db, Key)], keyspace: &Keyspace) {
    let guard = pin();
    group.sort_unstable_by_key(|&(db, _)| db);
    for keys in group.chunk_by(|one, next| one.0 == next.0) {
        let mut probes = SmallVec::<[Probe; GROUP]>::new();
        probes.extend(keys.iter().map(|(_, key)| Probe::new(key)));
        keyspace.locate(keys[0].0, &mut probes, &guard);
    }
}
