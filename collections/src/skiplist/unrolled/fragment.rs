//! Eight bytes that stand for a key inside a node, so that a search seldom reads the key itself.
//!
//! A fragment is the seven bytes that follow the prefix a node's keys share, padded with zeros,
//! and then a byte for how many there were. Fragments order as their keys do, but two keys that go
//! on past the seventh byte can tie. They are signed because AVX2 compares only signed numbers.

use crate::bytes::{equal, first_word, last_word};

/// Key bytes in a fragment.
pub(super) const WIDTH: usize = 7;
/// Below every key's fragment.
pub(super) const LOWEST: i64 = i64::MIN;
/// Above every key's fragment.
pub(super) const VACANT: i64 = i64::MAX;

/// The last byte of a fragment whose key goes on. Otherwise it is one more than the bytes held.
const CUT_SHORT: u8 = WIDTH as u8 + 2;

/// The prefix that a node's fragments leave out, in one word: a short one's bytes above its length,
/// or a long one's length above [`CommonPrefix::LONG`].
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct CommonPrefix(pub u64);

impl CommonPrefix {
    pub const EMPTY: CommonPrefix = CommonPrefix(0);
    const LONG: u8 = WIDTH as u8 + 1;

    /// The first `len` bytes of a key.
    #[inline(always)]
    pub fn of(key: &[u8], len: usize) -> CommonPrefix {
        CommonPrefix(match len {
            ..=WIDTH => first_word(key) & !(u64::MAX >> (8 * len)) | len as u64,
            _ => (len as u64) << 8 | u64::from(CommonPrefix::LONG),
        })
    }

    #[inline(always)]
    pub fn is_long(self) -> bool {
        self.0 as u8 == CommonPrefix::LONG
    }

    #[inline(always)]
    pub fn len(self) -> usize {
        (if self.is_long() { self.0 >> 8 } else { self.0 & 0xff }) as usize
    }
}

/// The key that a search looks for. It keeps its latest fragment, because most nodes on the way
/// have the same common prefix.
#[derive(Clone, Copy)]
pub(super) struct Sought<'k> {
    pub key: &'k [u8],
    prefix: CommonPrefix,
    fragment: i64,
}

impl<'k> Sought<'k> {
    #[inline(always)]
    pub fn new(key: &'k [u8]) -> Self {
        Sought { key, prefix: CommonPrefix::EMPTY, fragment: of(key, 0) }
    }

    /// The key's fragment after a common prefix, or `None` if the key plainly does not start with
    /// that prefix.
    #[inline(always)]
    pub fn fragment(&mut self, prefix: CommonPrefix) -> Option<i64> {
        if prefix != self.prefix {
            if self.key.len() < prefix.len() || CommonPrefix::of(self.key, prefix.len()) != prefix {
                return None;
            }
            (self.prefix, self.fragment) = (prefix, of(self.key, prefix.len()));
        }
        Some(self.fragment)
    }
}

/// The fragment of `key` past its first `skip` bytes.
#[inline(always)]
pub(super) fn of(key: &[u8], skip: usize) -> i64 {
    let rest = key.get(skip..).unwrap_or_default();
    let unsigned = match rest.first_chunk() {
        Some(bytes) => u64::from_be_bytes(*bytes) & !0xff | u64::from(CUT_SHORT),
        None => (last_word(key) << 8) << (8 * (WIDTH - rest.len())) | (rest.len() as u64 + 1),
    };
    unsigned.cast_signed() ^ i64::MIN
}

/// Whether different keys can have this fragment.
#[inline(always)]
pub(super) fn is_cut_short(fragment: i64) -> bool {
    fragment as u8 == CUT_SHORT
}

/// Whether two fragments start with the same byte.
pub(super) fn start_alike(a: i64, b: i64) -> bool {
    (a ^ b) >> 56 == 0
}

/// Whether both keys have the same `len` bytes at their start.
#[inline(always)]
pub(super) fn share(a: &[u8], b: &[u8], len: usize) -> bool {
    a.get(..len).zip(b.get(..len)).is_some_and(|(a, b)| equal(a, b))
}

/// The length of the prefix that two keys share.
pub(super) fn shared_len(a: &[u8], b: &[u8]) -> usize {
    a.iter().zip(b).take_while(|(a, b)| a == b).count()
}
