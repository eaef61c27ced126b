//! Parking, spinning, and a clock for each thread that moves only when one of its waits times out.

use std::cell::Cell;
use std::mem;
use std::ops::Add;
use std::sync::Arc;
use std::task::Wake;
use std::thread::panicking;
use std::time::Duration;

use super::mutex::Mutex;

/// Loom's own `unpark` can be forgotten, and wakes a thread that waits for a mutex. So it is called only for
/// a thread that is parked.
#[derive(Default)]
pub struct Parker(Mutex<Parking>);

#[derive(Default)]
enum Parking {
    #[default]
    Running,
    Unparked,
    Parked(loom::thread::Thread),
}

pub type Thread = Arc<Parker>;

#[derive(Clone, Copy, Default, PartialEq, PartialOrd)]
pub struct Instant(Duration);

loom::thread_local! {
    static CURRENT: Thread = Thread::default();
    static NOW: Cell<Instant> = Cell::default();
    static LONGEST_TIMEOUT: Cell<Duration> = Cell::default();
}

/// Makes this thread's waits of up to `longest` time out at once. Longer ones never do, so that no deadline
/// hides a deadlock or a lost wake-up.
pub fn time_out_waits(longest: Duration) {
    LONGEST_TIMEOUT.with(|timeout| timeout.set(longest));
}

pub fn current() -> Thread {
    CURRENT.with(Arc::clone)
}

pub fn park() {
    let parker = current();
    let mut parking = parker.0.lock();
    if !matches!(mem::take(&mut *parking), Parking::Unparked) {
        *parking = Parking::Parked(loom::thread::current());
        // Loom runs no other thread between these two.
        drop(parking);
        loom::thread::park();
    }
}

pub fn park_timeout(timeout: Duration) {
    if timeout > LONGEST_TIMEOUT.with(Cell::get) {
        return park();
    }
    NOW.with(|now| now.set(now.get() + timeout + Duration::from_nanos(1)));
}

impl Parker {
    pub fn unpark(&self) {
        let mut parking = self.0.lock();
        match mem::take(&mut *parking) {
            Parking::Parked(thread) if !panicking() => thread.unpark(),
            _ => *parking = Parking::Unparked,
        }
    }
}

impl Wake for Parker {
    fn wake(self: Arc<Self>) {
        self.unpark();
    }
}

impl Instant {
    pub fn now() -> Instant {
        NOW.with(Cell::get)
    }

    pub fn checked_duration_since(self, earlier: Instant) -> Option<Duration> {
        self.0.checked_sub(earlier.0)
    }
}

impl Add<Duration> for Instant {
    type Output = Instant;

    fn add(self, time: Duration) -> Instant {
        Instant(self.0 + time)
    }
}

/// Counts one wait's spins.
pub struct Backoff(Cell<u32>);

impl Backoff {
    pub fn new() -> Backoff {
        Backoff(Cell::new(0))
    }

    pub fn spin(&self) {
        self.snooze();
    }

    pub fn snooze(&self) {
        // Loom would otherwise let two spinning threads take turns without end. More spins show nothing new.
        if self.0.replace(self.0.get() + 1) == 2 {
            loom::skip_branch();
        }
        loom::thread::yield_now();
    }
}
