//! Frees memory once no thread can still be reading it, through crossbeam-epoch.
//!
//! Left alone, crossbeam-epoch collects a few bags of garbage every 128 pins. A caller that pins
//! once for many operations would outrun that, so collection here follows the garbage made.

use std::cell::{Cell, RefCell};
use std::ptr::NonNull;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crossbeam_epoch::{LocalHandle, default_collector};

use crate::block::{self, BlockShape};
use crate::entry::{Entry, EntryRef, RawEntry};

/// A thread hands its garbage on after this many objects: just under one of crossbeam's bags.
const OBJECTS_PER_FLUSH: usize = 60;
/// A large entry counts as one more object for each of this many bytes.
const BYTES_PER_OBJECT: usize = 4096;

thread_local! {
    /// This thread's entry in the collector's list, which every collection walks.
    static PARTICIPANT: RefCell<Option<LocalHandle>> = const { RefCell::new(None) };
    static UNFLUSHED: Cell<usize> = const { Cell::new(0) };
    static FLUSH_ON_EXIT: FlushOnExit = const { FlushOnExit };
    /// How many nodes this thread has retired.
    #[cfg(test)]
    pub(crate) static RETIRED: Cell<usize> = const { Cell::new(0) };
}

/// crossbeam-epoch hands on an exiting thread's garbage by itself, but [`reclaim`] would not know.
struct FlushOnExit;

impl Drop for FlushOnExit {
    fn drop(&mut self) {
        if UNFLUSHED.get() > 0 {
            pin().flush();
        }
    }
}

/// Bags handed on and not yet freed, which tells [`reclaim`] whether there is work left.
static WAITING_BAGS: AtomicUsize = AtomicUsize::new(0);

/// While it lives, nothing this thread reads from a structure is freed.
///
/// It also holds back all other threads' garbage, so keep it for a batch of operations at most,
/// and never across a wait. It is not `Send`, so a task that holds one across an `.await` cannot be
/// spawned on a threaded runtime:
///
/// ```compile_fail
/// fn spawn(_: impl Future + Send) {}
/// spawn(async {
///     let _guard = skipkv_collections::pin();
///     std::future::ready(()).await;
/// });
/// ```
#[derive(Debug)]
pub struct Guard(crossbeam_epoch::Guard);

/// Pins the current thread.
#[inline]
pub fn pin() -> Guard {
    let pin_own = |own: &RefCell<Option<LocalHandle>>| own.borrow().as_ref().map(LocalHandle::pin);
    Guard(PARTICIPANT.try_with(pin_own).ok().flatten().unwrap_or_else(join_collector))
}

#[cold]
fn join_collector() -> crossbeam_epoch::Guard {
    let handle = default_collector().register();
    let guard = handle.pin();
    // A thread that is exiting cannot keep the handle. The guard then keeps the entry alive by itself.
    _ = PARTICIPANT.try_with(|own| own.replace(Some(handle)));
    guard
}

/// Takes an idle thread out of the collector's list, so that other threads' collections do not grow
/// with the number of idle ones. Its next pin puts it back. Call [`reclaim`] first.
pub fn leave_collector() {
    drop(PARTICIPANT.take());
}

impl Guard {
    /// Lets a test drive the collector itself.
    #[cfg(test)]
    pub(crate) fn epoch(&self) -> &crossbeam_epoch::Guard {
        &self.0
    }

    /// Runs `free` once every thread that is pinned now has unpinned.
    ///
    /// # Safety
    /// A thread that pins from now on cannot reach what `free` frees, and `free` may run on any
    /// thread at any later time.
    #[inline(never)] // crossbeam-epoch builds its bags on the stack, which would swell the caller's.
    pub(crate) unsafe fn retire(&self, free: impl FnOnce()) {
        // SAFETY: the caller's promise is the one `defer_unchecked` asks for.
        unsafe { self.0.defer_unchecked(free) };
        self.count_garbage(1);
    }

    /// Gives up a map's ownership of an entry once no thread can be reading it.
    ///
    /// # Safety
    /// `raw` came from [`Entry::into_raw`](crate::Entry::into_raw), is retired only once, and a
    /// thread that pins from now on will not read it.
    #[inline(never)]
    pub(crate) unsafe fn retire_entry(&self, raw: *mut RawEntry) {
        // SAFETY: the entry has not been retired yet, so it is alive.
        let entry = unsafe { EntryRef::from_raw(raw) };
        let size = entry.size() + entry.rope().map_or(0, |_| OBJECTS_PER_FLUSH * BYTES_PER_OBJECT);
        // SAFETY: when this runs, the last thread that read the entry through the map has unpinned.
        unsafe { self.0.defer_unchecked(move || drop(Entry::from_raw(raw))) };
        self.count_garbage(1 + size / BYTES_PER_OBJECT);
    }

    /// [`block::free`], once no thread can be reading the block.
    ///
    /// # Safety
    /// As for `free`, but that threads which are pinned now may still read the block.
    #[inline(never)]
    pub(crate) unsafe fn retire_block(&self, block: NonNull<u8>, shape: BlockShape) {
        // SAFETY: when this runs, the last reader has unpinned and the closure is the only owner.
        unsafe { self.0.defer_unchecked(move || block::free(block, shape)) };
        self.count_garbage(1 + shape.footprint() / BYTES_PER_OBJECT);
    }

    #[inline]
    fn count_garbage(&self, objects: usize) {
        let before = UNFLUSHED.replace(UNFLUSHED.get() + objects);
        // The first use arms the flush on exit. Garbage made after that has run cannot wait for it.
        let exiting = before == 0 && FLUSH_ON_EXIT.try_with(|_| ()).is_err();
        if exiting || before + objects >= OBJECTS_PER_FLUSH {
            self.flush();
        }
    }

    #[cold]
    pub(crate) fn flush(&self) {
        if UNFLUSHED.replace(0) > 0 {
            WAITING_BAGS.fetch_add(1, Relaxed);
            self.0.defer(|| WAITING_BAGS.fetch_sub(1, Relaxed));
        }
        self.0.flush();
    }
}

/// Hands on this thread's garbage, frees a bounded amount of everyone's, and gives up the
/// blocks that this thread had kept for reuse. Returns whether any garbage still waits.
///
/// Garbage is otherwise freed only as more is made, so a thread that goes idle should call this,
/// unpinned, until it returns false or for as long as it can spare.
pub fn reclaim() -> bool {
    let waiting = || WAITING_BAGS.load(Relaxed) > 0;
    // Garbage can be freed two epochs after it was handed on, and a pin advances the epoch at most
    // once.
    for _ in (0..3).take_while(|_| UNFLUSHED.get() > 0 || waiting()) {
        pin().flush();
    }
    block::release_spares();
    waiting()
}
