//! Channels that carry messages from publishers to subscribers, on whichever workers they are.
//!
//! - `subscriptions`: what one connection has subscribed to.
//! - `hub`: publishing. It looks in `channels` and `patterns` for the `subscribers` of a message.
//! - `inbox`: one subscriber's messages, until its connection sends them.
//! - `message`: a message's encodings, which inboxes copy or share.
//!
//! Invariants:
//! 1. A message is in every inbox before its publisher goes on, so each publisher's messages stay in
//!    order. A publisher never waits for a subscriber.
//! 2. A message is delivered under a lock on the subscription, so none follows the subscription's end.
//! 3. Workers take these locks, so each is held for a bounded amount of work. Matching that takes
//!    longer goes in steps, and may or may not see the patterns that come and go meanwhile.
//! 4. A thread that holds two locks took them in this order: a shard of channels, the patterns, an inbox.

mod channels;
mod hub;
mod inbox;
mod message;
mod patterns;
mod subscribers;
mod subscriptions;

pub use hub::{Hub, TopicKind};
pub use inbox::Inbox;
pub use subscriptions::Subscriptions;
