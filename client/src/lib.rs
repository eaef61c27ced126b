//! An async client for skipkv, on tokio.
//!
//! - `options`: how to connect ([`Options`]); `address`: where to; `tls`: whom to trust ([`Tls`]).
//! - `client`: a [`Client`] runs commands, pipelines and transactions; `paging` adds its streams.
//! - `commands`: the typed commands, declared once for a [`Client`] and for a [`Pipeline`].
//!   `bits` has those on bits, and `scripts` those that run Lua ([`Script`]).
//! - `pubsub`: publishing, and the [`Subscriber`] that takes messages.
//! - `changes`: one request to a [`Feed`]; `follow`: the [`Follower`] that makes a stream of them;
//!   `mirror`: a copy kept from that stream ([`Mirror`]); `order`: how keys sort ([`KeyOrder`]).
//! - `cluster`: finding a cluster's leader, and what may be sent to it again.
//! - `blocking`: commands that wait, and how long.
//! - `args`, `query`: what goes into a command ([`ToBytes`], [`SetOptions`], [`Span`], [`Query`]).
//! - `reply`, `error`: what comes back ([`Reply`], [`Error`]).
//! - `connection`: one socket, written and read at the same time; `decoder`: its bytes as replies.
//! - `flags`, `url`: how skipkv's own programs find their server.
//! - `records`: the files that `skipkv-cli import` reads.
//!
//! ```
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), skipkv_client::Error> {
//! # let server = skipkv_server::Server::start(["--port", "0"]).unwrap();
//! # let addr = server.addr().to_string();
//! use skipkv_client::{Client, Query};
//!
//! let mut client = Client::connect(addr).await?;
//! for key in [100, 9, 42] {
//!     client.add(key).await?;
//! }
//! client.set("user:1", "Ada").await?;
//!
//! assert_eq!(client.range(1..=50).await?, ["9", "42"]);
//! assert_eq!(client.range(Query::from(..1000).rev().limit(1)).await?, ["100"]);
//! assert_eq!(client.prefix("user:").await?, ["user:1"]);
//! assert_eq!(client.get("user:1").await?.unwrap(), "Ada");
//! # Ok(()) }
//! ```
#![cfg_attr(feature = "fuzzing", allow(missing_docs))]

mod address;
mod args;
mod bits;
mod blocking;
mod changes;
mod client;
mod cluster;
mod commands;
mod connection;
mod decoder;
mod error;
#[cfg(feature = "flags")]
#[doc(hidden)]
pub mod flags;
mod follow;
mod mirror;
mod options;
mod order;
mod paging;
mod pipeline;
mod pubsub;
mod query;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod records;
mod reply;
mod scripts;
mod tls;
#[cfg(feature = "flags")]
mod url;

pub use args::{ExpireIf, SetOptions, ToBytes};
pub use bits::{BitOp, BitRange};
pub use bytes::Bytes;
pub use changes::{Change, Changes, Feed, Revision};
pub use client::Client;
pub use error::{Error, Result};
pub use follow::{Event, Follower};
pub use mirror::Mirror;
pub use options::Options;
pub use order::KeyOrder;
pub use pipeline::{Pipeline, Replies, Ticket};
pub use pubsub::{Message, Subscriber};
pub use query::{Query, Span};
pub use reply::{Reply, SlowCommand, Ttl};
pub use scripts::Script;
pub use tls::Tls;

/// The internals that the fuzz targets call. They may change in any release.
#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub mod fuzzing {
    pub use crate::decoder::{Decoder, Frame};
    pub use crate::reply::FromReply;
}
