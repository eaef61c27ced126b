//! Who waits for whom.
//!
//! A transaction has one [`Lock`](entry::Lock) for all that it touches, and enters it in the `table`.
//! An operation on one key enters nothing, and only looks whether a lock covers its key.
//!
//! - `table`: entering and leaving, over three parts. `stripes` has the locks on keys, by their hashes.
//!   `registry` has the locks on ranges, and the scans. `slots` says what each thread is doing.
//! - `fast_path`: the steps before a write to one key.
//! - `latched`: short transactions that do without a lock.
//! - `acquire`: who gives way when locks overlap. `entry`: one lock. `growing_set`: what a script adds to it.
//! - `contender`: what a request keeps between its tries. `queue`: the order in which such requests wake.
//! - `scans`: fixing the instant that a scan shows. `watch`: the keys that `WATCH` has named.
//! - `sync`: the primitives, which the model checker replaces.

pub mod acquire;
pub mod contender;
pub mod entry;
pub mod fast_path;
pub mod growing_set;
pub mod latched;
pub mod queue;
pub mod registry;
pub mod scans;
pub mod slots;
pub mod stripes;
pub mod sync;
pub mod table;
pub mod watch;
