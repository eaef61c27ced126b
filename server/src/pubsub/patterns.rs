//! The subscriptions by pattern, indexed by each pattern's literal prefix.
//!
//! A channel is matched only against the patterns whose prefix it has. The index is made of B-trees,
//! which never stop to rehash, and in which a search can go on after it has let go of the lock.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Included, Unbounded};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use parking_lot::{RwLock, RwLockReadGuard, RwLockWriteGuard};

use super::inbox::Inbox;
use super::subscribers::Subscribers;
use crate::pattern::Pattern;

/// The most work that is done under the lock at a time. A unit is one comparison of two bytes, at a
/// nanosecond or two.
const WORK_PER_LOCK: usize = 1 << 18;
/// The most work that one message may be for a worker.
const WORKER_WORK: usize = 1 << 20;
/// The work of finding a pattern, or of reaching one of its subscribers.
const WORK_PER_VISIT: usize = 64;

#[derive(Default)]
pub struct PatternTable {
    index: RwLock<PrefixIndex>,
    count: AtomicUsize,
}

/// Patterns by the length of their prefix, and then by a key: the prefix followed by the pattern.
#[derive(Default)]
pub struct PrefixIndex(BTreeMap<usize, BTreeMap<Arc<[u8]>, Subscribers>>);

/// A pattern whose prefix a channel has.
struct Candidate<'a> {
    prefix_len: usize,
    key: &'a Arc<[u8]>,
    inboxes: &'a [Arc<Inbox>],
}

/// The length of a pattern's prefix, and its key.
type IndexPlace = (usize, Arc<[u8]>);

impl PatternTable {
    /// How many different patterns have a subscriber.
    #[inline]
    pub fn count(&self) -> usize {
        self.count.load(Relaxed)
    }

    /// Locks the index for reading, unless it is empty.
    #[inline]
    pub fn lock(&self) -> Option<RwLockReadGuard<'_, PrefixIndex>> {
        (self.count() > 0).then(|| self.index.read())
    }

    /// Whether finding a channel's subscribers could be too much work for a worker.
    #[inline]
    pub fn is_slow_to_match(&self, channel: &[u8]) -> bool {
        let Some(index) = self.lock() else { return false };
        let mut work = 0;
        index.candidates(channel, None).any(|candidate| {
            work += candidate.work(channel);
            work > WORKER_WORK
        })
    }

    /// Shows `visit` each pattern that matches the channel, with its subscribers, while the index is
    /// locked. It lets go of the lock between steps, and while it matches a long pattern.
    pub fn for_each_match<'a>(
        &'a self,
        mut index: RwLockReadGuard<'a, PrefixIndex>,
        channel: &[u8],
        mut visit: impl FnMut(&[u8], &[Arc<Inbox>]),
    ) {
        let mut done_to = None;
        while let Some((prefix_len, key)) = index.match_one_step(channel, &done_to, &mut visit) {
            let pattern = &key[prefix_len..];
            let is_match = RwLockReadGuard::unlocked_fair(&mut index, || {
                Pattern::new(pattern).matches(channel)
            });
            if is_match
                && let Some(subscribers) = index.0.get(&prefix_len).and_then(|keys| keys.get(&key))
            {
                visit(pattern, subscribers.inboxes());
            }
            done_to = Some((prefix_len, key));
        }
    }

    pub fn add(&self, pattern: &[u8], inbox: &Arc<Inbox>) {
        let (prefix_len, key) = place_of(pattern);
        let mut index = self.index.write();
        let subscribers = index.0.entry(prefix_len).or_default().entry(key).or_insert_with(|| {
            self.count.fetch_add(1, Relaxed);
            Subscribers::default()
        });
        subscribers.add(inbox);
        // A thread that changes a million patterns must let waiting workers in after each.
        RwLockWriteGuard::unlock_fair(index);
    }

    pub fn remove(&self, pattern: &[u8], inbox: &Arc<Inbox>) {
        let (prefix_len, key) = place_of(pattern);
        let mut index = self.index.write();
        let keys = index.0.get_mut(&prefix_len).expect("a subscription's prefix is in the index");
        let subscribers = keys.get_mut(&key).expect("a subscription's pattern is in the index");
        subscribers.remove(inbox);
        if subscribers.inboxes().is_empty() {
            keys.remove(&key);
            self.count.fetch_sub(1, Relaxed);
            if keys.is_empty() {
                index.0.remove(&prefix_len);
            }
        }
        RwLockWriteGuard::unlock_fair(index);
    }
}

fn place_of(pattern: &[u8]) -> IndexPlace {
    let prefix = Pattern::new(pattern).prefix;
    (prefix.len(), [&prefix, pattern].concat().into())
}

impl PrefixIndex {
    /// Matches candidates until one would take too much work, and gives the place of that one.
    fn match_one_step(
        &self,
        channel: &[u8],
        after: &Option<IndexPlace>,
        visit: &mut impl FnMut(&[u8], &[Arc<Inbox>]),
    ) -> Option<IndexPlace> {
        let mut work = 0;
        for candidate in self.candidates(channel, after.as_ref()) {
            work += candidate.work(channel);
            if work > WORK_PER_LOCK {
                return Some((candidate.prefix_len, Arc::clone(candidate.key)));
            }
            if Pattern::new(candidate.pattern()).matches(channel) {
                visit(candidate.pattern(), candidate.inboxes);
            }
        }
        None
    }

    /// The patterns whose prefix the channel has, in the order of their places.
    fn candidates<'a>(
        &'a self,
        channel: &'a [u8],
        after: Option<&'a IndexPlace>,
    ) -> impl Iterator<Item = Candidate<'a>> {
        let shortest = after.map_or(0, |&(prefix_len, _)| prefix_len);
        self.0.range(shortest..=channel.len()).flat_map(move |(&prefix_len, keys)| {
            let prefix = &channel[..prefix_len];
            let start = match after {
                Some((_, key)) if prefix_len == shortest => Excluded(&key[..]),
                _ => Included(prefix),
            };
            let later = keys.range::<[u8], _>((start, Unbounded));
            later.take_while(move |(key, _)| key.starts_with(prefix)).map(
                move |(key, subscribers)| Candidate {
                    prefix_len,
                    key,
                    inboxes: subscribers.inboxes(),
                },
            )
        })
    }
}

impl Candidate<'_> {
    fn pattern(&self) -> &[u8] {
        &self.key[self.prefix_len..]
    }

    /// An upper bound. What follows the prefix may be tried at each later byte of the channel.
    fn work(&self, channel: &[u8]) -> usize {
        let rest = self.pattern().len() - self.prefix_len;
        let matching = self.prefix_len + rest * (channel.len() - self.prefix_len + 1);
        matching + WORK_PER_VISIT * (1 + self.inboxes.len())
    }
}
