//! Takes published messages to the other members' subscribers.
//!
//! Messages are not in the log. A member gets those of each other member in order and at most once,
//! and misses those that are published while it cannot be reached.

use std::collections::VecDeque;
use std::io;
use std::mem;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::task::spawn_blocking;

use super::Member;
use super::peers::{Peer, time_for};
use super::rounds::until;
use super::wire::{Request, malformed};
use crate::keyspace::codec::{put_bytes, take_bytes};

/// Messages travel in parcels of about this size.
const PARCEL_BYTES: usize = 1 << 20;
/// A parcel up to this size is delivered on the thread that also sends heartbeats.
const QUICK_BYTES: usize = 4 << 10;

/// The messages that wait to go to one member.
#[derive(Default)]
pub struct Outbox {
    parcels: Mutex<Parcels>,
    work: Notify,
}

#[derive(Default)]
struct Parcels {
    waiting: VecDeque<Vec<u8>>,
    bytes: usize,
    has_overflowed: bool,
}

impl Outbox {
    fn push(&self, channel: &[u8], message: &[u8], most_bytes: usize) {
        let Parcels { waiting, bytes, has_overflowed } = &mut *self.parcels.lock();
        if *bytes > most_bytes {
            *has_overflowed = true;
            return;
        }
        if waiting.back().is_none_or(|last| last.len() >= PARCEL_BYTES) {
            waiting.push_back(Vec::new());
            self.work.notify_one();
        }
        if let Some(parcel) = waiting.back_mut() {
            let before = parcel.len();
            put_bytes(channel, parcel);
            put_bytes(message, parcel);
            *bytes += parcel.len() - before;
        }
    }

    /// The next parcel, and whether messages have been dropped.
    fn pop(&self) -> Option<(Vec<u8>, bool)> {
        let Parcels { waiting, bytes, has_overflowed } = &mut *self.parcels.lock();
        let parcel = waiting.pop_front()?;
        *bytes -= parcel.len();
        Some((parcel, mem::take(has_overflowed)))
    }
}

impl Member {
    /// Sends a message that was published here to the other members.
    pub fn relay(&self, channel: &[u8], message: &[u8]) {
        self.peers.for_each(|peer| peer.outbox.push(channel, message, self.most_backlog));
    }

    pub(super) async fn keep_sending(&self, peer: &Peer) {
        loop {
            let Some((parcel, has_overflowed)) = peer.outbox.pop() else {
                peer.outbox.work.notified().await;
                continue;
            };
            if has_overflowed {
                let id = peer.id;
                self.peers.warn(format!("member {id} misses messages: it is --max-backlog behind"));
            }
            // A subscriber who reads there must find what was written before the message.
            if let Some(tenure) = self.machine.roles.tenure() {
                let revision = self.revision();
                self.machine.journal.want(revision);
                until(&tenure.progress, || tenure.is_committed(revision) || tenure.is_over()).await;
            }
            let time = time_for(parcel.len());
            if self.peers.call(peer, Request::Publish(parcel.into()), time).await.is_err() {
                *peer.outbox.parcels.lock() = Parcels::default();
            }
        }
    }

    /// Gives another member's messages to the subscribers here.
    pub(super) async fn deliver(&self, parcel: Bytes) -> io::Result<()> {
        let (hub, is_quick) = (Arc::clone(&self.hub), parcel.len() <= QUICK_BYTES);
        let deliver = move || {
            let rest = &mut &parcel[..];
            while !rest.is_empty() {
                let (channel, message) =
                    take_bytes(rest).zip(take_bytes(rest)).ok_or_else(malformed)?;
                hub.publish(channel, message);
            }
            Ok(())
        };
        if is_quick { deliver() } else { spawn_blocking(deliver).await? }
    }
}
