//! Tests of a whole server that need to reach inside it.

// The support crate links the server, and a program can hold only one copy of its Lua. So these
// tests take the client from that crate's source.
#[allow(dead_code, reason = "shared with the tests of the whole program")]
#[path = "../../../testkit/src/connection.rs"]
mod connection;
#[allow(dead_code, reason = "shared with the tests of the whole program")]
#[path = "../../../testkit/src/reply.rs"]
mod reply;

mod disk;
mod imports;
mod probes;
mod waiting;

use std::io::ErrorKind;
use std::thread;
use std::time::{Duration, Instant};

pub use self::connection::Connection;
pub use self::reply::Reply;

#[track_caller]
pub fn eventually(mut holds: impl FnMut() -> bool) {
    let started = Instant::now();
    while !holds() {
        assert!(started.elapsed() < Duration::from_secs(60), "it never came true");
        thread::sleep(Duration::from_millis(2));
    }
}

#[track_caller]
pub fn assert_silent(connection: &Connection) {
    let socket = connection.socket();
    let usual = socket.read_timeout().unwrap();
    socket.set_read_timeout(Some(Duration::from_millis(20))).unwrap();
    assert_eq!(socket.peek(&mut [0]).map_err(|cause| cause.kind()), Err(ErrorKind::WouldBlock));
    socket.set_read_timeout(usual).unwrap();
}
