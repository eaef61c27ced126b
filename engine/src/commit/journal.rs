//! What the keyspace gives its revisions to.

use super::chunked::ChunkedBytes;
use super::undo::Undo;

/// Receives every revision, in an order that replays to the same data. It is the
/// [pipeline](super::pipeline::Pipeline), or a sink that puts its own policy in front of that.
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
    /// so this must not wait for I/O. The journal keeps `undo` until the revision is durable, and it
    /// may take the bytes out of `effects`.
    ///
    /// Without `has_edits`, the revision only removes expired keys. That goes on while writes are
    /// refused: the journal then sets the effects aside, and gives no number.
    fn append(&self, effects: &mut ChunkedBytes, undo: Undo, has_edits: bool) -> Option<u64>;

    /// Has the change feed keep the revisions from now on.
    fn start_history(&self) {}

    /// Hears that the feed has stopped keeping revisions.
    fn end_history(&self) {}

    /// Asks for what has been appended to be made durable soon, though no reply waits for it.
    fn hurry(&self);
}
