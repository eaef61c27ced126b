//! Sends published messages to the other members, in numbered parcels on a connection of their own.
//!
//! Messages are not in the log. Invariants:
//! 1. A member delivers each other member's messages in order, and at most once.
//! 2. Before it delivers a message that follows a gap, it closes the subscribers that are older than
//!    what was lost. It also closes them if a sender falls silent without an end.

use std::future::pending;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use skipkv_engine::schedule::until;
use skipkv_engine::{Journal, Watermark};
use tokio::sync::mpsc;
use tokio::task::yield_now;
use tokio::time::{sleep, timeout};

use super::Member;
use super::outbox::{BUNDLE_BYTES, Bundle, Cursor};
use super::peers::{Peer, within};
use super::wire::{PARCEL_INTERVAL, Parcel, ParcelContents, Request, Response};

/// The most parcels that are on their way. Full ones then keep a fast and distant link busy.
const WINDOW: usize = 64;
/// How long messages are kept for a member that cannot be reached. By then it has closed the
/// subscribers that they were for.
const RETENTION: Duration = Parcel::patience(0);
const RETRY_DELAY: Duration = Duration::from_millis(100);
/// How long a stopping member goes on sending.
const FAREWELL_TIME: Duration = Duration::from_secs(2);

/// What the answer to a parcel will mean.
struct Unanswered {
    next_number: u64,
    patience: Duration,
    is_end: bool,
}

impl Member {
    /// Sends a message that was published here to the other members.
    pub fn relay(&self, channel: &[u8], message: &[u8]) {
        let last = self.machine.keyspace.pipeline().last_revision();
        let after = self.machine.roles.tenure().map(|tenure| (tenure.watermark.clone(), last));
        self.outbox.push(channel, message, after);
    }

    /// Leaves a gap for messages that were dropped with this revision. Another leader may yet commit it.
    pub fn relay_gap(&self, watermark: Arc<Watermark>, revision: u64) {
        assert!(!watermark.is_durable(revision), "only such a bundle is skipped");
        self.outbox.push(b"", b"", Some((watermark, revision)));
    }

    /// For a clean stop, after the last `PUBLISH`: sends what is left and an end, so that the others
    /// can keep their subscribers.
    pub async fn end_relay(&self) {
        let _ = timeout(FAREWELL_TIME, self.outbox.end()).await;
    }

    pub(super) async fn keep_sending(&self, peer: &Peer) {
        let cursor = self.outbox.open_cursor();
        loop {
            let is_last_try = self.outbox.has_ended();
            if self.send_parcels(peer, &cursor).await.is_ok() || is_last_try {
                return;
            }
            cursor.rewind(RETENTION);
            sleep(RETRY_DELAY).await;
        }
    }

    /// Makes a connection, and sends on it without waiting for each answer. It succeeds at the end.
    async fn send_parcels(&self, peer: &Peer, cursor: &Cursor<'_>) -> io::Result<()> {
        let mut connection = self.peers.connect(peer).await?;
        let (mut incoming, mut outgoing) = connection.split();
        cursor.rewind(RETENTION);
        let (window, mut unanswered) = mpsc::channel(WINDOW);
        let send = async {
            let mut next = cursor.parcel(ParcelContents::Heartbeat(0));
            let mut large = None;
            loop {
                let answer @ Unanswered { is_end, .. } = Unanswered::of(&next);
                window.send(answer).await.map_err(io::Error::other)?;
                outgoing.send(&self.peers.envelope(Request::Publish(next))).await?;
                if is_end {
                    return pending().await;
                }
                yield_now().await;
                // Messages gather in the open bundle while the window is full.
                drop(window.reserve().await);
                next = self.next_parcel(cursor, &mut large).await;
            }
        };
        let receive = async {
            while let Some(Unanswered { next_number, patience, is_end }) = unanswered.recv().await {
                // Any other response only says that the parcel is still arriving.
                while !matches!(within(patience, incoming.receive()).await?, Response::Done) {}
                cursor.acknowledge(next_number);
                if is_end {
                    break;
                }
            }
            Ok(())
        };
        tokio::select! {
            failure = send => failure,
            outcome = receive => outcome,
        }
    }

    /// A large bundle is first announced by a heartbeat, and waits in `large` meanwhile.
    async fn next_parcel(&self, cursor: &Cursor<'_>, large: &mut Option<Bundle>) -> Parcel {
        if let Some(bundle) = large.take() {
            return cursor.take(bundle);
        }
        match timeout(PARCEL_INTERVAL, self.next_bundle(cursor)).await {
            Ok(Some(bundle)) if bundle.messages.len() > 2 * BUNDLE_BYTES => {
                let Bundle { number, messages, .. } = large.insert(bundle);
                let announcement = ParcelContents::Heartbeat(messages.len() as u64);
                Parcel { number: *number, ..cursor.parcel(announcement) }
            }
            Ok(Some(bundle)) => cursor.take(bundle),
            Ok(None) => cursor.parcel(ParcelContents::End),
            Err(_) => cursor.parcel(ParcelContents::Heartbeat(0)),
        }
    }

    /// Waits for a bundle that may be sent. `None` means the end.
    async fn next_bundle(&self, cursor: &Cursor<'_>) -> Option<Bundle> {
        loop {
            let bundle = cursor.peek().await?;
            // A subscriber who reads on another member must find what was written before the message.
            let Some((watermark, revision)) = &bundle.after else { return Some(bundle) };
            if !watermark.is_settled(*revision) {
                self.machine.keyspace.pipeline().hurry();
                until(&watermark.progress, || watermark.is_settled(*revision)).await;
            }
            if watermark.is_durable(*revision) {
                return Some(bundle);
            }
            cursor.skip(&bundle);
        }
    }
}

impl Unanswered {
    fn of(parcel: &Parcel) -> Unanswered {
        let bytes = match &parcel.contents {
            ParcelContents::Messages(_, messages) => messages.len() as u64,
            _ => 0,
        };
        Unanswered {
            next_number: parcel.next_number(),
            patience: Parcel::patience(bytes),
            is_end: matches!(parcel.contents, ParcelContents::End),
        }
    }
}
