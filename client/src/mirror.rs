//! A local copy of a range, kept from a follower's events.

use std::collections::BTreeMap;

use bytes::Bytes;

use crate::order::Rank;
use crate::{Change, Event, KeyOrder, ToBytes};

/// The keys and values of a range, kept in step by the events of
/// [`list_and_follow`](crate::Client::list_and_follow), which has an example.
///
/// It has no clock: a key stays until the server reports that it has expired.
#[derive(Clone, Debug)]
pub struct Mirror {
    order: KeyOrder,
    entries: BTreeMap<Rank<Bytes>, (Bytes, Vec<u8>)>,
}

impl Mirror {
    /// An empty mirror for a server with this [key order](crate::Follower::key_order).
    pub fn new(order: KeyOrder) -> Self {
        Self { order, entries: BTreeMap::new() }
    }

    /// Takes in an entry of the listing or a whole revision. Other events change nothing.
    pub fn apply(&mut self, event: &Event) {
        match event {
            Event::Entry(key, value) => self.set(key, value),
            Event::Revision(revision) => revision.changes.iter().for_each(|one| self.change(one)),
            Event::Listed | Event::Cursor(_) | Event::Interrupted(_) => {}
        }
    }

    /// The value of a key.
    pub fn get(&self, key: impl ToBytes) -> Option<&[u8]> {
        let rank = self.order.rank(Bytes::from(key.to_bytes().into_owned()));
        self.entries.get(&rank).map(|(_, value)| &value[..])
    }

    /// The keys and values, in the server's order.
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = (&[u8], &[u8])> + ExactSizeIterator {
        self.entries.values().map(|(key, value)| (&key[..], &value[..]))
    }

    fn set(&mut self, key: &Bytes, value: &[u8]) {
        self.entries.insert(self.order.rank(key.clone()), (key.clone(), value.into()));
    }

    fn change(&mut self, change: &Change) {
        let rank = |key: &Bytes| self.order.rank(key.clone());
        match change {
            Change::Set { key, value, .. } => self.set(key, value),
            Change::Patch { key, offset, bytes } => {
                if let Some((_, value)) = self.entries.get_mut(&rank(key)) {
                    let end = offset + bytes.len();
                    value.resize(end.max(value.len()), 0);
                    value[*offset..end].copy_from_slice(bytes);
                }
            }
            Change::Ttl { .. } => {}
            Change::Del(key) | Change::Expired(key) | Change::Evicted(key) => {
                self.entries.remove(&rank(key));
            }
            Change::DelRange(from, to) => {
                let range = (from.as_ref().map(rank), to.as_ref().map(rank));
                self.entries.extract_if(range, |_, _| true).for_each(drop);
            }
        }
    }
}
