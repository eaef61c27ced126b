//! Memory for entries and nodes: a slab allocator whose blocks can be moved.
//!
//! This is the skipkv server's own layer, and may change in any release.
//!
//! A general allocator rounds a small entry up by as much as a third, and cannot say which blocks
//! keep a nearly empty page in use. This one has finer sizes, and a [`Compaction`] can ask.
//!
//! - `class`: the sizes that blocks come in. Larger ones come from the global allocator.
//! - `spares`: each thread's own free blocks, which spare it the locks below.
//! - `slab`: the pages of one size, under one lock.
//! - `page`: pages, and the pool of free ones. `system`: where the pool gets its memory.

mod class;
mod page;
mod slab;
mod spares;
mod system;

use std::alloc::{self, Layout};
use std::ptr::NonNull;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use self::class::Class;
pub(crate) use self::spares::release as release_spares;

/// The alignment of a block with pointers or an expiry word.
pub(crate) const WORD: usize = 8;

/// The unit tests use no slabs, because their allocator and memory checker must see every block.
const USES_SLABS: bool = !cfg!(test);

static COMPACTIONS: AtomicUsize = AtomicUsize::new(0);

/// The size and alignment of a block.
#[derive(Clone, Copy)]
pub(crate) struct BlockShape {
    size: usize,
    align: usize,
}

impl BlockShape {
    /// `align` is a power of two up to [`WORD`].
    #[inline(always)]
    pub fn new(size: usize, align: usize) -> BlockShape {
        debug_assert!(size > 0 && align.is_power_of_two() && align <= WORD);
        BlockShape { size: size.saturating_add(align - 1) & !(align - 1), align }
    }

    /// The shape of a `T`, which may be aligned beyond a word if its size is a power of two.
    #[inline(always)]
    pub fn of<T>() -> BlockShape {
        const { assert!(size_of::<T>().is_power_of_two()) };
        BlockShape { size: size_of::<T>(), align: align_of::<T>() }
    }

    /// The bytes that such a block really takes.
    #[inline(always)]
    pub fn footprint(self) -> usize {
        match Class::of(self.size) {
            Some(class) => class.size(),
            // General allocators have four sizes to each power of two.
            None => self.size.next_multiple_of(self.size.next_power_of_two() / 8),
        }
    }

    #[inline(always)]
    fn class(self) -> Option<Class> {
        Class::of(self.size).filter(|_| USES_SLABS)
    }

    fn layout(self) -> Layout {
        Layout::from_size_align(self.size, self.align).expect("a block fits in memory")
    }
}

/// Allocates an uninitialised block of this shape.
#[inline(always)]
pub(crate) fn allocate(shape: BlockShape) -> NonNull<u8> {
    match shape.class() {
        Some(class) => spares::take(class),
        None => allocate_globally(shape),
    }
}

#[inline(never)]
fn allocate_globally(shape: BlockShape) -> NonNull<u8> {
    // SAFETY: a shape's size is not zero.
    let block = unsafe { alloc::alloc(shape.layout()) };
    NonNull::new(block).unwrap_or_else(|| alloc::handle_alloc_error(shape.layout()))
}

/// # Safety
/// `block` came from [`allocate`] with this shape, on any thread, and nobody will use it again.
#[inline(always)]
pub(crate) unsafe fn free(block: NonNull<u8>, shape: BlockShape) {
    // SAFETY: the caller's promise, and a shape always leads to the same allocator.
    unsafe {
        match shape.class() {
            // If the block were kept as a spare it would be reused at once, and its page would
            // never empty.
            Some(class) if COMPACTIONS.load(Relaxed) > 0 && slab::is_sparse(class, block) => {
                slab::give_back(class, [block]);
            }
            Some(class) => spares::keep(class, block),
            None => alloc::dealloc(block.as_ptr(), shape.layout()),
        }
    }
}

/// While one exists, the owners of blocks in sparse pages are moving them to full pages. Once every
/// block has had its chance, each page is nearly full or free.
pub struct Compaction(());

impl Compaction {
    /// Begins a compaction. Any number of them may overlap.
    pub fn begin() -> Compaction {
        COMPACTIONS.fetch_add(1, Relaxed);
        release_spares();
        Compaction(())
    }

    /// Whether a block should be replaced by a copy. In the unit tests, every block should.
    ///
    /// # Safety
    /// `block` came from [`allocate`] with this shape, and is not freed during the call.
    #[inline]
    pub(crate) unsafe fn should_move(&self, block: NonNull<u8>, shape: BlockShape) -> bool {
        // SAFETY: the caller's promise.
        shape.class().map_or(!USES_SLABS, |class| unsafe { slab::is_sparse(class, block) })
    }
}

impl Drop for Compaction {
    fn drop(&mut self) {
        COMPACTIONS.fetch_sub(1, Relaxed);
    }
}

/// The bytes in the pages of the whole process.
#[derive(Clone, Copy, Debug, Default)]
pub struct Usage {
    /// Blocks in use, and the threads' spares.
    pub used: usize,
    /// Free blocks in pages that are in use, which a [`Compaction`] can recover.
    pub wasted: usize,
}

/// Adds up the slabs.
pub fn usage() -> Usage {
    Class::all().map(slab::usage).fold(Usage::default(), |sum, one| Usage {
        used: sum.used + one.used,
        wasted: sum.wasted + one.wasted,
    })
}

/// Returns to the system some of the pages that have been free since the last call, and says
/// whether there are more. Without any call, free pages are kept up to a fixed limit.
pub fn trim() -> bool {
    page::trim()
}
