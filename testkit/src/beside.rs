//! Keeping a server busy.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use crate::Connection;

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
