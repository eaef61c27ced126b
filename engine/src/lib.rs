//! skipkv's keyspace as a library, with no sockets: key order, databases, atomicity, expiry, eviction,
//! the change feed and the data directory, built once above whichever backend holds the keys.
//!
//! A [`Keyspace`] is shared by all threads, and each reaches it through an [`Access`]. A backend makes
//! one operation on one key atomic, and no more. A command on one key goes straight to it, unless a
//! transaction has locked that key. Anything larger locks just what it touches.
//!
//! Each folder uses only those below it:
//! - [`disk`]: the log and the snapshots, of a single server or of a cluster's member.
//! - `evict`: expiry and eviction.
//! - `txn`: the keyspace and its operations.
//! - `commit`: revisions on their way to being durable.
//! - `feed`: the latest revisions, for clients. `blocking`: clients that wait on a range.
//! - `lock`: who waits for whom.
//! - `store`: the maps, and the cache's policy.
//! - `value`, `key`: the encodings.
#![allow(missing_docs, reason = "the server is its one user, and many items explain themselves")]

mod blocking;
mod commit;
pub mod disk;
mod evict;
mod feed;
mod key;
mod limits;
mod lock;
pub mod schedule;
mod store;
#[cfg(test)]
mod tests;
mod threads;
mod txn;
mod value;

pub use skipkv_collections::record::{Edit, Loaded, Record, Saved, Value};

pub use self::blocking::{Look, Place, Woken};
pub use self::commit::batch::RevisionBatch;
pub use self::commit::chunked::ChunkedBytes;
pub use self::commit::journal::Journal;
pub use self::commit::pipeline::Pipeline;
pub use self::commit::sink::SnapshotCut;
pub use self::commit::undo::{Undo, UndoLog};
pub use self::commit::watermark::{Span, Watermark};
pub use self::feed::{
    Compacted, Cursor, Feed, FeedTicket, KeptTicket, Run, SavedHistory, TicketProgress,
};
pub use self::key::Db;
pub use self::key::interval::{Interval, Intervals};
pub use self::key::order::{Decoded, Key, KeyOrder, KeyText};
pub use self::key::selection::{Cut, Selection};
pub use self::key::set::LockSet;
pub use self::limits::{LOCATED_AT_ONCE, WORKER_BYTES, WORKER_KEYS};
pub use self::lock::contender::Contender;
pub use self::lock::latched::MOST_LATCHED;
pub use self::lock::watch::Watch;
pub use self::store::cache::budget::{Budget, Evict};
pub use self::store::cache::sampler::Want;
pub use self::store::clock::{WallClock, monotonic_micros, unix_millis};
pub use self::store::database::Census;
pub use self::store::lazy_free::LazyFree;
pub use self::store::rules::RemovalRules;
pub use self::threads::Threads;
pub use self::txn::access::{Access, Busy, Caller, Scratch};
pub use self::txn::digest::DigestScan;
pub use self::txn::keyspace::{Keyspace, Settings};
pub use self::txn::rules::NextHorizon;
pub use self::txn::transaction::Undoable;
pub use self::value::codec;
pub use self::value::effect::{Cause, Effect, Op};
pub use self::value::new_value::NewValue;
