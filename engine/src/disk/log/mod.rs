//! A single server's write log, which is a sink of the commit pipeline. Each batch is one frame.
//!
//! A batch is durable once it has been synced under [`Fsync::Always`], and otherwise once it has been
//! written. If that fails, the revisions after the last durable one are undone, and writes are refused
//! until a snapshot has succeeded.
//!
//! - `sink`: the log's state, and what it does with a new revision
//! - `tail`: the end of the current file. `failure`: why writes are refused
//! - `write`: writing batches. `thread`: who does that, and when
//! - `switch`: going on in a new file at the instant of a snapshot
//! - `rollback`: undoing what a failure has left not durable, and resuming
//! - `full`: letting `FLUSHALL` through when the disk is full
//! - `halt`: leaving nobody waiting when a thread dies
//!
//! Invariants:
//! 1. Whenever the tail's lock is free, the current file ends at the last durable revision.
//! 2. A file is sealed and synced before the next one takes a frame, and it ends at its snapshot's cut.
//! 3. Nothing is written while the log is failed, and it resumes only with every revision settled or
//!    about to be erased.
//!
//! Locks are taken in this order: the inventory's, the tail, the keyspace's, the agenda, the pipeline's.

mod failure;
mod full;
mod halt;
mod rollback;
mod sink;
mod switch;
mod tail;
mod thread;
mod write;

pub use self::sink::{Fsync, Log};
pub(super) use self::switch::{LiveFile, LogCut};
