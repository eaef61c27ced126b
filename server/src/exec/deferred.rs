//! What a transaction does outside the keyspace. It cannot be undone, so it waits for the commit.

use smallvec::SmallVec;

use super::held_messages::ChannelMessage;
use super::shared::Shared;
use crate::clients::Client;
use crate::observe::Calls;

#[derive(Default)]
pub struct Deferred {
    /// The commands that it has run, by their places in the table.
    calls: SmallVec<[(u8, Calls); 3]>,
    messages: Vec<ChannelMessage>,
    bytes: usize,
    /// Messages have been published, or a cluster's budget changed, since this was last taken.
    pub has_acted: bool,
}

impl Deferred {
    /// The counts of one command.
    #[inline]
    pub fn calls(&mut self, counter: u8) -> &mut Calls {
        let place = self.calls.iter().position(|&(known, _)| known == counter);
        let place = place.unwrap_or_else(|| {
            self.calls.push((counter, Calls::default()));
            self.calls.len() - 1
        });
        &mut self.calls[place].1
    }

    pub fn publish(&mut self, channel: &[u8], message: &[u8]) {
        self.messages.push([channel.into(), message.into()]);
        self.bytes += channel.len() + message.len() + 2 * size_of::<ChannelMessage>();
    }

    pub fn message_count(&self) -> usize {
        self.messages.len()
    }

    pub fn take_back_messages(&mut self, kept: usize) {
        self.messages.truncate(kept);
    }

    /// Roughly the memory that the messages take.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Call it while the keys are still locked, so that transactions on one key publish in the order
    /// in which they wrote. `revision` is the transaction's own, if it made one.
    #[inline]
    pub fn commit(&mut self, shared: &Shared, client: &Client, revision: Option<u64>) {
        for (counter, calls) in &self.calls {
            shared.stats.commands.add(*counter, calls);
        }
        if !self.messages.is_empty() {
            shared.publish_committed(client, std::mem::take(&mut self.messages), revision);
            self.has_acted = true;
        }
        self.discard();
    }

    #[inline]
    pub fn discard(&mut self) {
        self.calls.clear();
        (self.messages, self.bytes) = (Vec::new(), 0);
    }
}
