//! The memory that large writes have claimed in a cache, and have yet to evict for.

use std::collections::HashSet;
use std::sync::atomic::AtomicU64;

/// The sum of the claims of all transactions.
#[derive(Default)]
pub struct Claimed(pub AtomicU64);

/// What the transaction under way takes of a cache. It is all zero outside a transaction.
#[derive(Default)]
pub struct Claim {
    /// Any of the other fields may be in use.
    pub is_open: bool,
    /// How much larger it has made the data.
    pub growth: i64,
    /// Its part of [`Claimed`].
    pub published: u64,
    /// The bytes that it has written or needs, in keys that could otherwise be evicted.
    pub held: i64,
    /// The hashes of the keys that came to count in `held` before it had changed them.
    pub held_keys: Option<HashSet<u64, foldhash::fast::RandomState>>,
    /// A write has turned out not to fit, so the transaction must be undone.
    pub has_refused: bool,
}
