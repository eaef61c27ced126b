//! Keeps the keyspace in a data directory: a write log, and snapshots that let old logs go.
//!
//! The bytes, which docs/persistence.md describes:
//! - `version1`: the oldest frames, read as the pipeline's records
//! - `format`: file names, file headers and checksummed frames
//! - `writer` and `reader`: one file; the reader tells a torn tail from damage
//! - `device`: the directory, behind a trait so that tests can cut the power
//! - `directory`: that trait on a real file system
//!
//! The work:
//! - `replay`: reads a whole directory and changes nothing
//! - `log`: a single server's sink of the commit pipeline, and what it does when the disk fails
//! - `inventory` and `fingerprint`: noticing files that are removed or replaced from outside
//! - `snapshot`: when and how a snapshot is taken
//! - `history`: what the change feed remembers, in the log and in snapshots
//! - `store`: opens a directory, runs the two threads, and is what the server holds
//! - `raft`: a cluster member's directory, where the Raft log takes the write log's place
//! - `origin`: when a file was made, and refusing files that do not belong together
//! - `backup`: the file that `BACKUP` sends. `restore`: `skipkv-server restore`
//! - `check`: `skipkv-server check`

mod backup;
pub mod check;
pub mod device;
mod directory;
pub mod error;
mod fingerprint;
pub mod format;
mod history;
mod inventory;
mod log;
mod on_panic;
mod origin;
pub mod raft;
mod reader;
pub mod replay;
mod restore;
pub mod snapshot;
mod store;
mod version1;
pub mod writer;

pub use backup::BackupEncoder;
pub use check::Check;
pub use error::Error;
pub use history::load as load_history;
pub use log::{Fsync, Log};
pub use reader::Ending;
pub use restore::Restore;
pub use snapshot::{Outcome as Saved, Policy, SnapshotSchedule};
pub use store::{Status, Store};

pub use crate::commit::record::{self, Position};
