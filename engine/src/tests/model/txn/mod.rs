//! A keyspace of three counters. `optimistic` is the real file. `access` and `point` take the same steps in
//! the lock table as the real `txn` does, and must change when those do.

pub mod access;
pub mod keyspace;
#[path = "../../../txn/optimistic.rs"]
mod optimistic;
mod point;
