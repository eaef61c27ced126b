//! Eight bytes that stand for a key inside a node, so that a search seldom reads the key itself.
//!
//! A fragment is the seven bytes that follow the prefix a node's keys share, padded with zeros,
//! and then a byte for how many there were. Fragments order as their keys do, but two keys that go
//! on past the seventh byte can tie. They are signed because AVX2 compares only signed numbers.

/// Key bytes in a fragment.
pub(super) const WIDTH: usize = 7;
/// Below every key's fragment.
pub(super) const LOWEST: i64 = i64::MIN;
/// Above every key's fragment.
pub(super) const VACANT: i64 = i64::MAX;

/// The last byte of a fragment whose key goes on. Otherwise it is one more than the bytes held.
const CUT_SHORT: u8 = WIDTH as u8 + 2;

/// A key on its way down, and its latest fragment, since the nodes it meets mostly skip alike.
#[derive(Clone, Copy)]
pub(super) struct Sought<'k> {
    pub key: &'k [u8],
    skip: usize,
    fragment: i64,
}

impl<'k> Sought<'k> {
    #[inline(always)]
    pub fn new(key: &'k [u8]) -> Self {
        Sought { key, skip: usize::MAX, fragment: 0 }
    }

    #[inline(always)]
    pub fn fragment(&mut self, skip: usize) -> i64 {
        if skip != self.skip {
            (self.skip, self.fragment) = (skip, of(self.key, skip));
        }
        self.fragment
    }
}

/// The fragment of `key` past its first `skip` bytes.
#[inline(always)]
pub(super) fn of(key: &[u8], skip: usize) -> i64 {
    let rest = key.get(skip..).unwrap_or_default();
    let unsigned = match rest.first_chunk() {
        Some(bytes) => u64::from_be_bytes(*bytes) & !0xff | u64::from(CUT_SHORT),
        None => (last_bytes(key) << 8) << (8 * (WIDTH - rest.len())) | (rest.len() as u64 + 1),
    };
    unsigned.cast_signed() ^ i64::MIN
}

/// Up to eight bytes from the end of `key` as a number, by overlapping loads and not a loop.
#[inline(always)]
fn last_bytes(key: &[u8]) -> u64 {
    if let Some(bytes) = key.last_chunk() {
        u64::from_be_bytes(*bytes)
    } else if let (Some(head), Some(tail)) = (key.first_chunk(), key.last_chunk()) {
        u64::from(u32::from_be_bytes(*head)) << (8 * (key.len() - 4))
            | u64::from(u32::from_be_bytes(*tail))
    } else if let Some(last) = key.len().checked_sub(1) {
        let byte = |index: usize| u64::from(key[index]) << (8 * (last - index));
        byte(0) | byte(last / 2) | byte(last)
    } else {
        0
    }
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

/// Whether both keys have the same `len` bytes at their start. A call to `memcmp` costs more than
/// these few words do.
#[inline(always)]
pub(super) fn share(a: &[u8], b: &[u8], len: usize) -> bool {
    let (Some(a), Some(b)) = (a.get(..len), b.get(..len)) else { return false };
    let mut words = a.as_chunks::<8>().0.iter().zip(b.as_chunks().0);
    last_bytes(a) == last_bytes(b) && words.all(|(a, b)| a == b)
}

/// The length of the prefix that two keys share.
pub(super) fn shared_len(a: &[u8], b: &[u8]) -> usize {
    a.iter().zip(b).take_while(|(a, b)| a == b).count()
}
