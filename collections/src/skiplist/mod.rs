//! Skip lists: sorted lists with express lanes, where an operation costs O(log n) on average.
//!
//! [`coarse`], [`lazy`] and [`lockfree`] keep one key to a node. They read in the same way, through
//! [`towers`], and differ in how they write. [`unrolled`] keeps many keys to a node.

pub(crate) mod coarse;
pub(crate) mod height;
pub(crate) mod lazy;
mod locate;
pub(crate) mod lockfree;
mod towers;
pub(crate) mod unrolled;
