//! Pages, and the pool of those that no slab has.
//!
//! Pages lie in aligned *regions*. A region's first page holds a descriptor for each of the others,
//! so a block's address leads to its descriptor, and descriptors share few cache lines.
//!
//! A free page is *dirty* until its memory has been returned to the system, and then *clean*. The
//! lowest pages are used first and the highest returned first, so that whole regions fall free.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;
use std::ptr::NonNull;
use std::sync::atomic::{AtomicU16, AtomicU32};

use parking_lot::Mutex;

use super::system;

pub(super) const PAGE: usize = 64 << 10;
const PAGES_IN_REGION: usize = 512;
const REGION: usize = PAGES_IN_REGION * PAGE;

/// Dirty pages that are never returned, since that breaks up a huge page.
const LEAST_DIRTY: usize = 16;
/// Beyond this many, whoever frees a page returns some.
const MOST_DIRTY: usize = 1024;
/// The most pages that one call returns to the system.
const AT_ONCE: usize = 32;

static POOL: Mutex<PagePool> =
    Mutex::new(PagePool { dirty: BTreeSet::new(), clean: BTreeSet::new(), idle: 0 });

/// What a slab notes about one of its pages. All zeros is a valid value.
pub(super) struct Descriptor {
    /// Blocks in use. A free page has none.
    pub used: AtomicU16,
    /// The first of the free list.
    pub free: AtomicU16,
    /// Where the slab keeps the page.
    pub place: AtomicU32,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Page(NonNull<u8>);

// SAFETY: a page is plain memory, which belongs to no thread.
unsafe impl Send for Page {}

struct PagePool {
    dirty: BTreeSet<Page>,
    clean: BTreeSet<Page>,
    /// How many of the dirty pages have not been needed since [`trim`] last finished.
    idle: usize,
}

impl Page {
    /// Takes a page from the pool. Its contents are arbitrary.
    pub fn acquire() -> Page {
        let pool = &mut *POOL.lock();
        if let Some(page) = pool.dirty.pop_first() {
            pool.idle = pool.idle.min(pool.dirty.len());
            return page;
        }
        if pool.clean.is_empty() {
            let region = Page(system::map(REGION));
            pool.clean.extend((1..PAGES_IN_REGION).map(|index| region.sibling(index)));
        }
        let page = pool.clean.pop_first().expect("a region has pages");
        if pool.clean.range(page.siblings()).next().is_none() {
            // SAFETY: the region is mapped, since this page of it is in use.
            unsafe { system::allow_huge_pages(page.sibling(0).0, REGION, true) };
        }
        page
    }

    /// # Safety
    /// The page came from [`Page::acquire`], and nobody will use it again.
    pub unsafe fn release(self) {
        let mut pool = POOL.lock();
        pool.dirty.insert(self);
        if pool.dirty.len() > MOST_DIRTY {
            drop(pool);
            purge(AT_ONCE);
        }
    }

    /// # Safety
    /// `block` lies in a page that came from [`Page::acquire`].
    #[inline]
    pub unsafe fn of(block: NonNull<u8>) -> Page {
        // SAFETY: pages are aligned, so the start of the page is in the same region.
        Page(unsafe { block.sub(block.addr().get() % PAGE) })
    }

    /// # Safety
    /// The page is in use, and `offset` is below [`PAGE`].
    #[inline]
    pub unsafe fn at(self, offset: usize) -> NonNull<u8> {
        // SAFETY: the caller's promise.
        unsafe { self.0.add(offset) }
    }

    /// # Safety
    /// The page is in use for as long as the reference is.
    #[inline]
    pub unsafe fn descriptor<'a>(self) -> &'a Descriptor {
        const { assert!(PAGES_IN_REGION * size_of::<Descriptor>() <= PAGE) };
        // SAFETY: a page in use keeps its region mapped. The region began as zeros, and its first
        // page is only ever used as these atomics.
        unsafe { self.sibling(0).0.cast::<Descriptor>().add(self.index()).as_ref() }
    }

    #[inline]
    fn index(self) -> usize {
        self.0.addr().get() % REGION / PAGE
    }

    /// The page at this place in the same region.
    #[inline]
    fn sibling(self, index: usize) -> Page {
        let start = self.0.as_ptr().wrapping_sub(self.index() * PAGE).wrapping_add(index * PAGE);
        Page(NonNull::new(start).expect("no region starts at zero"))
    }

    fn siblings(self) -> RangeInclusive<Page> {
        self.sibling(1)..=self.sibling(PAGES_IN_REGION - 1)
    }
}

pub(super) fn trim() -> bool {
    let mut pool = POOL.lock();
    let count = pool.idle.min(pool.dirty.len()).saturating_sub(LEAST_DIRTY).min(AT_ONCE);
    pool.idle = if count > 0 { pool.idle - count } else { pool.dirty.len() };
    drop(pool);
    purge(count);
    count > 0
}

/// Returns the memory of the highest dirty pages. The slow part holds no lock.
#[cold]
fn purge(count: usize) {
    let mut pool = POOL.lock();
    let pages: Vec<_> = (0..count).map_while(|_| pool.dirty.pop_last()).collect();
    drop(pool);
    for pages in pages.chunk_by(|a, b| a.sibling(0) == b.sibling(0)) {
        let region = pages[0].sibling(0).0;
        // SAFETY: these pages are unused and in neither set, so only this thread has them, and
        // their region stays mapped.
        unsafe {
            // Otherwise the kernel would fill the holes again, to make huge pages of them.
            system::allow_huge_pages(region, REGION, false);
            for run in pages.chunk_by(|a, b| a.index() == b.index() + 1) {
                system::discard(run[run.len() - 1].0, run.len() * PAGE);
            }
        }
        let (mut pool, siblings) = (POOL.lock(), pages[0].siblings());
        pool.clean.extend(pages);
        if pool.clean.range(siblings.clone()).count() == PAGES_IN_REGION - 1 {
            pool.clean.extract_if(siblings, |_| true).for_each(drop);
            drop(pool);
            // SAFETY: all its pages were clean, and have left the pool.
            unsafe { system::unmap(region, REGION) };
        }
    }
}
