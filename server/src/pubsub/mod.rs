//! Channels that carry messages from publishers to subscribers, on whichever workers they are.
//!
//! - `hub`: who subscribes to what. A publisher looks there, and delivers the message itself.
//! - `inbox`: one subscriber's messages, until its connection sends them.
//! - `subscriptions`: what one connection has subscribed to.
//!
//! A message is in every inbox before its publisher goes on, so each publisher's messages stay in
//! order. A publisher never waits for a subscriber.

mod hub;
mod inbox;
mod subscriptions;

pub use hub::{Hub, Kind};
pub use inbox::Inbox;
pub use subscriptions::Subscriptions;
