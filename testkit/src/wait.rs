//! Waiting until something holds. The unit tests of the engine and the server include this file, so
//! it uses only the standard library.

use std::thread;
use std::time::{Duration, Instant};

/// Only there so that a hang fails the test.
pub const DEADLINE: Duration = Duration::from_secs(120);

/// Gives the first value that `attempt` finds.
#[track_caller]
pub fn until<T>(what: &str, attempt: impl FnMut() -> Option<T>) -> T {
    poll(what, 10, attempt)
}

/// Returns once `condition` holds.
#[track_caller]
pub fn eventually(mut condition: impl FnMut() -> bool) {
    poll("the condition holds", 2, || condition().then_some(()));
}

#[track_caller]
fn poll<T>(what: &str, first_millis: u64, mut attempt: impl FnMut() -> Option<T>) -> T {
    let began = Instant::now();
    loop {
        if let Some(found) = attempt() {
            return found;
        }
        let waited = began.elapsed();
        assert!(waited < DEADLINE, "it never happened that {what}");
        // Each attempt costs the servers time too, so a long wait makes fewer of them.
        pause((first_millis + waited.as_millis() as u64 / 8).min(60));
    }
}

pub fn pause(millis: u64) {
    thread::sleep(Duration::from_millis(millis));
}
