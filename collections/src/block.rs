//! Memory for entries and for nodes with one key.
//!
//! Garbage is freed in bursts, by whichever thread finds it ripe. Handing a block back to another
//! thread's heap takes an atomic instruction and a cache miss, so each thread keeps a few small
//! ones for its own next inserts.

use std::alloc::{self, Layout};
use std::cell::RefCell;
use std::ptr::NonNull;

/// Every block is aligned to this, and a multiple of it long.
pub(crate) const WORD: usize = 8;
/// Blocks of up to this many words are kept.
const SIZES: usize = 16;
/// How many of each size. None in the unit tests, whose allocator must see every block freed.
const MOST_KEPT: usize = if cfg!(test) { 0 } else { 256 };

thread_local! {
    static SPARES: RefCell<Spares> = const { RefCell::new(Spares::NONE) };
}

/// Blocks that nobody uses: those of one word, then those of two, and so on.
struct Spares([Vec<NonNull<u8>>; SIZES]);

impl Spares {
    const NONE: Spares = Spares([const { Vec::new() }; SIZES]);

    #[inline(always)]
    fn of_size(&mut self, size: usize) -> Option<&mut Vec<NonNull<u8>>> {
        self.0.get_mut(size.wrapping_sub(1) / WORD)
    }
}

impl Drop for Spares {
    fn drop(&mut self) {
        for (blocks, words) in self.0.iter().zip(1..) {
            for block in blocks {
                // SAFETY: `free` gave up the block, which was allocated with this many words.
                unsafe { alloc::dealloc(block.as_ptr(), layout(words * WORD)) };
            }
        }
    }
}

fn layout(size: usize) -> Layout {
    Layout::from_size_align(size.max(1), WORD).expect("a block fits in memory").pad_to_align()
}

/// Room for `size` bytes, not initialised.
#[inline(always)]
pub(crate) fn allocate(size: usize) -> NonNull<u8> {
    // A thread that is exiting has no spares.
    let spare = SPARES.try_with(|spares| spares.borrow_mut().of_size(size)?.pop());
    spare.ok().flatten().unwrap_or_else(|| allocate_new(size))
}

#[inline(never)]
fn allocate_new(size: usize) -> NonNull<u8> {
    let layout = layout(size);
    // SAFETY: the layout's size is not zero.
    let block = unsafe { alloc::alloc(layout) };
    NonNull::new(block).unwrap_or_else(|| alloc::handle_alloc_error(layout))
}

/// Frees a block without touching it, if it can be kept.
///
/// # Safety
/// `block` came from [`allocate`] with this size, on any thread, and nobody will use it again.
#[inline(always)]
pub(crate) unsafe fn free(block: NonNull<u8>, size: usize) {
    let keep = |spares: &RefCell<Spares>| {
        let mut spares = spares.borrow_mut();
        let blocks = spares.of_size(size).filter(|blocks| (..MOST_KEPT).contains(&blocks.len()));
        blocks.map(|blocks| blocks.push(block)).is_some()
    };
    if SPARES.try_with(keep) != Ok(true) {
        // SAFETY: the caller's promise, and the layout is the one `allocate` used.
        unsafe { alloc::dealloc(block.as_ptr(), layout(size)) };
    }
}

/// Returns this thread's spare blocks to the allocator.
pub(crate) fn release_spares() {
    let _ = SPARES.try_with(|spares| drop(spares.replace(Spares::NONE)));
}
