//! The pages of one size class.
//!
//! Invariants, which hold whenever the slab is unlocked:
//! 1. Each of its pages has a block in use. It is the *current* page, from which blocks are taken
//!    until it is full, or it is full, or it is in the `partial` list at the place it has noted.
//! 2. A page's blocks are in use, or in its free list, or among the last ones, not yet carved out.
//!    The first two bytes of a block in the free list say where the next one is.
//! 3. A page's descriptor changes only under its slab's lock.

use std::ptr::NonNull;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;

use super::Usage;
use super::class::{CLASSES, Class, GRAIN};
use super::page::{PAGE, Page};

/// Marks the page that the slab is allocating from, which has no index in the `partial` list.
const CURRENT: u32 = u32::MAX;
/// Ends a free list, whose links count grains from the start of the page.
const END: u16 = u16::MAX;

static SLABS: [CachePadded<Mutex<Slab>>; CLASSES] =
    [const { CachePadded::new(Mutex::new(Slab::EMPTY)) }; CLASSES];

struct Slab {
    current: Option<Page>,
    partial: Vec<Page>,
    pages: usize,
    blocks_used: usize,
}

/// Adds `count` blocks to `blocks`.
pub(super) fn take(class: Class, count: usize, blocks: &mut Vec<NonNull<u8>>) {
    let (slab, size, per_page) =
        (&mut *SLABS[class.index()].lock(), class.size(), class.per_page());
    slab.blocks_used += count;
    for _ in 0..count {
        let page = slab.current.unwrap_or_else(|| slab.next_page());
        // SAFETY: the page is this slab's, which is locked. A block in the free list has a link.
        // If there is none, the blocks in use are the first ones, and a current page is not full.
        unsafe {
            let descriptor = page.descriptor();
            let (used, free) = (descriptor.used.load(Relaxed), descriptor.free.load(Relaxed));
            if free == END {
                blocks.push(page.at(usize::from(used) * size));
            } else {
                let block = page.at(usize::from(free) * GRAIN);
                descriptor.free.store(block.cast().read(), Relaxed);
                blocks.push(block);
            }
            descriptor.used.store(used + 1, Relaxed);
            slab.current = Some(page).filter(|_| usize::from(used) + 1 < per_page);
        }
    }
}

/// # Safety
/// The blocks came from [`take`] with this class, and nobody will use them again.
#[inline(never)]
pub(super) unsafe fn give_back(class: Class, blocks: impl IntoIterator<Item = NonNull<u8>>) {
    let (mut slab, per_page, mut emptied) = (SLABS[class.index()].lock(), class.per_page(), vec![]);
    for block in blocks {
        slab.blocks_used -= 1;
        // SAFETY: the block keeps its page in this slab, which is locked. It is the caller's to
        // give, and is aligned and long enough for a link.
        unsafe {
            let page = Page::of(block);
            let descriptor = page.descriptor();
            block.cast().write(descriptor.free.load(Relaxed));
            descriptor.free.store((block.addr().get() % PAGE / GRAIN) as u16, Relaxed);
            let used = descriptor.used.load(Relaxed);
            descriptor.used.store(used - 1, Relaxed);
            if usize::from(used) == per_page {
                descriptor.place.store(slab.partial.len() as u32, Relaxed);
                slab.partial.push(page);
            } else if used == 1 {
                slab.remove(descriptor.place.load(Relaxed));
                emptied.push(page);
            }
        }
    }
    drop(slab);
    // SAFETY: these pages have left the slab, and none of their blocks is in use.
    emptied.into_iter().for_each(|page| unsafe { page.release() });
}

impl Slab {
    const EMPTY: Slab = Slab { current: None, partial: Vec::new(), pages: 0, blocks_used: 0 };

    fn next_page(&mut self) -> Page {
        let page = self.partial.pop().unwrap_or_else(|| {
            self.pages += 1;
            let page = Page::acquire();
            // SAFETY: the page is now this slab's.
            unsafe { page.descriptor() }.free.store(END, Relaxed);
            page
        });
        // SAFETY: the page is this slab's.
        unsafe { page.descriptor() }.place.store(CURRENT, Relaxed);
        page
    }

    /// Forgets the page at this place.
    fn remove(&mut self, place: u32) {
        self.pages -= 1;
        if place == CURRENT {
            self.current = None;
            return;
        }
        self.partial.swap_remove(place as usize);
        if let Some(moved) = self.partial.get(place as usize) {
            // SAFETY: the page is this slab's.
            unsafe { moved.descriptor() }.place.store(place, Relaxed);
        }
    }
}

/// Whether a block's page has room worth recovering, and is not being filled. It takes no lock, so
/// the answer may be out of date.
///
/// # Safety
/// `block` came from [`take`] with this class, and is not given back during the call.
#[inline(never)]
pub(super) unsafe fn is_sparse(class: Class, block: NonNull<u8>) -> bool {
    // SAFETY: the block keeps its page in use.
    let descriptor = unsafe { Page::of(block).descriptor() };
    let used = usize::from(descriptor.used.load(Relaxed));
    32 * used < 31 * class.per_page() && descriptor.place.load(Relaxed) != CURRENT
}

pub(super) fn usage(class: Class) -> Usage {
    let Slab { pages, blocks_used, .. } = *SLABS[class.index()].lock();
    let blocks_free = pages * class.per_page() - blocks_used;
    Usage { used: blocks_used * class.size(), wasted: blocks_free * class.size() }
}
