//! Waiting for a server, and keeping it busy.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use crate::Connection;

/// Only there so that a hang fails the test.
pub const DEADLINE: Duration = Duration::from_secs(120);

/// Gives the first value that `attempt` finds.
#[track_caller]
pub fn until<T>(what: &str, mut attempt: impl FnMut() -> Option<T>) -> T {
    let began = Instant::now();
    loop {
        if let Some(found) = attempt() {
            return found;
        }
        let waited = began.elapsed();
        assert!(waited < DEADLINE, "it never happened that {what}");
        // Each attempt costs the servers time too, so a long wait makes fewer of them.
        pause((10 + waited.as_millis() as u64 / 8).min(60));
    }
}

/// Returns once `condition` holds.
#[track_caller]
pub fn eventually(mut condition: impl FnMut() -> bool) {
    until("the condition holds", || condition().then_some(()));
}

pub fn pause(millis: u64) {
    thread::sleep(Duration::from_millis(millis));
}

/// Runs `work` while another client repeats `other`.
pub fn beside<T>(
    addr: SocketAddr,
    other: impl Fn(&mut Connection) + Sync,
    work: impl FnOnce() -> T,
) -> T {
    struct Done<'a>(&'a AtomicBool);
    impl Drop for Done<'_> {
        fn drop(&mut self) {
            self.0.store(true, Relaxed);
        }
    }
    let (done, mut client) = (AtomicBool::new(false), Connection::to(addr));
    thread::scope(|scope| {
        scope.spawn(|| (0..).take_while(|_| !done.load(Relaxed)).for_each(|_| other(&mut client)));
        let _done = Done(&done);
        work()
    })
}
