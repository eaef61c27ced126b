//! Bounds the memory of all of a server's scripts together.
//!
//! A script that may need more than [`UNRESERVED`] reserves it first, and waits if there is no room.
//! This is the banker's algorithm for claims of equal size. Its invariants:
//!
//! 1. All reservations but the largest add up to at most `--script-memory`.
//! 2. The largest never waits, so some script can always run to its end and release its memory.
//!    Its own limits bound it.
//! 3. The others grow in the order in which they asked.

use std::collections::VecDeque;
use std::sync::Arc;
use std::thread::{self, ThreadId};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

/// A script may take this much without asking, so most never touch the total.
pub(super) const UNRESERVED: usize = 8 << 20;
/// A script that waits for memory holds its keys, which the largest script may be waiting for. So
/// it gives up after this long, and is run again.
const LONGEST_WAIT: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct MemoryTotal {
    ledger: Mutex<MemoryLedger>,
    changed: Condvar,
}

#[derive(Default)]
struct MemoryLedger {
    /// The size of each reservation, in ascending order. None is zero.
    sizes: Vec<usize>,
    waiters: VecDeque<ThreadId>,
}

impl MemoryLedger {
    fn is_largest(&self, size: usize) -> bool {
        self.sizes.last() == Some(&size)
    }

    /// What all reservations but the largest would add up to, if one grew from `old` to `new`.
    fn others_after(&self, old: usize, new: usize) -> usize {
        debug_assert!(old < new);
        let largest = self.sizes.last().map_or(new, |&largest| largest.max(new));
        self.sizes.iter().sum::<usize>() - old + new - largest
    }

    fn replace(&mut self, old: usize, new: usize) {
        if old > 0 {
            let at = self.sizes.binary_search(&old).expect("every reservation is in the ledger");
            self.sizes.remove(at);
        }
        if new > 0 {
            self.sizes.insert(self.sizes.partition_point(|&size| size < new), new);
        }
    }
}

/// One script's part of the total. Dropping it gives that back.
pub(super) struct Reservation {
    total: Arc<MemoryTotal>,
    /// The most that all reservations but the largest may add up to.
    most_for_others: usize,
    size: usize,
}

impl Reservation {
    pub fn new(total: &Arc<MemoryTotal>, most_for_others: usize) -> Reservation {
        Reservation { total: Arc::clone(total), most_for_others, size: 0 }
    }

    /// Reserves this many bytes in all, and may wait for them. Says whether it has got them.
    pub fn resize(&mut self, bytes: usize) -> bool {
        self.resize_within(if bytes > UNRESERVED { bytes } else { 0 }, LONGEST_WAIT)
    }

    fn resize_within(&mut self, size: usize, longest_wait: Duration) -> bool {
        if size == self.size {
            return true;
        }
        let mut ledger = self.total.ledger.lock();
        let (me, deadline) = (thread::current().id(), Instant::now() + longest_wait);
        ledger.waiters.push_back(me);
        let is_granted = loop {
            let never_waits = size < self.size || ledger.is_largest(self.size);
            if never_waits
                || ledger.waiters[0] == me
                    && ledger.others_after(self.size, size) <= self.most_for_others
            {
                break true;
            }
            if self.total.changed.wait_until(&mut ledger, deadline).timed_out() {
                break false;
            }
        };
        ledger.waiters.retain(|&waiter| waiter != me);
        if is_granted {
            ledger.replace(self.size, size);
            self.size = size;
        }
        self.total.changed.notify_all();
        is_granted
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.resize(0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PATIENT: Duration = Duration::from_secs(600);

    #[test]
    fn all_but_the_largest_share_the_limit_and_the_largest_never_waits() {
        let total = Arc::default();
        let mut scripts = [(); 3].map(|()| Reservation::new(&total, 100));
        // Each row has a script, the size that it asks for, and whether it gets that at once.
        for (script, size, is_granted) in [
            (0, 80, true),
            (1, 60, true),
            (2, 41, false),
            (2, 40, true),
            (1, 61, false),
            (1, 500, false),
            (0, 500, true),
            (0, 0, true),
            (2, 500, true),
            (1, 101, false),
            (1, 100, true),
            (0, 1, false),
        ] {
            let outcome = scripts[script].resize_within(size, Duration::ZERO);
            assert_eq!(outcome, is_granted, "script {script} asks for {size}");
        }
        drop(scripts);
        assert!(total.ledger.lock().sizes.is_empty());
    }

    #[test]
    fn a_waiter_is_not_overtaken_and_goes_on_when_there_is_room() {
        let total = Arc::default();
        let [mut holder, mut waiter, mut newcomer] =
            [(); 3].map(|()| Reservation::new(&total, 100));
        assert!(holder.resize_within(200, PATIENT));
        thread::scope(|scope| {
            let waiting = scope.spawn(|| waiter.resize_within(150, PATIENT));
            while total.ledger.lock().waiters.is_empty() && !waiting.is_finished() {
                thread::yield_now();
            }
            let has_overtaken = newcomer.resize_within(10, Duration::ZERO);
            drop(holder);
            assert!(waiting.join().unwrap());
            assert!(!has_overtaken);
        });
        assert!(newcomer.resize_within(10, Duration::ZERO));
    }
}
