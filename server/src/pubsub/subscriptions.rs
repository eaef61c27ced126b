//! What one connection has subscribed to. Dropping it ends all its subscriptions.

use std::collections::BTreeSet;
use std::sync::Arc;

use skipkv_protocol::Form;

use super::hub::{Hub, Kind};
use super::inbox::Inbox;
use crate::clients::Client;

pub struct Subscriptions {
    hub: Arc<Hub>,
    inbox: Arc<Inbox>,
    /// The channels and the patterns.
    names: [BTreeSet<Arc<[u8]>>; 2],
    bytes: usize,
}

impl Subscriptions {
    /// The client is closed if more than `backlog` bytes of messages wait for it.
    pub fn new(hub: Arc<Hub>, client: Arc<Client>, form: Form, backlog: usize) -> Subscriptions {
        let inbox = Arc::new(Inbox::new(client, form, backlog));
        Subscriptions { hub, inbox, names: Default::default(), bytes: 0 }
    }

    pub fn inbox(&self) -> &Inbox {
        &self.inbox
    }

    /// The number of channels and patterns together.
    pub fn count(&self) -> usize {
        self.names.iter().map(BTreeSet::len).sum()
    }

    pub fn names(&self, kind: Kind) -> &BTreeSet<Arc<[u8]>> {
        &self.names[kind as usize]
    }

    /// Roughly the memory that a subscription takes.
    pub fn cost(name: &[u8]) -> usize {
        2 * name.len() + 384
    }

    /// Roughly the memory that they all take.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn add(&mut self, kind: Kind, name: &[u8]) {
        let name = Arc::from(name);
        if self.names[kind as usize].insert(Arc::clone(&name)) {
            self.hub.add(kind, &name, &self.inbox);
            self.bytes += Subscriptions::cost(&name);
            self.show_counts();
        }
    }

    pub fn remove(&mut self, kind: Kind, name: &[u8]) {
        if self.names[kind as usize].remove(name) {
            self.hub.remove(kind, name, &self.inbox);
            self.bytes -= Subscriptions::cost(name);
            self.show_counts();
        }
    }

    fn show_counts(&self) {
        self.inbox.show_counts(self.names.each_ref().map(BTreeSet::len));
    }
}

impl Drop for Subscriptions {
    fn drop(&mut self) {
        for kind in [Kind::Channel, Kind::Pattern] {
            self.names(kind).iter().for_each(|name| self.hub.remove(kind, name, &self.inbox));
        }
        self.inbox.show_counts([0, 0]);
    }
}
