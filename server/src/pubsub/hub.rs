//! Who subscribes to which channels and patterns.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use foldhash::fast::RandomState;
use parking_lot::RwLock;

use super::inbox::{Inbox, Message};
use crate::pattern::Pattern;

/// What a subscription names.
#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Channel,
    Pattern,
}

/// Inboxes by their clients' ids.
type Subscribers = BTreeMap<u64, Arc<Inbox>>;
type Topics = HashMap<Arc<[u8]>, Subscribers, RandomState>;

#[derive(Default)]
pub struct Hub(RwLock<Tables>);

#[derive(Default)]
struct Tables {
    channels: Topics,
    /// Patterns by the length of their literal prefix, and then by that prefix. So a message is
    /// matched only against those whose prefix its channel has.
    patterns: BTreeMap<usize, HashMap<Vec<u8>, Topics, RandomState>>,
    pattern_count: usize,
}

impl Hub {
    /// Delivers a message, and says to how many subscriptions.
    pub fn publish(&self, channel: &[u8], payload: &[u8]) -> usize {
        self.for_each_audience(channel, |pattern, subscribers| {
            let words: &[&[u8]] = match pattern {
                None => &[b"message", channel, payload],
                Some(pattern) => &[b"pmessage", pattern, channel, payload],
            };
            let mut message = Message::new(words);
            subscribers.values().for_each(|inbox| inbox.deliver(&mut message));
        })
    }

    /// How many subscriptions a message on this channel would reach.
    pub fn count_receivers(&self, channel: &[u8]) -> usize {
        self.for_each_audience(channel, |_, _| ())
    }

    /// Visits a channel's subscribers and those of each pattern that matches it, and counts them.
    fn for_each_audience(
        &self,
        channel: &[u8],
        mut visit: impl FnMut(Option<&[u8]>, &Subscribers),
    ) -> usize {
        let tables = self.0.read();
        let by_name = tables.channels.get(channel).map(|subscribers| (None, subscribers));
        let by_pattern = (tables.patterns.range(..=channel.len()))
            .filter_map(|(&len, by_prefix)| by_prefix.get(&channel[..len]))
            .flatten()
            .filter(|(pattern, _)| Pattern::new(pattern).matches(channel))
            .map(|(pattern, subscribers)| (Some(&pattern[..]), subscribers));
        let audiences = by_name.into_iter().chain(by_pattern);
        let audiences = audiences.inspect(|&(pattern, subscribers)| visit(pattern, subscribers));
        audiences.map(|(_, subscribers)| subscribers.len()).sum()
    }

    /// The channels that have a subscriber, in no order.
    pub fn channels(&self) -> Vec<Arc<[u8]>> {
        self.0.read().channels.keys().cloned().collect()
    }

    /// How many channels, or how many different patterns, have a subscriber.
    pub fn count(&self, kind: Kind) -> usize {
        let tables = self.0.read();
        if kind == Kind::Channel { tables.channels.len() } else { tables.pattern_count }
    }

    /// How many clients subscribe to a channel by its name.
    pub fn count_subscribers(&self, channel: &[u8]) -> usize {
        self.0.read().channels.get(channel).map_or(0, Subscribers::len)
    }

    pub(super) fn add(&self, kind: Kind, name: &Arc<[u8]>, inbox: &Arc<Inbox>) {
        self.change(kind, name, |topics| {
            topics.entry(Arc::clone(name)).or_default().insert(inbox.client.id, Arc::clone(inbox));
        });
    }

    /// Once this returns, the subscription brings no more messages.
    pub(super) fn remove(&self, kind: Kind, name: &[u8], inbox: &Inbox) {
        self.change(kind, name, |topics| {
            let Some(subscribers) = topics.get_mut(name) else { return };
            subscribers.remove(&inbox.client.id);
            if subscribers.is_empty() {
                topics.remove(name);
                shrink_if_sparse(topics);
            }
        });
    }

    /// Changes the table that a name belongs in, and leaves no empty one behind.
    fn change(&self, kind: Kind, name: &[u8], change: impl FnOnce(&mut Topics)) {
        let tables = &mut *self.0.write();
        if kind == Kind::Channel {
            return change(&mut tables.channels);
        }
        let prefix = Pattern::new(name).prefix;
        let by_prefix = tables.patterns.entry(prefix.len()).or_default();
        let topics = by_prefix.entry(prefix.clone()).or_default();
        tables.pattern_count -= topics.len();
        change(topics);
        tables.pattern_count += topics.len();
        if topics.is_empty() {
            by_prefix.remove(&prefix);
            shrink_if_sparse(by_prefix);
        }
        if by_prefix.is_empty() {
            tables.patterns.remove(&prefix.len());
        }
    }
}

fn shrink_if_sparse<K: Eq + std::hash::Hash, V>(map: &mut HashMap<K, V, RandomState>) {
    if map.capacity() > 64.max(8 * map.len()) {
        map.shrink_to(2 * map.len());
    }
}
