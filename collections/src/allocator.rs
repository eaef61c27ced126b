//! The one call into mimalloc that its crate does not wrap.

/// Has mimalloc take back what other threads freed of this thread's memory, and return to the
/// system what has lain free for a while. Left alone, it does so only as it allocates.
pub fn trim_allocator() {
    // SAFETY: `mi_collect` may be called on any thread at any time, and frees no live block.
    unsafe { libmimalloc_sys::mi_collect(false) }
}
