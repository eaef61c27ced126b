//! What a program needs of its allocator, beyond what mimalloc's crate gives.

use std::alloc::{GlobalAlloc, Layout, System};
use std::ptr;

/// The system's allocator gives every block of this size a mapping of its own. Fresh pages are slow to
/// fill, so a buffer for one value of up to 64 MiB stays below it, and reuses pages.
const HUGE: usize = 66 << 20;

/// An allocator that leaves huge blocks to the system's.
///
/// mimalloc grows a block by copying it, and keeps the old one's pages for a second or more. A buffer
/// that doubles then takes three times its size. The system moves a mapping without a copy, and takes
/// it back as soon as it is freed.
pub struct MapsHugeBlocks<A>(pub A);

// SAFETY: a block's size alone decides which allocator has it, and the caller gives that size with
// each call. So each block goes back to the allocator that it came from.
unsafe impl<A: GlobalAlloc> GlobalAlloc for MapsHugeBlocks<A> {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promises are passed on.
        unsafe { if layout.size() < HUGE { self.0.alloc(layout) } else { System.alloc(layout) } }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        let is_huge = layout.size() >= HUGE;
        // SAFETY: the caller's promises are passed on.
        unsafe { if is_huge { System.alloc_zeroed(layout) } else { self.0.alloc_zeroed(layout) } }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        let is_huge = layout.size() >= HUGE;
        // SAFETY: the block came from the allocator for its size.
        unsafe {
            if is_huge { System.dealloc(block, layout) } else { self.0.dealloc(block, layout) }
        }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        // SAFETY: the block came from the allocator for its size, and the caller promises that the new
        // size is valid with its alignment. A new block does not overlap it, and both hold the bytes
        // that are copied.
        unsafe {
            match (layout.size() >= HUGE, new_size >= HUGE) {
                (false, false) => self.0.realloc(block, layout, new_size),
                (true, true) => System.realloc(block, layout, new_size),
                _ => {
                    let new =
                        self.alloc(Layout::from_size_align_unchecked(new_size, layout.align()));
                    if !new.is_null() {
                        ptr::copy_nonoverlapping(block, new, layout.size().min(new_size));
                        self.dealloc(block, layout);
                    }
                    new
                }
            }
        }
    }
}

/// Has mimalloc take back what other threads freed of this thread's memory, and return to the
/// system what has lain free for a while. Left alone, it does so only as it allocates.
pub fn trim_allocator() {
    // SAFETY: `mi_collect` may be called on any thread at any time, and frees no live block.
    unsafe { libmimalloc_sys::mi_collect(false) }
}
