//! Where the stream of changes goes.

use super::chunked::ChunkedBytes;
use super::undo::Undo;
use crate::blocking::Woken;
use crate::feed::Feed;

/// Receives every revision, in an order that replays to the same data.
///
/// A revision is one command, transaction, script or removal of expired keys that changed something.
pub trait Journal: Send + Sync {
    /// The error to give write commands, if they cannot be recorded.
    fn refusal(&self) -> Option<String>;

    /// Whether it can record the removal of every key, in spite of its refusal.
    fn takes_flush_all(&self) -> bool {
        false
    }

    /// Takes a revision's encoded effects, and gives it the next number. Its keys are still locked,
    /// so this must not wait for I/O. The journal keeps `undo` until the revision cannot be lost.
    /// It may take the bytes out of `effects`.
    ///
    /// Without `has_edits`, it only removes expired keys. That goes on while writes are refused: the
    /// journal then sets the effects aside, and gives no number.
    fn append(&self, effects: &mut ChunkedBytes, undo: Undo, has_edits: bool) -> Option<u64>;

    /// Has the [feed](Feed) keep the revisions from now on, and passes them to it.
    fn start_history(&self) {}

    /// Hears that the feed has stopped keeping revisions.
    fn end_history(&self) {}

    /// Asks for what has been appended to be written soon, though no reply waits for it.
    fn hurry(&self);
}

impl Journal for Feed {
    fn refusal(&self) -> Option<String> {
        None
    }

    fn append(&self, effects: &mut ChunkedBytes, _: Undo, _: bool) -> Option<u64> {
        let effects = &*effects.to_cow();
        Some(self.record(None, effects, |_| true, &mut Woken::default()))
    }

    fn hurry(&self) {}
}
