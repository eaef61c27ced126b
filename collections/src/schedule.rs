//! Lets tests vary the order in which threads take their atomic steps.
//!
//! crossbeam-epoch rules out a model checker's simulated threads, so tests pause real ones.

#[cfg(test)]
pub(crate) use hooks::{on_each_step, pause_at_random};

/// Marks a point between two atomic steps where another thread's turn would matter.
/// Outside tests it compiles to nothing.
#[inline(always)]
pub(crate) fn step() {
    #[cfg(test)]
    hooks::run();
}

#[cfg(test)]
mod hooks {
    use std::cell::{Cell, RefCell};
    use std::thread;
    use std::time::Duration;

    use rand::rngs::SmallRng;
    use rand::{RngExt, SeedableRng};

    thread_local! {
        static HOOKED: Cell<bool> = const { Cell::new(false) };
        static HOOK: RefCell<Option<Box<dyn FnMut()>>> = const { RefCell::new(None) };
    }

    #[inline(always)]
    pub(super) fn run() {
        // The flag is cleared while the hook runs, so that the hook may take steps of its own.
        if HOOKED.replace(false) {
            call_hook();
        }
    }

    /// There are hundreds of steps, and a copy of this in each would be slow to compile.
    #[inline(never)]
    fn call_hook() {
        HOOK.with_borrow_mut(|hook| hook.as_mut().map(|hook| hook()));
        HOOKED.set(true);
    }

    /// Calls `hook` at each step this thread takes from now on.
    pub(crate) fn on_each_step(hook: impl FnMut() + 'static) {
        HOOK.set(Some(Box::new(hook)));
        HOOKED.set(true);
    }

    /// Makes this thread pause at about one in `one_in` of its steps, chosen by `seed`.
    ///
    /// It sleeps, since a yield does nothing on an idle machine and takes ages on a busy one.
    pub(crate) fn pause_at_random(seed: u64, one_in: u32) {
        let mut random = SmallRng::seed_from_u64(seed);
        on_each_step(move || {
            if random.random_ratio(1, one_in) {
                let micros = if random.random_ratio(1, 16) { 500 } else { 1 };
                thread::sleep(Duration::from_micros(micros));
            }
        });
    }
}
