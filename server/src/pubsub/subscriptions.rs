//! What one connection has subscribed to. Dropping it ends all its subscriptions.

use std::collections::BTreeSet;
use std::mem::take;
use std::sync::Arc;

use skipkv_protocol::Form;

use super::hub::{Hub, TopicKind};
use super::inbox::Inbox;
use crate::client_memory::{Garbage, PendingFree};
use crate::clients::Client;

/// Subscriptions of up to this many bytes, or about a thousand short ones, are quick to end.
const QUICK_TO_END: usize = 256 << 10;

/// The channels and the patterns.
type Names = [BTreeSet<Arc<[u8]>>; 2];

pub struct Subscriptions {
    hub: Arc<Hub>,
    inbox: Arc<Inbox>,
    names: Names,
    bytes: usize,
}

impl Subscriptions {
    /// The client is closed if more than `backlog` bytes of messages wait for it.
    pub fn new(hub: Arc<Hub>, client: Arc<Client>, form: Form, backlog: usize) -> Subscriptions {
        let inbox = hub.open_inbox(client, form, backlog);
        Subscriptions { hub, inbox, names: Default::default(), bytes: 0 }
    }

    pub fn inbox(&self) -> &Inbox {
        &self.inbox
    }

    /// The number of channels and patterns together.
    pub fn count(&self) -> usize {
        self.names.iter().map(BTreeSet::len).sum()
    }

    pub fn names(&self, kind: TopicKind) -> &BTreeSet<Arc<[u8]>> {
        &self.names[kind as usize]
    }

    /// Roughly the memory that a subscription takes.
    pub fn cost(name: &[u8]) -> usize {
        3 * name.len() + 160
    }

    /// Roughly the memory that all the subscriptions take.
    #[inline]
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn add(&mut self, kind: TopicKind, name: &[u8]) {
        let name = Arc::from(name);
        if self.names[kind as usize].insert(Arc::clone(&name)) {
            self.hub.add(kind, &name, &self.inbox);
            self.bytes += Subscriptions::cost(&name);
            self.show_counts();
        }
    }

    pub fn remove(&mut self, kind: TopicKind, name: &[u8]) {
        if self.names[kind as usize].remove(name) {
            self.hub.remove(kind, name, &self.inbox);
            self.bytes -= Subscriptions::cost(name);
            self.show_counts();
        }
    }

    /// Whether ending them all is too much work for a worker.
    pub fn is_slow_to_end(&self) -> bool {
        self.bytes > QUICK_TO_END
    }

    /// Ends them all on this thread, however long that takes. Dropping leaves a long job to another.
    pub fn clear(&mut self) {
        drop(self.depart(0));
    }

    /// Gives up all the names, of which `bytes` count as client memory until they are dropped.
    fn depart(&mut self, bytes: isize) -> Departure {
        self.bytes = 0;
        self.hub.memory.count(bytes);
        let (hub, inbox) = (Arc::clone(&self.hub), Arc::clone(&self.inbox));
        let departure = Departure { hub, inbox, names: take(&mut self.names), bytes };
        self.show_counts();
        departure
    }

    fn show_counts(&self) {
        self.inbox.show_counts(self.names.each_ref().map(BTreeSet::len));
    }
}

impl Drop for Subscriptions {
    fn drop(&mut self) {
        self.hub.close_inbox(&self.inbox);
        if self.is_slow_to_end() {
            let pending = PendingFree::new(&self.hub.memory, Garbage::Subscriptions, self.bytes);
            let departure = self.depart(self.bytes as isize);
            self.hub.lazy_free.free((departure, pending));
        } else {
            self.clear();
        }
    }
}

/// Subscriptions that their connection has given up. Dropping this takes them out of the hub.
struct Departure {
    hub: Arc<Hub>,
    inbox: Arc<Inbox>,
    names: Names,
    /// The client memory that is released with them.
    bytes: isize,
}

impl Drop for Departure {
    fn drop(&mut self) {
        for kind in [TopicKind::Channel, TopicKind::Pattern] {
            for name in take(&mut self.names[kind as usize]) {
                self.hub.remove(kind, &name, &self.inbox);
            }
        }
        self.hub.memory.count(-self.bytes);
    }
}
