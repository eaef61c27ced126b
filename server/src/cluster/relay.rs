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
use skipkv_engine::codec::{put_bytes, take_bytes};
use tokio::sync::Notify;
use tokio::task::spawn_blocking;

use super::peers::{Peer, time_for};
use super::rounds::until;
use super::wire::{Request, malformed};
use super::{Member, Tenure};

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

/// On the leader: the tenure, and the last revision before a message.
type After = Option<(Arc<Tenure>, u64)>;

#[derive(Default)]
struct Parcel {
    messages: Vec<u8>,
    after: After,
}

#[derive(Default)]
struct Parcels {
    waiting: VecDeque<Parcel>,
    bytes: usize,
    has_overflowed: bool,
}

impl Outbox {
    fn push(&self, channel: &[u8], message: &[u8], after: After, most_bytes: usize) {
        let Parcels { waiting, bytes, has_overflowed } = &mut *self.parcels.lock();
        if *bytes > most_bytes {
            *has_overflowed = true;
            return;
        }
        let tenure = |after: &After| after.as_ref().map(|(tenure, _)| Arc::as_ptr(tenure));
        let has_room = |last: &Parcel| {
            last.messages.len() < PARCEL_BYTES && tenure(&last.after) == tenure(&after)
        };
        if !waiting.back().is_some_and(has_room) {
            waiting.push_back(Parcel::default());
            self.work.notify_one();
        }
        if let Some(parcel) = waiting.back_mut() {
            let before = parcel.messages.len();
            put_bytes(channel, &mut parcel.messages);
            put_bytes(message, &mut parcel.messages);
            *bytes += parcel.messages.len() - before;
            // Publishers may get here in another order than they read the revision.
            if after.as_ref().map(|after| after.1) > parcel.after.as_ref().map(|after| after.1) {
                parcel.after = after;
            }
        }
    }

    /// The next parcel, and whether messages have been dropped.
    fn pop(&self) -> Option<(Parcel, bool)> {
        let Parcels { waiting, bytes, has_overflowed } = &mut *self.parcels.lock();
        let parcel = waiting.pop_front()?;
        *bytes -= parcel.messages.len();
        Some((parcel, mem::take(has_overflowed)))
    }
}

impl Member {
    /// Sends a message that was published here to the other members.
    pub fn relay(&self, channel: &[u8], message: &[u8]) {
        let after = self.machine.roles.tenure().map(|tenure| (tenure, self.revision()));
        self.peers
            .for_each(|peer| peer.outbox.push(channel, message, after.clone(), self.most_backlog));
    }

    pub(super) async fn keep_sending(&self, peer: &Peer) {
        loop {
            let Some((Parcel { messages, after }, has_overflowed)) = peer.outbox.pop() else {
                peer.outbox.work.notified().await;
                continue;
            };
            if has_overflowed {
                let id = peer.id;
                self.peers.warn(format!("member {id} misses messages: it is --max-backlog behind"));
            }
            // A subscriber who reads there must find what was written before the message.
            if let Some((tenure, revision)) =
                after.filter(|(tenure, last)| !tenure.is_committed(*last))
            {
                self.machine.journal.work.notify_one();
                until(&tenure.progress, || tenure.is_committed(revision) || tenure.is_over()).await;
                if !tenure.is_committed(revision) {
                    continue;
                }
            }
            let time = time_for(messages.len());
            if self.peers.call(peer, Request::Publish(messages.into()), time).await.is_err() {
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
