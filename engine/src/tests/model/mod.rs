//! Models of the lock table, which loom runs in every order of their threads' steps up to some number of
//! preemptions. `LOOM_MAX_PREEMPTIONS` replaces that number.
//!
//! - `lock`: the real lock table, compiled again on loom's primitives.
//! - `txn`: a keyspace of three counters that uses it as the real one does.
//! - `checker`: runs a model. `clients`: what the models' threads do.
//! - The other files are the models.
#![allow(clippy::duplicate_mod, reason = "the real files are compiled a second time")]

mod checker;
mod clients;
mod exclusion;
mod growth;
mod lock;
mod queues;
mod reads;
mod scans;
mod txn;
