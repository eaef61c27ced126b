//! Tests of a whole server that need to reach inside it.

// The support crate links the server, and a program can hold only one copy of its Lua. So these
// tests take the client from that crate's source.
#[allow(dead_code, reason = "shared with the tests of the whole program")]
#[path = "../../../testkit/src/connection.rs"]
mod connection;
#[allow(dead_code, reason = "shared with the tests of the whole program")]
#[path = "../../../testkit/src/reply.rs"]
mod reply;
#[allow(dead_code, reason = "shared with the tests of the whole program")]
#[path = "../../../testkit/src/wait.rs"]
mod wait;

mod disk;
mod imports;
mod probes;
mod waiting;

use std::io::ErrorKind;
use std::time::Duration;

pub use self::connection::Connection;
pub use self::reply::Reply;
pub use self::wait::eventually;

#[track_caller]
pub fn assert_silent(connection: &Connection) {
    let socket = connection.socket();
    let usual = socket.read_timeout().unwrap();
    socket.set_read_timeout(Some(Duration::from_millis(20))).unwrap();
    assert_eq!(socket.peek(&mut [0]).map_err(|cause| cause.kind()), Err(ErrorKind::WouldBlock));
    socket.set_read_timeout(usual).unwrap();
}
