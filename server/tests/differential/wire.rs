//! A connection that keeps every byte of a reply, so that two replies can be compared exactly.

use std::fmt;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use skipkv_protocol::{encode_request, split_line};

#[derive(Clone)]
pub struct Request(pub Vec<Vec<u8>>);

#[derive(Clone, PartialEq)]
pub struct Frame {
    /// The first line, without its end.
    pub head: Vec<u8>,
    /// A string's bytes.
    pub body: Vec<u8>,
    pub items: Vec<Frame>,
}

pub struct Wire(BufReader<TcpStream>);

impl Request {
    pub fn of(line: &str) -> Request {
        Request(split_line(line.as_bytes()).unwrap())
    }

    /// A word in lower case; empty if there is none.
    pub fn keyword(&self, index: usize) -> String {
        self.0.get(index).map_or(String::new(), |word| String::from_utf8_lossy(word).to_lowercase())
    }
}

impl Frame {
    pub fn integer(&self) -> Option<i64> {
        str::from_utf8(self.head.strip_prefix(b":")?).ok()?.parse().ok()
    }

    pub fn is_bulk(&self) -> bool {
        self.head.starts_with(b"$") && self.head != b"$-1"
    }

    pub fn is_array(&self) -> bool {
        self.head.starts_with(b"*")
    }
}

impl Wire {
    pub fn to(addr: SocketAddr) -> Wire {
        let socket = TcpStream::connect(addr).unwrap();
        socket.set_nodelay(true).unwrap();
        // Only so that a hang fails the test.
        socket.set_read_timeout(Some(Duration::from_secs(120))).unwrap();
        Wire(BufReader::new(socket))
    }

    pub fn send(&mut self, requests: &[Request]) {
        let mut bytes = Vec::new();
        requests.iter().for_each(|request| encode_request(&mut bytes, &request.0));
        self.0.get_mut().write_all(&bytes).unwrap();
    }

    pub fn ask(&mut self, request: Request) -> Frame {
        self.send(&[request]);
        self.read()
    }

    pub fn read(&mut self) -> Frame {
        let mut line = Vec::new();
        self.0.read_until(b'\n', &mut line).unwrap();
        let head = line.strip_suffix(b"\r\n").expect("the reply was cut off").to_vec();
        let len = str::from_utf8(&head[1..]).ok().and_then(|text| text.parse::<usize>().ok());
        let (mut body, mut items) = (Vec::new(), Vec::new());
        match (head[0], len) {
            (b'$' | b'=', Some(len)) => {
                body.resize(len + 2, 0);
                self.0.read_exact(&mut body).unwrap();
                assert_eq!(body.split_off(len), b"\r\n");
            }
            (b'*' | b'~' | b'>', Some(len)) => items.resize_with(len, || self.read()),
            (b'%', Some(len)) => items.resize_with(2 * len, || self.read()),
            _ => {}
        }
        Frame { head, body, items }
    }
}

/// As it could be typed into redis-cli.
impl fmt::Display for Request {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.iter().try_for_each(|word| write!(f, "\"{}\" ", word.escape_ascii()))
    }
}

impl fmt::Display for Frame {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{} {}", self.head.escape_ascii(), self.body.escape_ascii())?;
        self.items.iter().try_for_each(|item| write!(f, "({item})"))
    }
}
