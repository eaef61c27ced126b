//! Replies, and how they turn into the typed commands' results.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use bytes::Bytes;

use crate::{Error, Result};

/// A reply as the server sent it.
///
/// A connection speaks RESP2 until it sends `HELLO 3`. After that, streamed strings and aggregates
/// come as the ordinary ones, and attributes are left out.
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
    /// Several replies. A RESP3 set comes as this too, and a map as name, value, name, value.
    Array(Vec<Reply>),
    /// The server's refusal of one command in a pipeline or transaction.
    Error(String),
    /// A RESP3 double as the server spelt it, which `str::parse::<f64>` accepts. It may be `inf`,
    /// `-inf` or `nan`.
    Double(String),
    /// A RESP3 boolean.
    Boolean(bool),
    /// A RESP3 integer of any size: decimal digits, perhaps after a sign.
    BigNumber(String),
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
            Self::Double(_) => "a double",
            Self::BigNumber(_) => "a big number",
            Self::Boolean(_) => "a boolean",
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
    /// The key has no expiry time.
    Never,
    /// The key has an expiry time.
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

/// The result type of a command.
pub trait FromReply: Sized {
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
            Reply::Boolean(truth) => Ok(truth),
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

impl FromReply for f64 {
    fn from_reply(reply: Reply) -> Result<Self> {
        let text = match reply {
            Reply::Double(text) => text,
            other => String::from_reply(other)?,
        };
        text.parse().map_err(|_| Error::Protocol("expected a floating-point number".into()))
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

/// The reply to `PUBSUB NUMSUB`.
impl FromReply for Vec<(Bytes, u64)> {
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

pub(crate) fn moment(since_epoch: Duration) -> Result<SystemTime> {
    let moment = SystemTime::UNIX_EPOCH.checked_add(since_epoch);
    moment.ok_or_else(|| Error::Protocol("a time is beyond this system's clock".into()))
}

fn pairs<K: FromReply, V: FromReply, C: FromIterator<(K, V)>>(reply: Reply) -> Result<C> {
    let mut items = Vec::<Reply>::from_reply(reply)?.into_iter();
    if items.len() % 2 == 1 {
        return Err(Error::Protocol("expected pairs, found an odd number of elements".into()));
    }
    std::iter::from_fn(|| items.next().zip(items.next()))
        .map(|(name, value)| Ok((K::from_reply(name)?, V::from_reply(value)?)))
        .collect()
}
