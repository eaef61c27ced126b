//! The arguments of commands.

use std::borrow::Cow;
use std::time::{Duration, SystemTime};

use bytes::Bytes;

/// A key or value: text, bytes, or an integer, which is sent in decimal.
pub trait ToBytes {
    /// The bytes to send.
    fn to_bytes(&self) -> Cow<'_, [u8]>;
}

impl<T: ToBytes + ?Sized> ToBytes for &T {
    fn to_bytes(&self) -> Cow<'_, [u8]> {
        T::to_bytes(self)
    }
}

impl<const N: usize> ToBytes for [u8; N] {
    fn to_bytes(&self) -> Cow<'_, [u8]> {
        Cow::Borrowed(self)
    }
}

macro_rules! to_bytes {
    ($this:ident => $bytes:expr, for $($type:ty),+) => {$(
        impl ToBytes for $type {
            fn to_bytes(&$this) -> Cow<'_, [u8]> {
                $bytes
            }
        }
    )+};
}

to_bytes!(self => Cow::Borrowed(self.as_bytes()), for str, String);
to_bytes!(self => Cow::Borrowed(self), for [u8], Vec<u8>, Bytes);
// `u8` is left out, because a slice of those is one byte string and must not pass for a list of
// keys.
to_bytes!(self => self.to_string().into_bytes().into(), for i16, i32, i64, isize, u16, u32, u64, usize);

/// The words of one request.
#[derive(Default)]
pub(crate) struct Words(pub(crate) Vec<Vec<u8>>);

impl Words {
    pub(crate) fn arg(mut self, word: impl ToBytes) -> Self {
        self.0.push(word.to_bytes().into_owned());
        self
    }

    pub(crate) fn args(self, words: impl IntoIterator<Item = impl ToBytes>) -> Self {
        words.into_iter().fold(self, Self::arg)
    }

    /// Adds the option's name and value, if it has a value.
    pub(crate) fn option(self, name: &str, value: Option<impl ToBytes>) -> Self {
        match value {
            Some(value) => self.arg(name).arg(value),
            None => self,
        }
    }
}

pub(crate) fn command(name: &str) -> Words {
    Words::default().arg(name)
}

/// The time is rounded up, so that a short time to live does not become zero.
pub(crate) fn millis(duration: Duration) -> u64 {
    duration.as_nanos().div_ceil(1_000_000).try_into().unwrap_or(u64::MAX)
}

/// The result is at least 1, because `SET` refuses 0 though any other past moment expires the key.
pub(crate) fn unix_millis(moment: SystemTime) -> u64 {
    moment.duration_since(SystemTime::UNIX_EPOCH).map_or(0, millis).max(1)
}

/// A condition and an expiry time for [`Client::set_with`](crate::Client::set_with).
///
/// There is at most one of each: a later one replaces an earlier one.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct SetOptions {
    condition: Vec<Vec<u8>>,
    deadline: Vec<Vec<u8>>,
}

impl SetOptions {
    /// Always sets the value, and clears any expiry time.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets the value only if the key does not exist (`NX`).
    pub fn if_absent(self) -> Self {
        Self { condition: command("NX").0, ..self }
    }

    /// Sets the value only if the key exists (`XX`).
    pub fn if_present(self) -> Self {
        Self { condition: command("XX").0, ..self }
    }

    /// Sets the value only if it is now `old` (`IFEQ`).
    pub fn if_equal(self, old: impl ToBytes) -> Self {
        Self { condition: command("IFEQ").arg(old).0, ..self }
    }

    /// The key expires after this long (`PX`).
    pub fn expire(self, after: Duration) -> Self {
        Self { deadline: command("PX").arg(millis(after)).0, ..self }
    }

    /// The key expires at this moment (`PXAT`).
    pub fn expire_at(self, moment: SystemTime) -> Self {
        Self { deadline: command("PXAT").arg(unix_millis(moment)).0, ..self }
    }

    /// The key keeps the expiry time it has (`KEEPTTL`).
    pub fn keep_ttl(self) -> Self {
        Self { deadline: command("KEEPTTL").0, ..self }
    }

    pub(crate) fn words(&self) -> impl Iterator<Item = &Vec<u8>> {
        self.condition.iter().chain(&self.deadline)
    }
}

/// A condition for [`Client::expire_if`](crate::Client::expire_if).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ExpireIf {
    /// The key has no expiry time (`NX`).
    Unset,
    /// The key has an expiry time (`XX`).
    Set,
    /// The key has an expiry time, and the new one is later (`GT`).
    Later,
    /// The key has no expiry time, or the new one is sooner (`LT`).
    Sooner,
}

impl ExpireIf {
    pub(crate) fn word(self) -> &'static str {
        match self {
            Self::Unset => "NX",
            Self::Set => "XX",
            Self::Later => "GT",
            Self::Sooner => "LT",
        }
    }
}
