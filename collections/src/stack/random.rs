//! Random numbers for threads that collide.

use std::hash::{BuildHasher, RandomState};

/// A number below `limit`. Unlike `rand`'s generator, this works in a thread-local's destructor.
pub(super) fn below(limit: usize) -> usize {
    RandomState::new().hash_one(()) as usize % limit
}

#[cfg(test)]
mod tests {
    use std::cell::OnceCell;
    use std::sync::mpsc::{Sender, channel};

    #[test]
    fn a_thread_local_destructor_may_draw() {
        struct DrawsOnExit(Sender<usize>);
        impl Drop for DrawsOnExit {
            fn drop(&mut self) {
                self.0.send(super::below(10)).unwrap();
            }
        }
        thread_local!(static ON_EXIT: OnceCell<DrawsOnExit> = const { OnceCell::new() });
        let (sender, drawn) = channel();
        std::thread::spawn(move || {
            // This thread-local is made before any state that a draw needs, so it is dropped after
            // that state.
            ON_EXIT.with(|cell| _ = cell.set(DrawsOnExit(sender)));
            super::below(10);
        });
        assert!(drawn.recv().unwrap() < 10);
    }
}
