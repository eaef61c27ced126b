//! What each request means. Each family has a file, with its rows above its handlers:
//! - Keys: `ordered`, `changes`, `strings`, `edit`, `bits`, `keys`, `scan`, `databases`, `expiry`.
//! - Scripts: `eval`. Messages: `pubsub`.
//! - Connections: `transaction`, `connection`, `client`.
//! - The server: `info`, `catalog`, `settings`, `admin`, `save`, `backup`, `replication`.
//!
//! `all` joins their rows. `bounds` and `float` parse arguments that several families take.
//! `generated` keeps the manual's tables and the client's lists the same as the rows.

mod admin;
mod all;
mod backup;
mod bits;
mod bounds;
mod catalog;
mod changes;
mod client;
mod connection;
mod databases;
mod edit;
mod eval;
mod expiry;
mod float;
#[cfg(test)]
mod generated;
mod info;
mod keys;
mod ordered;
mod prelude;
mod pubsub;
mod replication;
mod save;
mod scan;
mod settings;
mod strings;
mod transaction;

pub use self::all::install;
