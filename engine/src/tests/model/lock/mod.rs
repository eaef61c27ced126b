//! The files of the real lock table. They find this folder's `sync` in place of their own.
#![allow(dead_code, reason = "the models do not call all of it")]

pub use crate::lock::growing_set;

#[path = "../../../lock/acquire.rs"]
pub mod acquire;
#[path = "../../../lock/contender.rs"]
pub mod contender;
#[path = "../../../lock/entry.rs"]
pub mod entry;
#[path = "../../../lock/fast_path.rs"]
pub mod fast_path;
#[path = "../../../lock/latched.rs"]
pub mod latched;
#[path = "../../../lock/queue.rs"]
pub mod queue;
#[path = "../../../lock/registry.rs"]
pub mod registry;
#[path = "../../../lock/scans.rs"]
pub mod scans;
#[path = "../../../lock/slots.rs"]
pub mod slots;
#[path = "../../../lock/stripes.rs"]
pub mod stripes;
#[path = "../../../lock/table.rs"]
pub mod table;

mod atomic;
mod mutex;
mod scan;
pub mod sync;
mod thread;
