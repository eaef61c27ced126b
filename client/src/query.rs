//! Which keys a range command is about.

use std::ops::{self, Bound, RangeBounds};

use crate::ToBytes;
use crate::args::{Words, command};

/// The keys between two bounds, in the server's key order. Any Rust range of keys converts to one:
/// `1..=100`, `"a".."b"`, `"m"..`, `..`, or a pair of [`Bound`]s.
#[derive(Clone, Debug)]
pub struct Span {
    /// The bounds as they are sent. A key always has `[` or `(` before it, so it cannot be taken
    /// for `-` or `+`.
    low: Vec<u8>,
    high: Vec<u8>,
}

impl Span {
    fn new<K: ToBytes>(range: impl RangeBounds<K>) -> Self {
        Self { low: spell(range.start_bound(), b'-'), high: spell(range.end_bound(), b'+') }
    }

    pub(crate) fn command(&self, name: &str) -> Words {
        command(name).arg(&self.low).arg(&self.high)
    }
}

/// A bound as it is sent. `unbounded` is `-` or `+`.
pub fn spell(bound: Bound<impl ToBytes>, unbounded: u8) -> Vec<u8> {
    match bound {
        Bound::Included(key) => [b"[", &*key.to_bytes()].concat(),
        Bound::Excluded(key) => [b"(", &*key.to_bytes()].concat(),
        Bound::Unbounded => vec![unbounded],
    }
}

macro_rules! span_from {
    ($($range:ty),+) => {$(
        impl<K: ToBytes> From<$range> for Span {
            fn from(range: $range) -> Self {
                Self::new::<K>(range)
            }
        }
    )+};
}

span_from!(ops::Range<K>, ops::RangeInclusive<K>, ops::RangeFrom<K>);
span_from!(ops::RangeTo<K>, ops::RangeToInclusive<K>, (Bound<K>, Bound<K>));

impl From<ops::RangeFull> for Span {
    fn from(all: ops::RangeFull) -> Self {
        Self::new::<&str>(all)
    }
}

/// A [`Span`] or a prefix, with a direction, a limit and a place to resume.
///
/// ```
/// use skipkv_client::Query;
///
/// let newest_ten = Query::from(1_700_000_000..).rev().limit(10);
/// let next_page = Query::prefix("user:").after("user:41").limit(100);
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Query {
    keys: Keys,
    after: Option<Vec<u8>>,
    pub(crate) limit: Option<u64>,
    reverse: bool,
}

#[derive(Clone, Debug)]
pub(crate) enum Keys {
    Within(Span),
    StartingWith(Vec<u8>),
}

impl Query {
    pub(crate) fn new(keys: Keys) -> Self {
        Self { keys, after: None, limit: None, reverse: false }
    }

    /// The keys whose bytes start with `prefix`.
    pub fn prefix(prefix: impl ToBytes) -> Self {
        Self::new(Keys::StartingWith(prefix.to_bytes().into_owned()))
    }

    /// Goes from the highest key down.
    pub fn rev(self) -> Self {
        Self { reverse: true, ..self }
    }

    /// Stops after this many keys.
    pub fn limit(self, count: u64) -> Self {
        Self { limit: Some(count), ..self }
    }

    /// Resumes past `key`, the last of the previous page.
    pub fn after(self, key: impl ToBytes) -> Self {
        Self { after: Some(key.to_bytes().into_owned()), ..self }
    }

    pub(crate) fn command(self) -> Words {
        let words = match self.keys {
            Keys::StartingWith(prefix) => command("PREFIX").arg(prefix),
            Keys::Within(span) => span.command("RANGE"),
        };
        let words = words.option("AFTER", self.after).option("LIMIT", self.limit.map(limit));
        words.args(self.reverse.then_some("REV"))
    }
}

impl<S: Into<Span>> From<S> for Query {
    fn from(span: S) -> Self {
        Self::new(Keys::Within(span.into()))
    }
}

/// A count as the server reads it. No keyspace is large enough for the difference to show.
pub(crate) fn limit(count: u64) -> i64 {
    count.try_into().unwrap_or(i64::MAX)
}
