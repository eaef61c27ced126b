//! A connection that keeps every byte of a reply, so that two replies can be compared exactly.

use std::fmt;
use std::net::SocketAddr;

use skipkv_protocol::{encode_request, split_line};
use skipkv_testkit::Connection;
pub use skipkv_testkit::Frame;

#[derive(Clone)]
pub struct Request(pub Vec<Vec<u8>>);

pub struct Wire(Connection);

impl Request {
    pub fn of(line: &str) -> Request {
        Request(split_line(line.as_bytes()).unwrap())
    }

    /// A word in lower case; empty if there is none.
    pub fn keyword(&self, index: usize) -> String {
        self.0.get(index).map_or(String::new(), |word| String::from_utf8_lossy(word).to_lowercase())
    }
}

impl Wire {
    pub fn to(addr: SocketAddr) -> Wire {
        Wire(Connection::to(addr))
    }

    pub fn send(&mut self, requests: &[Request]) {
        let mut bytes = Vec::new();
        requests.iter().for_each(|request| encode_request(&mut bytes, &request.0));
        self.0.send_bytes(&bytes);
    }

    pub fn ask(&mut self, request: Request) -> Frame {
        self.send(&[request]);
        self.read()
    }

    pub fn read(&mut self) -> Frame {
        self.0.read_frame().unwrap()
    }
}

/// As it could be typed into redis-cli.
impl fmt::Display for Request {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.iter().try_for_each(|word| write!(f, "\"{}\" ", word.escape_ascii()))
    }
}
