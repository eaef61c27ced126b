//! What a sink has reported: how far the revisions are settled, and which of those were lost.
//!
//! A revision is *settled* once it is durable or lost. Whatever shows the data to the outside notes the
//! [`Span`] of revisions that it depends on, waits until that is settled, and then asks for its loss.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::Mutex;
use tokio::sync::Notify;

/// The last revision at some time before a command began, and at some time after it ended.
#[derive(Clone, Copy, Debug)]
pub struct Span {
    pub before: u64,
    pub after: u64,
}

impl Span {
    /// The span of a write, which stands or falls with its own revision, whatever came around it.
    #[inline]
    pub fn of_write(revision: u64) -> Span {
        Span { before: revision - 1, after: revision }
    }

    /// The span of a read at an instant when this was the last revision.
    #[inline]
    pub fn at(revision: u64) -> Span {
        Span { before: revision, after: revision }
    }
}

/// The revisions strictly between these two were lost. A command that begins at `repaired` sees none of
/// them, because it waits for the lock under which they are undone.
struct Loss {
    last_durable: u64,
    repaired: u64,
    reply: String,
}

pub struct Watermark {
    /// It only grows, and changes only under the lock of `losses`. It is `u64::MAX` once closed.
    settled: AtomicU64,
    losses: Mutex<Vec<Loss>>,
    /// The highest `repaired` of any loss. A command that began there or later has seen none.
    clear_from: AtomicU64,
    /// The sink notifies this after a report, once it has released its own locks.
    pub progress: Notify,
}

impl Watermark {
    pub(super) fn new(durable: u64) -> Watermark {
        Watermark {
            settled: durable.into(),
            losses: Mutex::default(),
            clear_from: AtomicU64::new(0),
            progress: Notify::new(),
        }
    }

    #[inline]
    pub fn is_settled(&self, revision: u64) -> bool {
        self.settled.load(SeqCst) >= revision
    }

    /// Whether the data as of this revision is durable.
    pub fn is_durable(&self, revision: u64) -> bool {
        self.is_settled(revision) && self.loss(Span::at(revision)).is_none()
    }

    /// Whether nothing more will become durable.
    pub fn is_closed(&self) -> bool {
        self.is_settled(u64::MAX)
    }

    /// The error to send in place of a reply that may acknowledge or show a lost write. The answer is
    /// final once the end of `span` is settled.
    #[inline]
    pub fn loss(&self, span: Span) -> Option<String> {
        if span.before >= self.clear_from.load(SeqCst) { None } else { self.find_loss(span) }
    }

    #[cold]
    fn find_loss(&self, span: Span) -> Option<String> {
        let overlaps = |loss: &&Loss| span.after > loss.last_durable && span.before < loss.repaired;
        self.losses.lock().iter().find(overlaps).map(|loss| loss.reply.clone())
    }

    pub(super) fn advance(&self, durable: u64) {
        let _no_loss_meanwhile = self.losses.lock();
        self.settled.fetch_max(durable, SeqCst);
    }

    /// Settles every revision before `repaired`, and counts those that were not durable as lost.
    pub(super) fn lose_until(&self, repaired: u64, reply: String) {
        let mut losses = self.losses.lock();
        let last_durable = self.settled.load(SeqCst);
        if last_durable < repaired {
            losses.push(Loss { last_durable, repaired, reply });
            self.clear_from.store(repaired, SeqCst);
            self.settled.store(repaired, SeqCst);
        }
    }

    /// Counts every revision that is not durable by now as lost, and wakes all who wait.
    pub fn close(&self, reply: String) {
        self.lose_until(u64::MAX, reply);
        self.progress.notify_waiters();
    }
}
