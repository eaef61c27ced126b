//! What a follower gives.

use bytes::Bytes;

use crate::{Error, Revision};

/// What a [`Follower`](crate::Follower) gives.
#[derive(Debug)]
#[non_exhaustive]
pub enum Event {
    /// A key of the listing, and its value. A listing has no expiry times.
    Entry(Bytes, Bytes),
    /// The listing is complete. The events so far add up to the range at one instant.
    Listed,
    /// The changes of one command, transaction or script.
    Revision(Revision),
    /// A cursor for [`Feed::after`](crate::Feed::after), which resumes exactly here. One comes first when following
    /// from now, one after the listing, and from then on one after each batch of revisions or about
    /// every second.
    Cursor(String),
    /// A request failed, and is tried again if the stream is read on. Nothing is lost by that.
    Interrupted(Error),
}
