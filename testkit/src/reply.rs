//! Replies, as they are on the wire and as tests compare them.

use std::fmt;
use std::io::{self, BufRead};

/// A reply with every byte that the server sent, so that two can be compared exactly.
#[derive(Clone, PartialEq)]
pub struct Frame {
    /// The first line, without its end.
    pub head: Vec<u8>,
    /// A string's bytes.
    pub body: Vec<u8>,
    pub items: Vec<Frame>,
}

impl Frame {
    pub fn read(input: &mut impl BufRead) -> io::Result<Frame> {
        let mut head = Vec::new();
        input.read_until(b'\n', &mut head)?;
        let len = head.strip_suffix(b"\r\n").ok_or(io::ErrorKind::UnexpectedEof)?.len();
        head.truncate(len);
        let count = str::from_utf8(&head[1..]).ok().and_then(|text| text.parse::<usize>().ok());
        let mut frame = Frame { head, body: Vec::new(), items: Vec::new() };
        match (frame.head[0], count) {
            (b'$' | b'=', Some(len)) => {
                frame.body = vec![0; len + 2];
                input.read_exact(&mut frame.body)?;
                assert_eq!(&frame.body[len..], b"\r\n");
                frame.body.truncate(len);
            }
            (kind @ (b'*' | b'~' | b'>' | b'%'), Some(count)) => {
                for _ in 0..if kind == b'%' { 2 * count } else { count } {
                    frame.items.push(Frame::read(input)?);
                }
            }
            _ => {}
        }
        Ok(frame)
    }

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

impl fmt::Display for Frame {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{} {}", self.head.escape_ascii(), self.body.escape_ascii())?;
        self.items.iter().try_for_each(|item| write!(f, "({item})"))
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Reply {
    Status(String),
    Error(String),
    Integer(i64),
    Bulk(Vec<u8>),
    Nil,
    /// An array, a set, a push, or a map made flat.
    Array(Vec<Reply>),
}

impl Reply {
    #[track_caller]
    pub fn integer(&self) -> i64 {
        let Reply::Integer(number) = self else { panic!("not a number: {self}") };
        *number
    }

    #[track_caller]
    pub fn bytes(&self) -> &[u8] {
        let Reply::Bulk(bytes) = self else { panic!("not a bulk string: {self}") };
        bytes
    }

    #[track_caller]
    pub fn items(&self) -> &[Reply] {
        let Reply::Array(items) = self else { panic!("not an array: {self}") };
        items
    }

    #[track_caller]
    pub fn texts(&self) -> Vec<String> {
        self.items().iter().map(Reply::to_string).collect()
    }
}

/// `OK`, `-ERR why`, `:1`, `text`, `nil`, `[a, b]`.
impl fmt::Display for Reply {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Reply::Status(text) => write!(f, "{text}"),
            Reply::Error(text) => write!(f, "-{text}"),
            Reply::Integer(number) => write!(f, ":{number}"),
            Reply::Bulk(bytes) => write!(f, "{}", String::from_utf8_lossy(bytes)),
            Reply::Nil => write!(f, "nil"),
            Reply::Array(_) => write!(f, "[{}]", self.texts().join(", ")),
        }
    }
}

impl From<Frame> for Reply {
    fn from(frame: Frame) -> Reply {
        let text = || str::from_utf8(&frame.head[1..]).unwrap();
        match frame.head[..] {
            [b'+', ..] => Reply::Status(text().into()),
            [b'-', ..] => Reply::Error(text().into()),
            [b':', ..] => Reply::Integer(text().parse().unwrap()),
            [b'_'] | [b'$' | b'*', b'-', b'1'] => Reply::Nil,
            [b'$' | b'=', b'0'..=b'9', ..] => Reply::Bulk(frame.body),
            [b'*' | b'~' | b'%' | b'>', b'0'..=b'9', ..] => {
                Reply::Array(frame.items.into_iter().map(Reply::from).collect())
            }
            _ => panic!("not a reply: {frame}"),
        }
    }
}
