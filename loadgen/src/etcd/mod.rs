//! etcd, as a server to compare with.
//!
//! - [`server`] starts one, or the members of a cluster.
//! - [`client`] writes and watches through etcd's own API, which is [`messages`] over [`grpc`].
//! - [`load`] keeps many clients writing.

mod client;
mod grpc;
mod load;
mod messages;
mod server;

pub use client::{EtcdClient, EtcdWatch, Status};
pub use load::drive;
pub use server::{EtcdServer, Member, describe};
