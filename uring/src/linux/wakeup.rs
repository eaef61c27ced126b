//! The event loop's waker. It costs a system call only if the thread is asleep.

use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering::AcqRel};
use std::task::Wake;

use rustix::event::{EventfdFlags, eventfd};

const RUNNING: u8 = 0;
const WOKEN: u8 = 1;
const ASLEEP: u8 = 2;

pub struct Wakeup {
    /// Only ever swapped, so that the thread sees what each waker did before it woke.
    state: AtomicU8,
    eventfd: OwnedFd,
}

impl Wakeup {
    pub fn new() -> io::Result<Wakeup> {
        let eventfd = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
        Ok(Wakeup { state: AtomicU8::new(RUNNING), eventfd })
    }

    /// A descriptor that becomes readable to end the thread's sleep.
    pub fn eventfd(&self) -> io::Result<OwnedFd> {
        self.eventfd.try_clone()
    }

    pub fn clear_eventfd(&self) {
        let _ = rustix::io::read(&self.eventfd, &mut [0; 8]);
    }

    /// Forgets earlier wakes. The future must be polled before the thread next sleeps.
    pub fn reset(&self) {
        self.state.swap(RUNNING, AcqRel);
    }

    /// Whether the thread may sleep, which it may not after a wake since the last reset.
    pub fn prepare_to_sleep(&self) -> bool {
        self.state.swap(ASLEEP, AcqRel) == RUNNING
    }
}

impl Wake for Wakeup {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if self.state.swap(WOKEN, AcqRel) == ASLEEP {
            // It fails only if the count is at its most, and then the eventfd is readable anyway.
            let _ = rustix::io::write(&self.eventfd, &1u64.to_ne_bytes());
        }
    }
}
