//! Replies: built from the bytes that arrive, and turned into the typed commands' results.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use bytes::{Buf, Bytes, BytesMut};
use skipkv_protocol::{Token, read_token};

use crate::{Error, Result};

/// Dropping a reply recurses, so its depth must not be the peer's to choose.
const MAX_DEPTH: usize = 32;

/// A reply as the server sent it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Reply {
    /// Nothing, as for a missing key.
    Nil,
    /// A number.
    Integer(i64),
    /// A status such as `OK`.
    Status(String),
    /// A key, a value or other bytes.
    Bytes(Bytes),
    /// Several replies. A RESP3 map comes as name, value, name, value.
    Array(Vec<Reply>),
    /// The server's refusal of one command in a pipeline or transaction.
    Error(String),
}

impl Reply {
    /// Turns [`Reply::Error`] into [`Error::Server`].
    pub fn into_result(self) -> Result<Self> {
        match self {
            Self::Error(message) => Err(Error::Server(message)),
            reply => Ok(reply),
        }
    }

    pub(crate) fn unexpected<T>(self, wanted: &str) -> Result<T> {
        let found = match self.into_result()? {
            Self::Nil => "nothing",
            Self::Integer(_) => "a number",
            Self::Array(_) => "an array",
            _ => "a string",
        };
        Err(Error::Protocol(format!("expected {wanted}, found {found}")))
    }
}

/// When a key expires: `T` is the time left or the moment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ttl<T = Duration> {
    /// There is no such key.
    Missing,
    /// The key has no deadline.
    Never,
    /// The key has a deadline.
    Expires(T),
}

/// An entry of the server's log of slow commands.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SlowCommand {
    /// Rises by one with each entry.
    pub id: u64,
    /// When it ran, to the second.
    pub at: SystemTime,
    /// How long it ran.
    pub took: Duration,
    /// Its name and arguments, which the server may have shortened.
    pub words: Vec<Bytes>,
    /// The address of the client that sent it.
    pub client: String,
}

/// Builds replies from bytes as they arrive, reading each element once.
#[derive(Default)]
pub(crate) struct Decoder {
    /// The unfinished arrays, outermost first, each with its full length.
    open: Vec<(Vec<Reply>, usize)>,
}

impl Decoder {
    /// Takes what it can from `input`, up to the end of one reply.
    pub(crate) fn next(&mut self, input: &mut BytesMut) -> Result<Option<Reply>> {
        while let Some((token, size)) = read_token(input).map_err(not_a_reply)? {
            let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
            let element = match token {
                Token::Null => Some(Reply::Nil),
                Token::Integer(number) => Some(Reply::Integer(number)),
                Token::Simple(status) => Some(Reply::Status(text(status))),
                Token::Error(message) => Some(Reply::Error(text(message))),
                Token::Bulk(bytes) => Some(Reply::Bytes(Bytes::copy_from_slice(bytes))),
                Token::Array(len) => self.open_array(len)?,
                Token::Map(pairs) => self.open_array(pairs.saturating_mul(2))?,
                _ => return Err(not_a_reply("an element is of an unknown kind")),
            };
            input.advance(size);
            if let Some(reply) = element.and_then(|element| self.place(element)) {
                return Ok(Some(reply));
            }
        }
        Ok(None)
    }

    /// Returns the array if it is complete already.
    fn open_array(&mut self, len: usize) -> Result<Option<Reply>> {
        if len == 0 {
            return Ok(Some(Reply::Array(Vec::new())));
        }
        if self.open.len() == MAX_DEPTH {
            return Err(not_a_reply("arrays are nested too deeply"));
        }
        // Memory follows the elements that arrive, not the length that was declared.
        self.open.push((Vec::with_capacity(len.min(1024)), len));
        Ok(None)
    }

    /// Adds an element to the innermost array, and returns the whole reply if that completes it.
    fn place(&mut self, mut element: Reply) -> Option<Reply> {
        while let Some((items, len)) = self.open.last_mut() {
            items.push(element);
            if items.len() < *len {
                return None;
            }
            element = Reply::Array(self.open.pop()?.0);
        }
        Some(element)
    }
}

fn not_a_reply(cause: impl std::fmt::Display) -> Error {
    Error::Protocol(format!("{cause}; is this a skipkv server, and does it expect TLS?"))
}

/// The result type of a command.
pub(crate) trait FromReply: Sized {
    fn from_reply(reply: Reply) -> Result<Self>;
}

impl FromReply for Reply {
    fn from_reply(reply: Reply) -> Result<Self> {
        reply.into_result()
    }
}

impl FromReply for () {
    fn from_reply(reply: Reply) -> Result<Self> {
        match reply {
            Reply::Status(_) => Ok(()),
            other => other.unexpected("a status"),
        }
    }
}

impl FromReply for bool {
    fn from_reply(reply: Reply) -> Result<Self> {
        match reply {
            Reply::Integer(1) | Reply::Status(_) => Ok(true),
            Reply::Integer(0) | Reply::Nil => Ok(false),
            other => other.unexpected("1 or 0"),
        }
    }
}

impl FromReply for i64 {
    fn from_reply(reply: Reply) -> Result<Self> {
        match reply {
            Reply::Integer(number) => Ok(number),
            other => other.unexpected("a number"),
        }
    }
}

impl FromReply for u64 {
    fn from_reply(reply: Reply) -> Result<Self> {
        match reply {
            Reply::Integer(count @ 0..) => Ok(count.unsigned_abs()),
            other => other.unexpected("a count"),
        }
    }
}

impl FromReply for Bytes {
    fn from_reply(reply: Reply) -> Result<Self> {
        match reply {
            Reply::Bytes(bytes) => Ok(bytes),
            Reply::Status(text) => Ok(text.into()),
            other => other.unexpected("a string"),
        }
    }
}

impl FromReply for String {
    fn from_reply(reply: Reply) -> Result<Self> {
        Ok(String::from_utf8_lossy(&Bytes::from_reply(reply)?).into_owned())
    }
}

impl<T: FromReply> FromReply for Option<T> {
    fn from_reply(reply: Reply) -> Result<Self> {
        if reply == Reply::Nil { Ok(None) } else { T::from_reply(reply).map(Some) }
    }
}

impl<T: FromReply> FromReply for Vec<T> {
    fn from_reply(reply: Reply) -> Result<Self> {
        match reply {
            Reply::Array(items) => items.into_iter().map(T::from_reply).collect(),
            other => other.unexpected("an array"),
        }
    }
}

impl FromReply for Vec<(Bytes, Bytes)> {
    fn from_reply(reply: Reply) -> Result<Self> {
        pairs(reply)
    }
}

impl FromReply for BTreeMap<String, String> {
    fn from_reply(reply: Reply) -> Result<Self> {
        pairs(reply)
    }
}

/// The reply to `SCAN`.
impl FromReply for (u64, Vec<Bytes>) {
    fn from_reply(reply: Reply) -> Result<Self> {
        let malformed = || Error::Protocol("expected a cursor and keys".into());
        let parts = Vec::<Reply>::from_reply(reply)?;
        let [cursor, keys] = <[Reply; 2]>::try_from(parts).map_err(|_| malformed())?;
        let cursor = String::from_reply(cursor)?.parse().map_err(|_| malformed())?;
        Ok((cursor, Vec::from_reply(keys)?))
    }
}

impl FromReply for Ttl {
    fn from_reply(reply: Reply) -> Result<Self> {
        match reply {
            Reply::Integer(-2) => Ok(Self::Missing),
            Reply::Integer(-1) => Ok(Self::Never),
            other => Ok(Self::Expires(Duration::from_millis(u64::from_reply(other)?))),
        }
    }
}

impl FromReply for Ttl<SystemTime> {
    fn from_reply(reply: Reply) -> Result<Self> {
        match Ttl::<Duration>::from_reply(reply)? {
            Ttl::Missing => Ok(Self::Missing),
            Ttl::Never => Ok(Self::Never),
            Ttl::Expires(since_epoch) => moment(since_epoch).map(Self::Expires),
        }
    }
}

/// Seconds, or the seconds and microseconds of `TIME`.
impl FromReply for SystemTime {
    fn from_reply(reply: Reply) -> Result<Self> {
        if matches!(reply, Reply::Integer(_)) {
            return moment(Duration::from_secs(u64::from_reply(reply)?));
        }
        let parts = Vec::<String>::from_reply(reply)?;
        match parts.iter().map(|part| part.parse()).collect::<Vec<_>>()[..] {
            [Ok(seconds), Ok(micros @ ..1_000_000)] => {
                moment(Duration::from_secs(seconds) + Duration::from_micros(micros))
            }
            _ => Err(Error::Protocol("expected seconds and microseconds".into())),
        }
    }
}

impl FromReply for SlowCommand {
    fn from_reply(reply: Reply) -> Result<Self> {
        let mut fields = Vec::<Reply>::from_reply(reply)?.into_iter();
        let mut next = || fields.next().unwrap_or(Reply::Nil);
        Ok(Self {
            id: u64::from_reply(next())?,
            at: SystemTime::from_reply(next())?,
            took: Duration::from_micros(u64::from_reply(next())?),
            words: Vec::from_reply(next())?,
            client: String::from_reply(next())?,
        })
    }
}

fn moment(since_epoch: Duration) -> Result<SystemTime> {
    let moment = SystemTime::UNIX_EPOCH.checked_add(since_epoch);
    moment.ok_or_else(|| Error::Protocol("a time is beyond this system's clock".into()))
}

fn pairs<T: FromReply, C: FromIterator<(T, T)>>(reply: Reply) -> Result<C> {
    let mut items = Vec::<T>::from_reply(reply)?.into_iter();
    if items.len() % 2 == 1 {
        return Err(Error::Protocol("expected pairs, found an odd number of elements".into()));
    }
    Ok(std::iter::from_fn(|| items.next().zip(items.next())).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn decode(bytes: &[u8], chunk_size: usize) -> Result<Vec<Reply>> {
        let (mut decoder, mut input) = (Decoder::default(), BytesMut::new());
        let mut replies = Vec::new();
        for chunk in bytes.chunks(chunk_size) {
            input.extend_from_slice(chunk);
            while let Some(reply) = decoder.next(&mut input)? {
                replies.push(reply);
            }
        }
        Ok(replies)
    }

    #[test]
    fn replies_are_the_same_however_the_bytes_are_split() {
        let bytes = b"*3\r\n*0\r\n%1\r\n$2\r\n\r\n\r\n_\r\n-ERR no\r\n:-7\r\n";
        let map = Reply::Array(vec![Reply::Bytes("\r\n".into()), Reply::Nil]);
        let nested = Reply::Array(vec![Reply::Array(vec![]), map, Reply::Error("ERR no".into())]);
        for chunk_size in 1..=bytes.len() {
            assert_eq!(decode(bytes, chunk_size).unwrap(), [nested.clone(), Reply::Integer(-7)]);
        }
    }

    #[test]
    fn a_peer_chooses_neither_depth_nor_memory() {
        assert!(matches!(decode(&b"*1\r\n".repeat(100_000), 4096), Err(Error::Protocol(_))));
        assert_eq!(decode(b"%9223372036854775807\r\n:1\r\n", 64).unwrap(), []);
    }
}
