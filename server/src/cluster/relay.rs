//! Takes published messages to the other members' subscribers.
//!
//! Messages are not in the log. A member gets those of each other member in order and at most once,
//! and misses those that are published while it cannot be reached.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use skipkv_engine::Journal;
use skipkv_engine::codec::take_bytes;
use skipkv_engine::schedule::until;
use tokio::task::spawn_blocking;

use super::Member;
use super::outbox::Parcel;
use super::peers::{Peer, time_for};
use super::wire::{Request, malformed};

/// A parcel up to this size is delivered on the thread that also sends heartbeats.
const QUICK_BYTES: usize = 4 << 10;

impl Member {
    /// Sends a message that was published here to the other members.
    pub fn relay(&self, channel: &[u8], message: &[u8]) {
        let last = self.machine.keyspace.pipeline().last_revision();
        let after = self.machine.roles.tenure().map(|tenure| (tenure.watermark.clone(), last));
        self.peers
            .for_each(|peer| peer.outbox.push(channel, message, after.clone(), self.most_backlog));
    }

    pub(super) async fn keep_sending(&self, peer: &Peer) {
        loop {
            let (Parcel { messages, after }, has_overflowed) = peer.outbox.next().await;
            if has_overflowed {
                let id = peer.id;
                self.peers.warn(format!("member {id} misses messages: it is --max-backlog behind"));
            }
            // A subscriber who reads there must find what was written before the message.
            if let Some((watermark, revision)) = after {
                if !watermark.is_settled(revision) {
                    self.machine.keyspace.pipeline().hurry();
                    until(&watermark.progress, || watermark.is_settled(revision)).await;
                }
                if !watermark.is_durable(revision) {
                    continue;
                }
            }
            let time = time_for(messages.len());
            if self.peers.call(peer, Request::Publish(messages.into()), time).await.is_err() {
                peer.outbox.clear();
            }
        }
    }

    /// Gives another member's messages to the subscribers here.
    pub(super) async fn deliver(&self, parcel: Bytes) -> io::Result<()> {
        let is_quick = parcel.len() <= QUICK_BYTES && {
            let mut rest = &parcel[..];
            let words = std::iter::from_fn(|| take_bytes(&mut rest));
            !words.step_by(2).any(|channel| self.hub.is_slow_to_match(channel))
        };
        let hub = Arc::clone(&self.hub);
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
