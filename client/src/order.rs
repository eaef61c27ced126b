//! How the server sorts keys.

use std::ops::{Bound, RangeBounds};

use skipkv_protocol::parse_integer;

use crate::args::command;
use crate::commands::commands;
use crate::reply::FromReply;
use crate::{Error, Reply, Result, ToBytes};

commands! {
    "Key order."

    /// How the server sorts keys.
    fn key_order() -> KeyOrder { command("CONFIG").arg("GET").arg("key-order") }
}

/// The server's `--key-order`, which decides what lies between two bounds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum KeyOrder {
    /// Integers by value, and then all other keys by their bytes.
    Numeric,
    /// Every key by its bytes.
    Bytes,
}

/// A stand-in for a key, which sorts as the server sorts the key.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Rank<K> {
    Integer(i64),
    Text(K),
}

impl KeyOrder {
    /// Whether a key lies between two bounds, such as those of a
    /// [`DelRange`](crate::Change::DelRange).
    ///
    /// ```
    /// use std::ops::Bound::Included;
    ///
    /// use skipkv_client::KeyOrder;
    ///
    /// assert!(KeyOrder::Numeric.contains(&Included(9), &Included(100), 42));
    /// assert!(!KeyOrder::Bytes.contains(&Included(9), &Included(100), 42));
    /// ```
    pub fn contains<K: ToBytes>(self, from: &Bound<K>, to: &Bound<K>, key: impl ToBytes) -> bool {
        let [from, to] = [from, to].map(|end| end.as_ref().map(|key| self.rank(key.to_bytes())));
        (from, to).contains(&self.rank(key.to_bytes()))
    }

    pub(crate) fn rank<K: AsRef<[u8]>>(self, key: K) -> Rank<K> {
        match parse_integer(key.as_ref()) {
            Some(number) if self == Self::Numeric => Rank::Integer(number),
            _ => Rank::Text(key),
        }
    }
}

impl FromReply for KeyOrder {
    fn from_reply(reply: Reply) -> Result<Self> {
        match Vec::<String>::from_reply(reply)?.get(1).map(String::as_str) {
            Some("numeric") => Ok(Self::Numeric),
            Some("bytes") => Ok(Self::Bytes),
            _ => Err(Error::Protocol("expected a key order of skipkv".into())),
        }
    }
}
