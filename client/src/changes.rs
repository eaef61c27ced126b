//! One request for the changes to a range, and its reply.

use std::ops::Bound;
use std::time::{Duration, SystemTime};

use bytes::Bytes;

use crate::args::{Words, command};
use crate::blocking::block;
use crate::commands::commands;
use crate::query::{Keys, limit};
use crate::reply::{FromReply, moment};
use crate::{Error, Query, Reply, Result, Span, ToBytes};

commands! {
    "The change feed, a request at a time. [`follow`](crate::Client::follow) does the looping."

    /// The changes after the feed's cursor, oldest first, and the cursor to go on from. A feed with
    /// no cursor starts from now. Fails with [`Error::Compacted`] if the changes are no longer kept.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), skipkv_client::Error> {
    /// # let server = skipkv_server::Server::start(["--port", "0"]).unwrap();
    /// # let mut client = skipkv_client::Client::connect(server.addr().to_string()).await?;
    /// use skipkv_client::Feed;
    ///
    /// let start = client.changes(Feed::prefix("user:")).await?.cursor;
    /// client.mset([("user:1", "Ada"), ("user:2", "Grace")]).await?;
    ///
    /// let news = client.changes(Feed::prefix("user:").after(start)).await?;
    /// assert_eq!(news.revisions[0].changes.len(), 2);
    /// # Ok(()) }
    /// ```
    fn changes(feed: impl Into<Feed>) -> Changes { feed.into().command() }

    /// Like [`changes`](Self::changes), but waits up to `wait` for a first change, or for ever if
    /// that is `None`. The connection does nothing else meanwhile. In a transaction it does not wait.
    fn changes_blocking(feed: impl Into<Feed>, wait: impl Into<Option<Duration>>) -> Changes {
        block(feed.into().command(), wait.into())
    }
}

/// Which changes to read: those to a prefix, or to any Rust range of keys as for a [`Span`].
#[derive(Clone, Debug)]
#[must_use]
pub struct Feed {
    keys: Keys,
    pub(crate) after: Option<String>,
    limit: Option<u64>,
    pub(crate) with_values: bool,
}

impl Feed {
    fn new(keys: Keys) -> Self {
        Self { keys, after: None, limit: None, with_values: true }
    }

    /// The changes to keys whose bytes start with `prefix`.
    pub fn prefix(prefix: impl ToBytes) -> Self {
        Self::new(Keys::StartingWith(prefix.to_bytes().into_owned()))
    }

    /// Starts after a cursor that the server gave, instead of from now.
    pub fn after(self, cursor: impl Into<String>) -> Self {
        Self { after: Some(cursor.into()), ..self }
    }

    /// Ends each reply with the revision that brings it to this many changes, instead of 1,000.
    pub fn limit(self, count: u64) -> Self {
        Self { limit: Some(count), ..self }
    }

    /// Fetches no values. Every value and patch is then empty, and every expiry time `None`.
    pub fn keys_only(self) -> Self {
        Self { with_values: false, ..self }
    }

    /// Lists the same keys.
    pub(crate) fn query(&self) -> Query {
        Query::new(self.keys.clone())
    }

    fn command(self) -> Words {
        let words = match self.keys {
            Keys::StartingWith(prefix) => command("PREFIXCHANGES").arg(prefix),
            Keys::Within(span) => span.command("CHANGES"),
        };
        let words = words.option("AFTER", self.after).option("LIMIT", self.limit.map(limit));
        words.args(self.with_values.then_some("WITHVALUES"))
    }
}

impl<S: Into<Span>> From<S> for Feed {
    fn from(span: S) -> Self {
        Self::new(Keys::Within(span.into()))
    }
}

/// One reply from a [`Feed`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Changes {
    /// What to give [`Feed::after`] next. It is good on any connection.
    pub cursor: String,
    /// Oldest first. If there are none, the reader has caught up.
    pub revisions: Vec<Revision>,
}

/// All that one command, transaction or script did to the keys of a [`Feed`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Revision {
    /// Higher than that of every earlier revision.
    pub number: u64,
    /// To be applied in this order.
    pub changes: Vec<Change>,
}

/// What happened to a key, or to a range of them. A [`Mirror`](crate::Mirror) applies these.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Change {
    /// A key was added or given a new value.
    Set {
        /// The key.
        key: Bytes,
        /// Its whole value.
        value: Bytes,
        /// Its expiry time, if it has one.
        expires_at: Option<SystemTime>,
    },
    /// Part of a value was overwritten, or added to its end.
    Patch {
        /// A key that was there already.
        key: Bytes,
        /// Where the bytes go. A value shorter than this is first padded with zero bytes.
        offset: usize,
        /// What was written there.
        bytes: Bytes,
    },
    /// A key's expiry time was set or cleared.
    Ttl {
        /// The key.
        key: Bytes,
        /// Its expiry time, if it still has one.
        expires_at: Option<SystemTime>,
    },
    /// This key was removed by a command.
    Del(Bytes),
    /// This key reached its expiry time.
    Expired(Bytes),
    /// This key was removed to make room.
    Evicted(Bytes),
    /// Every key between two bounds was removed. They may reach beyond the feed's own range.
    /// [`KeyOrder::contains`](crate::KeyOrder::contains) says whether a key is one of them.
    DelRange(Bound<Bytes>, Bound<Bytes>),
}

impl Change {
    /// The key that changed, or `None` for a [`DelRange`](Self::DelRange).
    pub fn key(&self) -> Option<&Bytes> {
        match self {
            Self::Set { key, .. } | Self::Patch { key, .. } | Self::Ttl { key, .. } => Some(key),
            Self::Del(key) | Self::Expired(key) | Self::Evicted(key) => Some(key),
            Self::DelRange(..) => None,
        }
    }
}

impl FromReply for Changes {
    fn from_reply(reply: Reply) -> Result<Self> {
        let mut parts = match reply {
            Reply::Error(message) if message.starts_with("COMPACTED") => {
                return Err(Error::Compacted(message));
            }
            reply => ChangeFields::from_reply(reply)?,
        };
        let (cursor, mut revisions) = (parts.next()?, Vec::<Revision>::new());
        for mut fields in parts.next::<Vec<ChangeFields>>()? {
            let (number, change) = (fields.next()?, fields.change()?);
            match revisions.last_mut() {
                Some(last) if last.number == number => last.changes.push(change),
                _ => revisions.push(Revision { number, changes: vec![change] }),
            }
        }
        Ok(Self { cursor, revisions })
    }
}

/// The elements of an array. Those that it lacks are read as nil.
struct ChangeFields(std::vec::IntoIter<Reply>);

impl FromReply for ChangeFields {
    fn from_reply(reply: Reply) -> Result<Self> {
        Ok(Self(Vec::from_reply(reply)?.into_iter()))
    }
}

impl ChangeFields {
    fn next<T: FromReply>(&mut self) -> Result<T> {
        T::from_reply(self.0.next().unwrap_or(Reply::Nil))
    }

    /// A field that comes only with `WITHVALUES`.
    fn optional<T: FromReply + Default>(&mut self) -> Result<T> {
        Ok(self.next::<Option<T>>()?.unwrap_or_default())
    }

    fn expiry(&mut self) -> Result<Option<SystemTime>> {
        self.next::<Option<u64>>()?.map(|ms| moment(Duration::from_millis(ms))).transpose()
    }

    fn change(&mut self) -> Result<Change> {
        let (kind, key): (Bytes, Bytes) = (self.next()?, self.next()?);
        Ok(match &kind[..] {
            b"set" => Change::Set { key, value: self.optional()?, expires_at: self.expiry()? },
            b"patch" => {
                // No value is that long, and a mirror would try to allocate it.
                let offset = u32::try_from(self.optional::<u64>()?)
                    .map_err(|_| Error::Protocol("a patch starts beyond 4 GiB".into()))?;
                Change::Patch { key, offset: offset as usize, bytes: self.optional()? }
            }
            b"ttl" => Change::Ttl { key, expires_at: self.expiry()? },
            b"del" => Change::Del(key),
            b"expired" => Change::Expired(key),
            b"evicted" => Change::Evicted(key),
            b"delrange" => Change::DelRange(bound(key, b'-')?, bound(self.next()?, b'+')?),
            _ => return Err(Error::Protocol(format!("a change is of the unknown kind {kind:?}"))),
        })
    }
}

fn bound(spelt: Bytes, unbounded: u8) -> Result<Bound<Bytes>> {
    match spelt[..] {
        [b'[', ..] => Ok(Bound::Included(spelt.slice(1..))),
        [b'(', ..] => Ok(Bound::Excluded(spelt.slice(1..))),
        [end] if end == unbounded => Ok(Bound::Unbounded),
        _ => Err(Error::Protocol("expected a bound of a range".into())),
    }
}
