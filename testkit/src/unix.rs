//! A client of the Unix socket.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::time::Duration;

pub fn unix_client(path: &str) -> UnixStream {
    let socket = UnixStream::connect(path).unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(120))).unwrap();
    socket
}

/// Sends everything, then reads until the server closes.
pub fn over_unix(path: &str, requests: &str) -> String {
    let (mut socket, mut replies) = (unix_client(path), String::new());
    socket.write_all(requests.as_bytes()).unwrap();
    socket.read_to_string(&mut replies).unwrap();
    replies
}
