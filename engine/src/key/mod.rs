//! Keys, and ranges of them.
//!
//! - `order`: keys encoded so that bytewise order is key order. `interval`: ranges of encoded keys.
//! - `selection`: a range or a prefix as the client gave it, which holds under either key order.
//! - `ambiguity`: the keys on which the two orders' readings of a range differ.
//! - `set`: the keys and ranges that one command touches.

pub mod ambiguity;
pub mod interval;
pub mod order;
pub mod selection;
pub mod set;

/// A database's number.
pub type Db = u16;
