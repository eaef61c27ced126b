//! etcd, as a server to compare with.
//!
//! - [`server`] starts one.
//! - [`client`] writes and watches through etcd's own API, which is [`messages`] over [`grpc`].

mod client;
mod grpc;
mod messages;
mod server;

pub use client::{Client, Watch};
pub use server::{Server, describe};
