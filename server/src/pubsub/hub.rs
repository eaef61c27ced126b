//! Publishes a message to the inboxes of those who subscribe to its channel, by name or by pattern.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use skipkv_engine::LazyFree;
use skipkv_protocol::Form;

use super::channels::ChannelTable;
use super::inbox::{Copying, Inbox, LONGEST_COPIED};
use super::message::{Message, MessageChunk};
use super::patterns::PatternTable;
use crate::client_memory::ClientMemory;
use crate::clients::Client;

/// A longer payload is encoded while no lock is held.
const QUICK_TO_ENCODE: usize = 256 << 10;

/// What a subscription names.
#[derive(Clone, Copy, PartialEq)]
pub enum TopicKind {
    Channel,
    Pattern,
}

pub struct Hub {
    channels: ChannelTable,
    patterns: PatternTable,
    /// The open inboxes, by their clients' ids.
    inboxes: Mutex<BTreeMap<u64, Arc<Inbox>>>,
    pub(super) memory: Arc<ClientMemory>,
    pub(super) lazy_free: LazyFree,
}

impl Hub {
    pub fn new(memory: Arc<ClientMemory>, lazy_free: LazyFree) -> Hub {
        Hub {
            channels: ChannelTable::default(),
            patterns: PatternTable::default(),
            inboxes: Mutex::default(),
            memory,
            lazy_free,
        }
    }

    /// Delivers a message, and says to how many subscriptions. This wakes their connections, and
    /// closes those that are `--max-backlog` behind.
    pub fn publish(&self, channel: &[u8], payload: &[u8]) -> usize {
        let mut message = Message::new(channel, payload, &self.memory);
        if payload.len() > QUICK_TO_ENCODE {
            let mut dialects = [None; 3];
            self.for_each_audience(channel, |_, inboxes| {
                for dialect in inboxes.iter().map(|inbox| inbox.dialect()) {
                    dialects[dialect as usize] = Some(dialect);
                }
            });
            for dialect in dialects.into_iter().flatten() {
                message.body(dialect);
            }
        }
        self.for_each_audience(channel, |pattern, inboxes| {
            let mut delivery = message.delivery(pattern);
            let copying = self.copying(delivery.size(), inboxes.len());
            let growth = inboxes.iter().map(|inbox| inbox.deliver(&mut delivery, copying)).sum();
            self.memory.count_messages(growth);
        })
    }

    fn copying(&self, size: usize, inboxes: usize) -> Copying {
        const FRAMING: usize = 32;
        if (size + FRAMING) * inboxes <= 4 * MessageChunk::OVERHEAD {
            Copying::Always
        } else if size <= LONGEST_COPIED && self.memory.has_room_for_copies() {
            Copying::UnlessBehind
        } else {
            Copying::Never
        }
    }

    /// Whether a message on this channel meets so many patterns, or such long ones, that it should be
    /// published on a thread that may take its time.
    #[inline]
    pub fn is_slow_to_match(&self, channel: &[u8]) -> bool {
        const QUICK_TO_LOOK_UP: usize = 1 << 10;
        channel.len() > QUICK_TO_LOOK_UP || self.patterns.is_slow_to_match(channel)
    }

    /// How many subscriptions a message on this channel would reach.
    pub fn count_receivers(&self, channel: &[u8]) -> usize {
        self.for_each_audience(channel, |_, _| ())
    }

    /// Visits a channel's subscribers and those of each pattern that matches it, and counts them.
    fn for_each_audience(
        &self,
        channel: &[u8],
        mut visit: impl FnMut(Option<&[u8]>, &[Arc<Inbox>]),
    ) -> usize {
        let mut count = 0;
        let mut visit = |pattern: Option<&[u8]>, inboxes: &[Arc<Inbox>]| {
            count += inboxes.len();
            visit(pattern, inboxes);
        };
        // Both locks are held for a moment, so a client that trades a channel for a pattern, or a
        // pattern for a channel, is found under one of them.
        let index = self.channels.read(channel, |inboxes| {
            if !inboxes.is_empty() {
                visit(None, inboxes);
            }
            self.patterns.lock()
        });
        if let Some(index) = index {
            let visit = |pattern: &[u8], inboxes: &[Arc<Inbox>]| visit(Some(pattern), inboxes);
            self.patterns.for_each_match(index, channel, visit);
        }
        count
    }

    /// The channels that have a subscriber, in no order.
    pub fn channels(&self) -> Vec<Arc<[u8]>> {
        self.channels.names()
    }

    /// How many channels, or how many different patterns, have a subscriber.
    pub fn count(&self, kind: TopicKind) -> usize {
        match kind {
            TopicKind::Channel => self.channels.count(),
            TopicKind::Pattern => self.patterns.count(),
        }
    }

    /// How many clients subscribe to a channel by its name.
    pub fn count_subscribers(&self, channel: &[u8]) -> usize {
        self.channels.read(channel, <[_]>::len)
    }

    /// The inbox of each subscriber, by its client's id.
    pub fn inboxes(&self) -> BTreeMap<u64, Arc<Inbox>> {
        self.inboxes.lock().clone()
    }

    /// Ends the connections that have been subscribers since before an instant, and counts them. They
    /// get no message that is published after this returns.
    pub fn close_subscribers(&self, older_than: Instant) -> usize {
        let is_older = |inbox: &&Arc<Inbox>| inbox.opened_at <= older_than;
        let older = Vec::from_iter(self.inboxes.lock().values().filter(is_older).cloned());
        for inbox in &older {
            inbox.close_with_client();
        }
        older.len()
    }

    pub(super) fn open_inbox(&self, client: Arc<Client>, form: Form, limit: usize) -> Arc<Inbox> {
        let (memory, lazy_free) = (Arc::clone(&self.memory), self.lazy_free.clone());
        let inbox = Arc::new(Inbox::new(client, form, limit, memory, lazy_free));
        let earlier = self.inboxes.lock().insert(inbox.client.id, Arc::clone(&inbox));
        assert!(earlier.is_none(), "a client has one open inbox");
        inbox
    }

    pub(super) fn close_inbox(&self, inbox: &Inbox) {
        self.inboxes.lock().remove(&inbox.client.id);
        inbox.close();
    }

    pub(super) fn add(&self, kind: TopicKind, name: &Arc<[u8]>, inbox: &Arc<Inbox>) {
        match kind {
            TopicKind::Channel => self.channels.add(name, inbox),
            TopicKind::Pattern => self.patterns.add(name, inbox),
        }
    }

    /// Once this returns, the subscription brings no more messages.
    pub(super) fn remove(&self, kind: TopicKind, name: &[u8], inbox: &Arc<Inbox>) {
        match kind {
            TopicKind::Channel => self.channels.remove(name, inbox),
            TopicKind::Pattern => self.patterns.remove(name, inbox),
        }
    }
}
