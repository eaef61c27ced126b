//! The keyspace, and the operations that commands are made of.
//!
//! - `keyspace`: what all threads share. `access`: one thread's way in, which has the operations.
//! - `editor`: the one way to change a key. `point`: reading and changing one key.
//! - `optimistic`: reading several keys without locks.
//! - `transaction`: locking, committing and undoing. `write_set`: what a transaction has changed.
//! - `growth`: locking more keys in the middle of a transaction.
//! - `ranges`, `removal`: reading ranges at one instant, and removing them. `disputes`: ambiguous ones.
//! - `pop`: blocking `POP`. `follow`: starting the change feed. `sample`: a key at random.
//! - `snapshot`: saving everything. `apply`: applying effects, from the disk or from a leader.
//! - `digest`: a hash of everything. `rules`: changing a cluster's rules for expiry and eviction.
//! - `uses`: tells the cache's policy which keys are used.

pub mod access;
pub mod apply;
pub mod digest;
pub mod disputes;
pub mod editor;
pub mod follow;
pub mod growth;
pub mod keyspace;
pub mod optimistic;
pub mod point;
pub mod pop;
pub mod ranges;
pub mod removal;
pub mod rules;
pub mod sample;
pub mod snapshot;
pub mod transaction;
pub mod uses;
pub mod write_set;
