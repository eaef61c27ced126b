//! Clients that wait for something to happen in a range of keys.
//!
//! - `tree`: the ranges, searchable by key. `index`: the tree, with a filter that spares most writes
//!   the search.
//! - `pops`: the lines in which blocked `POP`s wait. The feed keeps its readers in an index too.

mod index;
mod pops;
mod tree;
mod waiter;

pub(crate) use self::index::{Filter, Index};
pub use self::pops::{Look, Place};
pub(crate) use self::pops::{MOST_PASSED, Pops};
pub(crate) use self::tree::Range;
pub use self::waiter::Woken;
pub(crate) use self::waiter::{Waiter, Waiters};
