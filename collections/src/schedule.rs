//! Lets tests vary the order in which threads take their atomic steps.

/// Marks a point between two atomic steps where another thread's turn would matter.
/// Outside tests it compiles to nothing.
#[inline(always)]
pub(crate) fn step() {}
