//! Asks the processor for memory ahead of its use, so that cache misses overlap.

pub(crate) const CACHE_LINE: usize = 64;

/// [`prefetch`] for every line of `len` bytes.
#[inline(always)]
pub(crate) fn prefetch_span<T>(start: *const T, len: usize) {
    if let Some(last) = len.checked_sub(1) {
        (0..last).step_by(CACHE_LINE).for_each(|offset| prefetch(start.wrapping_byte_add(offset)));
        prefetch(start.wrapping_byte_add(last));
    }
}

/// Starts to load the cache line at `address`, which may be null or dangling.
#[inline(always)]
pub(crate) fn prefetch<T>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch reads nothing and never faults, and every x86-64 processor has SSE.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(address.cast());
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = address;
}
