//! Memory from the system, in regions that are zeroed and aligned to their size, a power of two.

use std::alloc::{Layout, handle_alloc_error};
use std::ptr::NonNull;

pub(super) use self::platform::{allow_huge_pages, discard, unmap};

pub(super) fn map(size: usize) -> NonNull<u8> {
    platform::map(size).unwrap_or_else(|| handle_alloc_error(layout(size)))
}

fn layout(size: usize) -> Layout {
    Layout::from_size_align(size, size).expect("a region's size is a power of two")
}

#[cfg(target_os = "linux")]
mod platform {
    use std::ptr::{self, NonNull};

    use rustix::mm::{Advice, MapFlags, ProtFlags, madvise, mmap_anonymous, munmap};

    /// Maps twice the size, and cuts off what lies around the aligned part.
    pub fn map(size: usize) -> Option<NonNull<u8>> {
        let access = ProtFlags::READ | ProtFlags::WRITE;
        // SAFETY: the kernel chooses unused addresses, and both ends lie within the new mapping.
        unsafe {
            let start =
                mmap_anonymous(ptr::null_mut(), 2 * size, access, MapFlags::PRIVATE).ok()?;
            let (start, before) = (NonNull::new(start.cast())?, start.addr().wrapping_neg() % size);
            let region = start.add(before);
            if before > 0 {
                unmap(start, before);
            }
            unmap(region.add(size), size - before);
            allow_huge_pages(region, size, true);
            Some(region)
        }
    }

    /// # Safety
    /// The range is a region, and nobody will use it again.
    pub unsafe fn unmap(start: NonNull<u8>, size: usize) {
        // SAFETY: the caller's promise. After a failure the range only stays mapped.
        _ = unsafe { munmap(start.as_ptr().cast(), size) };
    }

    /// # Safety
    /// The range lies in a region, and nobody needs its contents.
    pub unsafe fn discard(start: NonNull<u8>, size: usize) {
        // SAFETY: the caller's promise. After a failure the range only stays resident.
        _ = unsafe { madvise(start.as_ptr().cast(), size, Advice::LinuxDontNeed) };
    }

    /// # Safety
    /// The range is a region.
    pub unsafe fn allow_huge_pages(start: NonNull<u8>, size: usize, allowed: bool) {
        let advice = if allowed { Advice::LinuxHugepage } else { Advice::LinuxNoHugepage };
        // SAFETY: this changes no contents. A kernel without huge pages refuses it.
        _ = unsafe { madvise(start.as_ptr().cast(), size, advice) };
    }
}

/// Elsewhere, regions come from the global allocator and only go back whole. The functions have the
/// same contracts.
#[cfg(not(target_os = "linux"))]
mod platform {
    use std::alloc;
    use std::ptr::NonNull;

    pub fn map(size: usize) -> Option<NonNull<u8>> {
        // SAFETY: the size is not zero.
        NonNull::new(unsafe { alloc::alloc_zeroed(super::layout(size)) })
    }

    pub unsafe fn unmap(start: NonNull<u8>, size: usize) {
        // SAFETY: `map` allocated the region with this layout.
        unsafe { alloc::dealloc(start.as_ptr(), super::layout(size)) }
    }

    pub unsafe fn discard(_: NonNull<u8>, _: usize) {}

    pub unsafe fn allow_huge_pages(_: NonNull<u8>, _: usize, _: bool) {}
}
