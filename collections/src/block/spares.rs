//! Each thread's own free blocks.
//!
//! Garbage is freed in bursts, by whichever thread finds it ripe. That thread keeps the blocks for
//! its own next writes, and takes a slab's lock only when it has none or too many.

use std::cell::RefCell;
use std::ptr::NonNull;

use super::class::{CLASSES, Class};
use super::slab;
use crate::prefetch::prefetch_span;

/// The most that a thread keeps of one class.
const MOST_BLOCKS: usize = 256;
const MOST_BYTES: usize = 32 << 10;
const LONGEST_PREFETCH: usize = 256;

thread_local! {
    static SPARES: RefCell<Spares> = const { RefCell::new(Spares::NONE) };
}

/// A list never grows past the capacity that it is first given.
struct Spares([Vec<NonNull<u8>>; CLASSES]);

impl Spares {
    const NONE: Spares = Spares([const { Vec::new() }; CLASSES]);

    fn release(&mut self) {
        for (class, blocks) in Class::all().zip(&mut self.0).filter(|(_, list)| !list.is_empty()) {
            // SAFETY: spares are unused blocks of their class, and these leave the list.
            unsafe { slab::give_back(class, blocks.drain(..)) };
        }
    }
}

impl Drop for Spares {
    fn drop(&mut self) {
        self.release();
    }
}

/// Runs `work` on a class's list. Gives `None` on a thread that is exiting, which has no spares.
#[inline(always)]
fn with_list<T>(class: Class, work: impl FnOnce(&mut Vec<NonNull<u8>>) -> Option<T>) -> Option<T> {
    SPARES.try_with(|spares| work(&mut spares.borrow_mut().0[class.index()])).ok().flatten()
}

/// Gives a list its capacity, and says how many blocks go to or from the slab at once.
fn prepare(class: Class, list: &mut Vec<NonNull<u8>>) -> usize {
    let most = MOST_BLOCKS.min(MOST_BYTES / class.size());
    list.reserve_exact(most.saturating_sub(list.len()));
    most / 2
}

#[inline(always)]
pub(super) fn take(class: Class) -> NonNull<u8> {
    let pop = |list: &mut Vec<NonNull<u8>>| {
        let block = list.pop()?;
        // The next write waits for its stores when it takes a lock.
        list.last()
            .inspect(|next| prefetch_span(next.as_ptr(), class.size().min(LONGEST_PREFETCH)));
        Some(block)
    };
    with_list(class, pop).unwrap_or_else(|| refill(class))
}

#[inline(never)]
fn refill(class: Class) -> NonNull<u8> {
    let take_some = |count, list: &mut Vec<_>| {
        slab::take(class, count, list);
        // The list is popped from its end, so reversing it makes a new page fill from its start.
        list.reverse();
        list.pop()
    };
    with_list(class, |list| take_some(prepare(class, list), list))
        .or_else(|| take_some(1, &mut Vec::new()))
        .expect("a slab gives what it is asked for")
}

/// # Safety
/// `block` came from [`take`] with this class, and nobody will use it again.
#[inline(always)]
pub(super) unsafe fn keep(class: Class, block: NonNull<u8>) {
    let has_room = |list: &Vec<_>| list.len() < list.capacity();
    if with_list(class, |list| has_room(list).then(|| list.push(block))).is_none() {
        // SAFETY: the caller's promise.
        unsafe { overflow(class, block) };
    }
}

/// # Safety
/// As for [`keep`].
#[inline(never)]
unsafe fn overflow(class: Class, block: NonNull<u8>) {
    let kept = with_list(class, |list| {
        let oldest = prepare(class, list).min(list.len());
        // SAFETY: spares are unused blocks of their class, and these leave the list.
        unsafe { slab::give_back(class, list.drain(..oldest)) };
        list.push(block);
        Some(())
    });
    if kept.is_none() {
        // SAFETY: the caller's promise.
        unsafe { slab::give_back(class, [block]) };
    }
}

/// Gives this thread's spares back to the slabs.
pub(crate) fn release() {
    let _ = SPARES.try_with(|spares| spares.borrow_mut().release());
}
