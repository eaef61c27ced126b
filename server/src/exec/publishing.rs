//! Sending a message to the subscribers, once nothing that comes before it can be lost.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use skipkv_engine::{Journal, Span, WORKER_BYTES, WORKER_KEYS};
use tokio::task::spawn_blocking;

use super::held_messages::{Announcement, ChannelMessage};
use super::shared::Shared;
use crate::client_memory::Charge;
use crate::clients::Client;

impl Shared {
    /// Publishes a message outside any transaction, and counts the subscriptions here that it reaches.
    /// It waits only if its client has earlier messages that are held.
    #[inline]
    pub fn publish(&self, client: &Client, channel: &[u8], message: &[u8]) -> usize {
        if !self.holds_messages_of(client) {
            return self.deliver(channel, message);
        }
        let messages = vec![[channel.into(), message.into()]];
        self.hold(client, Announcement { messages, depends_on: None, charge: None });
        self.pubsub.count_receivers(channel)
    }

    /// Publishes a transaction's messages once all that it wrote or saw is durable. Its keys must still
    /// be locked. `revision` is its own, if it made one.
    pub(super) fn publish_committed(
        &self,
        client: &Client,
        messages: Vec<ChannelMessage>,
        revision: Option<u64>,
    ) {
        let pipeline = self.keyspace.pipeline();
        // The watermark is read first, so that the span is not from an earlier sink's numbering.
        let watermark = pipeline.watermark();
        let span = revision.map_or_else(|| Span::at(pipeline.last_revision()), Span::of_write);
        let depends_on = watermark.map(|watermark| (watermark, span));
        let announcement = Announcement { messages, depends_on, charge: None };
        if self.held_messages.is_empty() && announcement.is_settled() {
            self.announce(&announcement);
        } else {
            self.hold(client, announcement);
        }
    }

    fn hold(&self, client: &Client, mut announcement: Announcement) {
        let bytes = announcement.messages.iter().flatten().map(|word| word.len()).sum();
        announcement.charge = Some(Charge::new(&self.client_memory, bytes));
        client.message_ticket.store(self.held_messages.hold(announcement), Relaxed);
    }

    #[inline]
    pub fn holds_messages_of(&self, client: &Client) -> bool {
        let ticket = client.message_ticket.load(Relaxed);
        ticket > 0 && !self.held_messages.has_released(ticket)
    }

    /// Waits until a client's held messages have been delivered or dropped.
    pub async fn release_messages(self: &Arc<Self>, client: &Client) {
        let deliver = |announcement: Announcement| async move {
            if self.is_quick_to_deliver(&announcement.messages) {
                return self.announce(&announcement);
            }
            // The line moves on in one task at a time, so this takes one thread at most.
            let shared = Arc::clone(self);
            let _ = spawn_blocking(move || shared.announce(&announcement)).await;
        };
        let ticket = client.message_ticket.load(Relaxed);
        self.held_messages.release(ticket, self.keyspace.pipeline(), deliver).await;
    }

    /// For the sweeper: sends the held messages whose publishers have not come back for them.
    pub fn sweep_messages(&self) {
        if !self.held_messages.is_empty() {
            self.held_messages.release_settled(|announcement| self.announce(announcement));
            self.keyspace.pipeline().hurry();
        }
    }

    fn is_quick_to_deliver(&self, messages: &[ChannelMessage]) -> bool {
        messages.len() <= WORKER_KEYS
            && messages.iter().map(|[_, payload]| payload.len()).sum::<usize>() <= WORKER_BYTES
            && !messages.iter().any(|[channel, _]| self.pubsub.is_slow_to_match(channel))
    }

    /// Delivers the messages of a settled announcement, unless they are lost.
    fn announce(&self, announcement: &Announcement) {
        if !announcement.is_lost() {
            for [channel, payload] in &announcement.messages {
                self.deliver(channel, payload);
            }
        } else if let (Some(member), Some((watermark, span))) =
            (&self.member, &announcement.depends_on)
        {
            member.relay_gap(Arc::clone(watermark), span.after);
        }
    }

    /// Sends a message to the subscribers of every member, and counts those here.
    #[inline]
    fn deliver(&self, channel: &[u8], message: &[u8]) -> usize {
        if let Some(member) = &self.member {
            member.relay(channel, message);
        }
        self.pubsub.publish(channel, message)
    }
}
