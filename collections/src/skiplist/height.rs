//! Draws the height of a new tower.

use std::cell::Cell;
use std::hash::{BuildHasher, RandomState};

/// Enough levels for about 2^28 keys. More keys only make the top level longer.
pub(crate) const MAX_HEIGHT: usize = 28;
/// Each level holds half the nodes of the one below.
pub(crate) const MEAN_HEIGHT: usize = 2;

thread_local! {
    /// A xorshift generator, or zero until it is seeded.
    static RANDOM: Cell<u64> = const { Cell::new(0) };
    /// A height that a test wants for all of this thread's towers.
    #[cfg(test)]
    pub(crate) static FORCED: Cell<Option<usize>> = const { Cell::new(None) };
}

/// One, plus a level for each coin toss won in a row.
#[inline]
pub(crate) fn random_height() -> usize {
    #[cfg(test)]
    if let Some(height) = FORCED.get() {
        return height;
    }
    let mut bits = RANDOM.get();
    if bits == 0 {
        // A client that knew the heights could remove the tall nodes and leave a plain list.
        // Not from `rand`, whose generator panics in a thread-local's destructor.
        bits = RandomState::new().hash_one(()) | 1;
    }
    bits ^= bits << 13;
    bits ^= bits >> 7;
    bits ^= bits << 17;
    RANDOM.set(bits);
    (bits.trailing_zeros() as usize + 1).min(MAX_HEIGHT)
}
