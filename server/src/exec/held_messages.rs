//! Published messages that wait until the writes which they tell of are durable.
//!
//! They wait in one line for the whole server, and a transaction joins it while its keys are locked. So
//! the messages of one connection keep their order, and so do those of transactions on one key. Each
//! publisher moves the line on, at least past its own messages, before it sends its replies. The
//! sweeper does so for a publisher that has been killed, or that waits for a later request.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::Mutex;
use skipkv_engine::schedule::until;
use skipkv_engine::{Journal, Pipeline, Span, Watermark};

use crate::client_memory::Charge;

/// A channel and a payload.
pub type ChannelMessage = [Box<[u8]>; 2];

/// The messages of one transaction or command.
pub struct Announcement {
    pub messages: Vec<ChannelMessage>,
    /// They are dropped if a revision in this span is lost.
    pub depends_on: Option<(Arc<Watermark>, Span)>,
    /// What they count toward the clients' memory while they are held.
    pub charge: Option<Charge>,
}

impl Announcement {
    pub fn is_settled(&self) -> bool {
        self.depends_on.as_ref().is_none_or(|(watermark, span)| watermark.is_settled(span.after))
    }

    /// The answer is final once it [is settled](Self::is_settled).
    pub fn is_lost(&self) -> bool {
        self.depends_on.as_ref().is_some_and(|(watermark, span)| watermark.loss(*span).is_some())
    }
}

#[derive(Default)]
pub struct HeldMessages {
    line: Mutex<VecDeque<Announcement>>,
    /// How many announcements have ever joined the line. It changes only under the line's lock.
    joined: AtomicU64,
    /// How many of those have been delivered or dropped. It changes only under `turn`.
    released: AtomicU64,
    turn: tokio::sync::Mutex<()>,
}

impl HeldMessages {
    /// Whether every announcement so far has been delivered or dropped.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.has_released(self.joined.load(SeqCst))
    }

    #[inline]
    pub fn has_released(&self, ticket: u64) -> bool {
        self.released.load(SeqCst) >= ticket
    }

    /// Puts an announcement at the end of the line, and gives its ticket.
    pub fn hold(&self, announcement: Announcement) -> u64 {
        let mut line = self.line.lock();
        line.push_back(announcement);
        self.joined.fetch_add(1, SeqCst) + 1
    }

    /// Moves the line on until it has passed `ticket`, and gives `deliver` each announcement once it is settled.
    pub async fn release<F: Future<Output = ()>>(
        &self,
        ticket: u64,
        pipeline: &Pipeline,
        deliver: impl Fn(Announcement) -> F,
    ) {
        let _turn = self.turn.lock().await;
        // Later announcements that are ready go too, so that their publishers need no turn.
        for next in self.released.load(SeqCst) + 1..=self.joined.load(SeqCst) {
            let is_due = |first: &mut Announcement| next <= ticket || first.is_settled();
            let Some(first) = self.line.lock().pop_front_if(is_due) else { break };
            // It counts as released even if this task is dropped while it waits.
            let _counted = Released(&self.released);
            if let Some((watermark, _)) = first.depends_on.as_ref().filter(|_| !first.is_settled())
            {
                // Nobody may have asked for its batch yet, if its publisher is busy with a later request.
                pipeline.hurry();
                until(&watermark.progress, || first.is_settled()).await;
            }
            deliver(first).await;
        }
        assert!(self.has_released(ticket), "a ticket's announcement was in the line");
    }

    /// Moves the line on as far as that needs no wait, unless someone else is doing so.
    pub fn release_settled(&self, deliver: impl Fn(&Announcement)) {
        let Ok(_turn) = self.turn.try_lock() else { return };
        for _ in self.released.load(SeqCst)..self.joined.load(SeqCst) {
            let Some(first) = self.line.lock().pop_front_if(|first| first.is_settled()) else {
                break;
            };
            let _counted = Released(&self.released);
            deliver(&first);
        }
    }
}

struct Released<'a>(&'a AtomicU64);

impl Drop for Released<'_> {
    fn drop(&mut self) {
        self.0.fetch_add(1, SeqCst);
    }
}
