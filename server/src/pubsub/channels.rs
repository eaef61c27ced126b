//! The subscriptions by name, in a sharded hash table.
//!
//! Publishers on different channels seldom share a lock, and growing or listing a shard is quick even
//! when there are millions of channels.

use std::hash::BuildHasher;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crossbeam_utils::CachePadded;
use foldhash::fast::RandomState;
use hashbrown::HashTable;
use parking_lot::RwLock;

use super::inbox::Inbox;
use super::subscribers::Subscribers;

const SHARDS: usize = 256;

type Shard = RwLock<HashTable<Channel>>;

pub struct ChannelTable {
    shards: Box<[CachePadded<Shard>]>,
    hasher: RandomState,
    count: CachePadded<AtomicUsize>,
}

struct Channel {
    name: Arc<[u8]>,
    /// There is at least one.
    subscribers: Subscribers,
}

impl Default for ChannelTable {
    fn default() -> ChannelTable {
        let shards = (0..SHARDS).map(|_| CachePadded::default()).collect();
        ChannelTable { shards, hasher: RandomState::default(), count: CachePadded::default() }
    }
}

impl ChannelTable {
    /// How many channels have a subscriber.
    pub fn count(&self) -> usize {
        self.count.load(Relaxed)
    }

    /// The channels that have a subscriber, in no order.
    pub fn names(&self) -> Vec<Arc<[u8]>> {
        let mut names = Vec::with_capacity(self.count());
        for shard in &self.shards {
            names.extend(shard.read().iter().map(|channel| Arc::clone(&channel.name)));
        }
        names
    }

    /// Shows `read` a channel's subscribers, which cannot change until it returns.
    #[inline]
    pub fn read<T>(&self, name: &[u8], read: impl FnOnce(&[Arc<Inbox>]) -> T) -> T {
        let hash = self.hash(name);
        let shard = self.shard(hash).read();
        let channel = shard.find(hash, |channel| *channel.name == *name);
        read(channel.map_or(&[], |channel| channel.subscribers.inboxes()))
    }

    pub fn add(&self, name: &Arc<[u8]>, inbox: &Arc<Inbox>) {
        let hash = self.hash(name);
        let mut shard = self.shard(hash).write();
        let entry =
            shard.entry(hash, |channel| channel.name == *name, |channel| self.hash(&channel.name));
        let channel = entry.or_insert_with(|| {
            self.count.fetch_add(1, Relaxed);
            Channel { name: Arc::clone(name), subscribers: Subscribers::default() }
        });
        channel.into_mut().subscribers.add(inbox);
    }

    pub fn remove(&self, name: &[u8], inbox: &Arc<Inbox>) {
        let hash = self.hash(name);
        let mut shard = self.shard(hash).write();
        let Ok(mut entry) = shard.find_entry(hash, |channel| *channel.name == *name) else {
            unreachable!("a subscription's channel is in the table");
        };
        entry.get_mut().subscribers.remove(inbox);
        if entry.get().subscribers.inboxes().is_empty() {
            entry.remove();
            self.count.fetch_sub(1, Relaxed);
            if shard.capacity() > 16.max(8 * shard.len()) {
                let room = 2 * shard.len();
                shard.shrink_to(room, |channel| self.hash(&channel.name));
            }
        }
    }

    #[inline]
    fn hash(&self, name: &[u8]) -> u64 {
        self.hasher.hash_one(name)
    }

    /// A table uses the lowest and the highest bits of a hash, so the shard comes from the middle.
    #[inline]
    fn shard(&self, hash: u64) -> &Shard {
        &self.shards[(hash >> 40) as usize % SHARDS]
    }
}
