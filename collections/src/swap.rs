//! An `Arc` that can be replaced while pinned threads read through it, without counting them.

use std::marker::PhantomData;
use std::sync::Arc;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::SeqCst;

use crate::Guard;
use crate::schedule::step;

/// Holds one `Arc<T>` at a time.
pub struct Swap<T>(AtomicPtr<T>, PhantomData<Arc<T>>);

impl<T: Send + Sync + 'static> Swap<T> {
    /// Starts with this value.
    pub fn new(value: Arc<T>) -> Swap<T> {
        Swap(AtomicPtr::new(Arc::into_raw(value).cast_mut()), PhantomData)
    }

    /// The current value.
    #[inline]
    pub fn load<'g>(&'g self, _guard: &'g Guard) -> &'g T {
        // SAFETY: the cell's count on a value is given up only when the cell is dropped, or once
        // every thread that was pinned at its replacement has unpinned.
        unsafe { &*self.0.load(SeqCst) }
    }

    /// The current value, to keep without staying pinned.
    pub fn share(&self, _guard: &Guard) -> Arc<T> {
        let raw = self.0.load(SeqCst);
        step();
        // SAFETY: the pointer came from `Arc::into_raw`, and its count is held as in `load`.
        unsafe {
            Arc::increment_strong_count(raw);
            Arc::from_raw(raw)
        }
    }

    /// Puts in another value.
    pub fn store(&self, value: Arc<T>, guard: &Guard) {
        let old = self.0.swap(Arc::into_raw(value).cast_mut(), SeqCst);
        // SAFETY: this thread took over the cell's count, which a thread that pins from now on does
        // not rely on. The value may be dropped on any thread, since it is `Send` and `'static`.
        unsafe { guard.retire(move || drop(Arc::from_raw(old))) };
        // It may own a great deal, so it does not wait for a bag to fill.
        guard.flush();
    }
}

impl<T> Drop for Swap<T> {
    fn drop(&mut self) {
        // SAFETY: the pointer came from `Arc::into_raw`, and nobody borrows the cell.
        drop(unsafe { Arc::from_raw(*self.0.get_mut()) });
    }
}

#[cfg(test)]
mod tests {
    use std::thread;

    use super::*;
    use crate::{pin, reclaim};

    #[test]
    fn a_value_outlives_its_readers_and_no_more() {
        let first = Arc::new(vec![1]);
        let (cell, watched) = (Swap::new(Arc::clone(&first)), Arc::downgrade(&first));
        drop(first);
        let guard = pin();
        let read = cell.load(&guard);
        thread::scope(|scope| {
            scope.spawn(|| {
                cell.store(Arc::new(vec![2]), &pin());
                (0..100).for_each(|_| _ = reclaim());
            });
        });
        assert_eq!((&read[..], &cell.share(&guard)[..]), (&[1][..], &[2][..]));
        drop(guard);
        crate::suite::collect_until(|| !reclaim() && watched.strong_count() == 0);
        assert_eq!(watched.strong_count(), 0);
    }
}
