//! Writes each request by copying a template and filling in what varies.

use super::dialect::{self, ANY_LIFETIME, ANY_VALUE, Dialect, HOLE};
use crate::store::{Records, digits};
use crate::workload::{Op, Request, scramble};

const WIDTHS: usize = Records::MAX_WIDTH + 1;

/// A run of fixed bytes with holes for keys. Most templates are a single one.
struct Part {
    bytes: Vec<u8>,
    holes: Vec<usize>,
    /// The stand-in for an argument of varying length that comes next.
    then: Option<u8>,
}

type Template = Box<[Part]>;

pub struct Encoder<'r> {
    dialect: Dialect,
    pub records: &'r Records,
    keys: u64,
    /// The templates by operation and key width, each made when first needed. Each length of range
    /// counts as an operation.
    templates: Vec<Option<Template>>,
}

impl<'r> Encoder<'r> {
    pub fn new(dialect: Dialect, records: &'r Records, keys: u64) -> Encoder<'r> {
        let kinds = Op::ALL.len() + usize::from(u8::MAX) + 1;
        Encoder { dialect, records, keys, templates: (0..kinds * WIDTHS).map(|_| None).collect() }
    }

    #[inline]
    pub fn encode(&mut self, request: Request, output: &mut Vec<u8>) {
        let records = self.records;
        let width = records.width(request.key);
        let kind = match request.op {
            Op::Range => Op::ALL.len() + usize::from(request.length),
            op => op as usize,
        };
        let template = self.templates[kind * WIDTHS + width]
            .get_or_insert_with(|| template(self.dialect, records, request, width));
        for part in template {
            let start = output.len();
            output.extend_from_slice(&part.bytes);
            for (index, hole) in part.holes.iter().enumerate() {
                let key = match request.op {
                    // These run on text keys, which all have one width.
                    Op::Transaction | Op::MultiGet | Op::MultiSet => {
                        scramble(request.key << 8 | index as u64) % self.keys
                    }
                    _ => request.key,
                };
                records.spell(key, &mut output[start + hole..][..width]);
            }
            match (part.then, &records.lifetime) {
                (Some(ANY_VALUE), _) => {
                    let value = records.pick_value(request.draw);
                    argument(output, value.len(), |output| output.extend_from_slice(value));
                }
                (Some(ANY_LIFETIME), Some(lifetime)) => {
                    let time = lifetime.pick(request.draw);
                    argument(output, digits::count(time), |output| digits::append(output, time));
                }
                _ => {}
            }
        }
    }
}

#[inline]
fn argument(output: &mut Vec<u8>, length: usize, write: impl FnOnce(&mut Vec<u8>)) {
    output.push(b'$');
    digits::append(output, length as u64);
    output.extend_from_slice(b"\r\n");
    write(output);
    output.extend_from_slice(b"\r\n");
}

#[cold]
fn template(dialect: Dialect, records: &Records, request: Request, width: usize) -> Template {
    let part = |bytes: &[u8], then| {
        let holes = (0..bytes.len()).filter(|&at| bytes[at] == HOLE).step_by(width).collect();
        Part { bytes: bytes.into(), holes, then }
    };
    let commands = dialect::commands(dialect, records, request, width);
    let (mut rest, mut parts) = (&commands[..], Vec::new());
    while let Some(at) = rest.iter().position(|byte| [ANY_VALUE, ANY_LIFETIME].contains(byte)) {
        // The stand-in's framing goes with it, since the length will differ.
        parts.push(part(&rest[..at - "$1\r\n".len()], Some(rest[at])));
        rest = &rest[at + 1 + "\r\n".len()..];
    }
    parts.extend((!rest.is_empty()).then(|| part(rest, None)));
    parts.into()
}

#[cfg(test)]
mod tests {
    use skipkv_protocol::encode_request;

    use super::*;
    use crate::store::{Lifetime, Spelling, uuid};

    #[track_caller]
    fn assert_spelt(encoder: &mut Encoder, op: Op, key: u64, expected: &str) {
        let (mut actual, mut wanted) = (b"earlier".to_vec(), b"earlier".to_vec());
        encoder.encode(Request { op, key, length: 100, draw: 1 << 31 }, &mut actual);
        for command in expected.split("; ") {
            encode_request(&mut wanted, &command.split(' ').collect::<Vec<_>>());
        }
        assert_eq!(actual.escape_ascii().to_string(), wanted.escape_ascii().to_string());
    }

    #[test]
    fn integers_of_every_width_are_canonical() {
        let records = Records::integers(0);
        let mut encoder = Encoder::new(Dialect::Skipkv, &records, 1);
        for key in (0..20).flat_map(|power| [10u64.pow(power) - 1, 10u64.pow(power)]) {
            assert_spelt(&mut encoder, Op::Add, key, &format!("ADD {key}"));
        }
    }

    #[test]
    fn redis_gets_the_sorted_set_commands() {
        let records = Records::integers(0);
        let encoder = &mut Encoder::new(Dialect::RedisSortedSet, &records, 1);
        assert_spelt(encoder, Op::Add, 42, "ZADD z NX 42 42");
        assert_spelt(encoder, Op::Remove, 7, "ZREM z 7");
        assert_spelt(encoder, Op::Contains, 123, "ZSCORE z 123");
        assert_spelt(encoder, Op::Range, 5, "ZRANGE z 5 +inf BYSCORE LIMIT 0 100");
    }

    #[test]
    fn a_range_stays_under_the_prefix() {
        let records = Records { value: b"vv".into(), ..Records::text("p:", 0) };
        let encoder = &mut Encoder::new(Dialect::Skipkv, &records, 1);
        assert_spelt(encoder, Op::Set, 42, "SET p:000000000042 vv");
        assert_spelt(encoder, Op::Range, 5, "RANGE [p:000000000005 (p:: LIMIT 100 WITHVALUES");
    }

    #[test]
    fn every_write_to_a_session_gives_it_an_hour() {
        let lifetime = Some(Lifetime::Seconds(3600..=3600));
        let records =
            Records { value: b"vv".into(), lifetime, ..Records::new("s:", Spelling::Uuid, 0) };
        let key = format!("s:{}", uuid::spell(42).escape_ascii());
        for dialect in [Dialect::Skipkv, Dialect::RedisStrings] {
            let encoder = &mut Encoder::new(dialect, &records, 1);
            assert_spelt(encoder, Op::Add, 42, &format!("SET {key} vv NX EX 3600"));
            assert_spelt(encoder, Op::Set, 42, &format!("SET {key} vv EX 3600"));
            assert_spelt(encoder, Op::Expire, 42, &format!("EXPIRE {key} 3600"));
            assert_spelt(encoder, Op::GetEx, 42, &format!("GETEX {key} EX 3600"));
        }
    }

    #[test]
    fn the_draw_chooses_the_size_of_the_value_and_the_lifetime() {
        let (value, lifetime) = (b"abcdefgh".into(), Some(Lifetime::Millis(50..=150)));
        let records = Records { value, lifetime, ..Records::text("p:", 0) }.with_sizes_from(2);
        let encoder = &mut Encoder::new(Dialect::Skipkv, &records, 1);
        assert_spelt(encoder, Op::Set, 42, "SET p:000000000042 ab PX 100");
        assert_spelt(encoder, Op::Add, 7, "SET p:000000000007 ab NX PX 100");
    }

    #[test]
    fn counters_are_not_padded_and_a_lock_is_released() {
        let records = Records::new("c:", Spelling::Number, 0);
        let encoder = &mut Encoder::new(Dialect::RedisStrings, &records, 1);
        assert_spelt(encoder, Op::Incr, 42, "INCR c:42");
        assert_spelt(
            encoder,
            Op::Lock,
            7,
            "SET lock:c:7 5f0c2a9e71d4b386 NX PX 30000; DEL lock:c:7",
        );
    }

    #[test]
    fn a_transaction_an_mget_and_an_mset_name_different_keys() {
        for (op, count) in [(Op::Transaction, 100), (Op::MultiGet, 10), (Op::MultiSet, 2)] {
            let (records, mut bytes) = (Records::text("p:", 2), Vec::new());
            let request = Request { op, key: 5, length: 0, draw: 0 };
            Encoder::new(Dialect::Skipkv, &records, 1_000_000).encode(request, &mut bytes);
            let text = String::from_utf8(bytes).unwrap();
            let keys: std::collections::BTreeSet<_> =
                text.lines().filter(|line| line.starts_with("p:000000")).collect();
            assert_eq!(keys.len(), count);
            assert_eq!(text.matches('*').count(), dialect::replies(op));
        }
    }
}
