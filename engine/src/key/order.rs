//! Encodes keys so that comparing bytes gives key order.
//!
//! An integer becomes a tag for its sign and length, then as few big-endian bytes as hold it.
//! Any other key is its own bytes, with a tag in front only if it could be taken for an integer or
//! for the point after all keys.

use skipkv_protocol::parse_integer;
use smallvec::SmallVec;

/// The tag of -1. Negative numbers of more bytes have smaller tags, down to 0.
const MINUS_ONE: u8 = 8;
/// The tag of 0. Positive numbers of more bytes have larger tags.
const ZERO: u8 = 9;
/// The tag of the empty key, and of text that starts with this byte or a lower one.
pub(crate) const LOW_TEXT: u8 = 0x20;
/// The tag of text that starts with this byte or the one above, with which no encoding starts.
pub(crate) const HIGH_TEXT: u8 = 0xfe;

/// An encoded key; most fit without an allocation.
pub type Key = SmallVec<[u8; 64]>;

/// How keys sort.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum KeyOrder {
    /// Integers by value, before all other keys; those bytewise
    Numeric,
    /// Every key bytewise
    Bytes,
}

impl KeyOrder {
    pub fn name(self) -> &'static str {
        match self {
            KeyOrder::Numeric => "numeric",
            KeyOrder::Bytes => "bytes",
        }
    }

    /// Appends the encoding of `key`.
    #[inline(always)]
    pub fn encode_into(self, key: &[u8], out: &mut Vec<u8>) {
        if let Some(number) = self.integer(key) {
            let (tag, bytes, len) = integer_parts(number);
            out.push(tag);
            // A copy of fixed length is a few moves, where one of `len` bytes would be a call.
            out.extend_from_slice(&bytes);
            out.truncate(out.len() - bytes.len() + len);
        } else {
            if let Some(tag) = text_tag(key) {
                out.push(tag);
            }
            out.extend_from_slice(key);
        }
    }

    pub fn encode(self, key: &[u8]) -> Key {
        self.integer(key).map_or_else(|| encode_text(key), encode_integer)
    }

    /// The encoding of `key`. Most text is its own, and the rest is put in `room`.
    #[inline(always)]
    pub fn encode_in<'a>(self, key: &'a [u8], room: &'a mut Key) -> &'a [u8] {
        match self.integer(key) {
            None if text_tag(key).is_none() => return key,
            None => *room = encode_text(key),
            Some(number) => *room = encode_integer(number),
        }
        room
    }

    #[inline]
    fn integer(self, key: &[u8]) -> Option<i64> {
        if self == KeyOrder::Numeric { parse_integer(key) } else { None }
    }
}

#[inline]
fn text_tag(text: &[u8]) -> Option<u8> {
    match text.first() {
        None | Some(..=LOW_TEXT) => Some(LOW_TEXT),
        Some(HIGH_TEXT..) => Some(HIGH_TEXT),
        Some(_) => None,
    }
}

pub(crate) fn encode_text(text: &[u8]) -> Key {
    let mut key = Key::from_slice(text_tag(text).as_slice());
    key.extend_from_slice(text);
    key
}

pub(crate) fn encode_integer(number: i64) -> Key {
    let (tag, bytes, len) = integer_parts(number);
    let mut key = Key::from_slice(&[tag]);
    key.extend_from_slice(&bytes[..len]);
    key
}

/// The tag, the bytes after it, and how many of those count.
#[inline]
fn integer_parts(number: i64) -> (u8, [u8; 8], usize) {
    let magnitude = if number < 0 { !number } else { number };
    let len = 8 - (magnitude.leading_zeros() / 8) as u8;
    let tag = if number < 0 { MINUS_ONE - len } else { ZERO + len };
    (tag, number.unbounded_shl(64 - 8 * u32::from(len)).to_be_bytes(), len.into())
}

/// What the user sent as a key.
pub enum Decoded<'a> {
    Integer(i64),
    Text(&'a [u8]),
}

impl Decoded<'_> {
    #[inline(always)]
    pub fn new(encoded: &[u8]) -> Decoded<'_> {
        let (tag, bytes) = (encoded[0], &encoded[1..]);
        let sign = match tag {
            LOW_TEXT | HIGH_TEXT => return Decoded::Text(bytes),
            ..ZERO => -1,
            ZERO..LOW_TEXT => 0,
            _ => return Decoded::Text(encoded),
        };
        Decoded::Integer(bytes.iter().fold(sign, |number, &byte| number << 8 | i64::from(byte)))
    }
}

/// Room to turn encoded keys back into what the user sent.
#[derive(Default)]
pub struct KeyText(itoa::Buffer);

impl KeyText {
    #[inline]
    pub fn decode<'a>(&'a mut self, encoded: &'a [u8]) -> &'a [u8] {
        match Decoded::new(encoded) {
            Decoded::Integer(number) => self.0.format(number).as_bytes(),
            Decoded::Text(text) => text,
        }
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use proptest::prelude::*;

    use super::*;

    pub fn awkward_key() -> impl Strategy<Value = Vec<u8>> {
        let integer = (any::<i64>(), 0..64u32, -1..=1i64)
            .prop_map(|(bits, shift, nudge)| (bits >> shift).wrapping_add(nudge).to_string());
        // A bare pattern would be parsed again for every key.
        let matching = |pattern| prop::string::string_regex(pattern).unwrap();
        let edge = matching("-?(922337203685477580[6-9]|25[4-7]|6553[4-7])");
        prop_oneof![
            integer.prop_map(String::into_bytes),
            edge.prop_map(String::into_bytes),
            matching("[-+]?[0149]{0,3}[.x]?").prop_map(String::into_bytes),
            prop::collection::vec(
                prop::sample::select(vec![0, b' ', b'!', b'4', 0xfd, 0xfe, 0xff]),
                0..4
            ),
        ]
    }

    pub fn seeded() -> ProptestConfig {
        let rng_seed = proptest::test_runner::RngSeed::Fixed(7);
        // The usual generator is a cipher, which is slow without optimisation.
        let rng_algorithm = proptest::test_runner::RngAlgorithm::XorShift;
        let usual = ProptestConfig::default();
        ProptestConfig { cases: 3000, rng_seed, rng_algorithm, failure_persistence: None, ..usual }
    }

    #[test]
    fn integers_sort_by_value_before_all_other_keys() {
        let keys = ["-7", "9", "42", "100", "", "007", "apple", "user:10", "user:9"];
        assert!(keys.is_sorted_by_key(|key| KeyOrder::Numeric.encode(key.as_bytes())));
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn the_encoding_keeps_order(a in awkward_key(), b in awkward_key()) {
            let rank = |key: &[u8]| parse_integer(key).ok_or(key.to_vec());
            let compare = |order: KeyOrder| order.encode(&a).cmp(&order.encode(&b));
            prop_assert_eq!(compare(KeyOrder::Numeric), rank(&a).cmp(&rank(&b)));
            prop_assert_eq!(compare(KeyOrder::Bytes), a.cmp(&b));
        }

        #[test]
        fn a_key_comes_back_as_it_was_sent(key in awkward_key()) {
            for order in [KeyOrder::Numeric, KeyOrder::Bytes] {
                let mut encoded = Vec::new();
                order.encode_into(&key, &mut encoded);
                prop_assert_eq!(&encoded[..], &order.encode(&key)[..]);
                prop_assert_eq!(KeyText::default().decode(&encoded).to_vec(), key.clone());
            }
        }
    }
}
