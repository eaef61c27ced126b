//! The commands that carry out each operation on each kind of server.

use skipkv_protocol::encode_request;

use crate::store::{Records, uuid};
use crate::workload::{LIFETIME, Mix, Op, Request, TRANSACTION_LENGTH, scramble};

/// Stands for a key's digits in a template. No prefix or value holds it.
const HOLE: u8 = 0xff;
/// A key has from 1 to 20 digits, or a UUID.
const WIDTHS: usize = uuid::LENGTH + 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dialect {
    Skipkv,
    /// One sorted set, which is how Redis keeps order. A member is the key and then the value.
    RedisSortedSet,
    /// Plain keys in Redis's hash table.
    RedisStrings,
}

impl Dialect {
    /// How a Redis user would hold the data for this mix.
    pub fn for_redis(mix: &Mix) -> Dialect {
        let by_key = [Op::Get, Op::Set, Op::ReadModifyWrite, Op::Transaction];
        match by_key.into_iter().any(|op| mix.has(op)) {
            true => Dialect::RedisStrings,
            false => Dialect::RedisSortedSet,
        }
    }
}

pub fn set_name(records: &Records) -> Vec<u8> {
    [records.prefix(), b"z"].concat()
}

/// The bounds of a skipkv range that holds all our keys and no others.
pub fn bounds(records: &Records) -> (Vec<u8>, Vec<u8>) {
    match &records.prefix {
        Some(prefix) if records.uuids => {
            (format!("[{prefix}").into(), format!("({prefix}g").into())
        }
        // The colon is the byte after the digits.
        Some(prefix) => (format!("[{prefix}").into(), format!("({prefix}:").into()),
        None => (b"-".into(), b"+".into()),
    }
}

/// How many commands, and so how many replies, an operation is.
#[inline]
pub fn replies(op: Op) -> usize {
    match op {
        Op::ReadModifyWrite => 2,
        Op::Transaction => TRANSACTION_LENGTH + 2,
        Op::TransactionGet | Op::TransactionPrefix => 3,
        _ => 1,
    }
}

/// An operation's bytes, ready but for the digits of its keys.
struct Template {
    bytes: Vec<u8>,
    holes: Vec<usize>,
}

/// Writes each request by copying a template and filling in the digits.
pub struct Encoder<'r> {
    dialect: Dialect,
    records: &'r Records,
    keys: u64,
    /// By operation (a range of each length counts as another) and width, made when first needed.
    templates: Vec<Option<Template>>,
}

impl<'r> Encoder<'r> {
    pub fn new(dialect: Dialect, records: &'r Records, keys: u64) -> Encoder<'r> {
        let kinds = Op::ALL.len() + usize::from(u8::MAX) + 1;
        Encoder { dialect, records, keys, templates: (0..kinds * WIDTHS).map(|_| None).collect() }
    }

    #[inline]
    pub fn encode(&mut self, request: Request, output: &mut Vec<u8>) {
        let width = self.records.width(request.key);
        let kind = match request.op {
            Op::Range => Op::ALL.len() + usize::from(request.length),
            op => op as usize,
        };
        let template = self.templates[kind * WIDTHS + width]
            .get_or_insert_with(|| Template::new(self.dialect, self.records, request, width));
        let start = output.len();
        output.extend_from_slice(&template.bytes);
        for (index, hole) in template.holes.iter().enumerate() {
            let key = match request.op {
                // Transactions run on text keys, which all have one width.
                Op::Transaction => scramble(request.key << 8 | index as u64) % self.keys,
                _ => request.key,
            };
            self.records.spell(key, &mut output[start + hole..][..width]);
        }
    }
}

impl Template {
    #[cold]
    fn new(dialect: Dialect, records: &Records, request: Request, width: usize) -> Template {
        use Dialect::{RedisSortedSet, RedisStrings, Skipkv};

        let digits = &vec![HOLE; width][..];
        let (key, value) = (&[records.prefix(), digits].concat()[..], &records.value[..]);
        let (set, member) = (&set_name(records)[..], &[key, value].concat()[..]);
        let (low, high) = bounds(records);
        let length = request.length.to_string().into_bytes();
        let mut bytes = Vec::new();
        let mut command = |words: &[&[u8]]| encode_request(&mut bytes, words);
        let lifetime = LIFETIME.as_bytes();
        match (request.op, dialect) {
            (Op::Add, _) if records.expiring => {
                command(&[b"SET", key, value, b"NX", b"EX", lifetime])
            }
            (Op::Set, _) if records.expiring => command(&[b"SET", key, value, b"EX", lifetime]),
            (Op::Expire, _) => command(&[b"EXPIRE", key, lifetime]),
            (Op::Add | Op::Insert, Skipkv) if value.is_empty() => command(&[b"ADD", key]),
            (Op::Add | Op::Insert, Skipkv) => command(&[b"ADD", key, value]),
            (Op::Add | Op::Insert, RedisSortedSet) => {
                command(&[b"ZADD", set, b"NX", digits, member])
            }
            (Op::Add | Op::Insert, RedisStrings) => command(&[b"SET", key, value, b"NX"]),
            (Op::Remove, Skipkv) => command(&[b"REMOVE", key]),
            (Op::Remove, RedisSortedSet) => command(&[b"ZREM", set, member]),
            (Op::Remove, RedisStrings) => command(&[b"DEL", key]),
            (Op::Contains, Skipkv) => command(&[b"CONTAINS", key]),
            (Op::Contains, RedisSortedSet) => command(&[b"ZSCORE", set, member]),
            (Op::Contains, RedisStrings) => command(&[b"EXISTS", key]),
            (Op::Range, Skipkv) => {
                let from = [b"[", key].concat();
                let words: [&[u8]; 6] = [b"RANGE", &from, &high, b"LIMIT", &length, b"WITHVALUES"];
                command(if value.is_empty() { &words[..5] } else { &words });
            }
            (Op::Range, _) => {
                command(&[b"ZRANGE", set, digits, b"+inf", b"BYSCORE", b"LIMIT", b"0", &length]);
            }
            (Op::Pop, Skipkv) => command(&[b"POP", &low, &high]),
            (Op::Pop, _) => command(&[b"ZPOPMIN", set]),
            (Op::Get, _) => command(&[b"GET", key]),
            (Op::Set, _) => command(&[b"SET", key, value]),
            (Op::ReadModifyWrite, _) => {
                command(&[b"GET", key]);
                command(&[b"SET", key, value]);
            }
            (Op::Transaction, _) => {
                command(&[b"MULTI"]);
                (0..TRANSACTION_LENGTH).for_each(|_| command(&[b"SET", key, value]));
                command(&[b"EXEC"]);
            }
            (Op::TransactionGet, _) => {
                command(&[b"MULTI"]);
                command(&[b"GET", key]);
                command(&[b"EXEC"]);
            }
            (Op::TransactionPrefix, _) => {
                command(&[b"MULTI"]);
                command(&[b"PREFIX", key, b"LIMIT", b"1"]);
                command(&[b"EXEC"]);
            }
        }
        let holes = (0..bytes.len()).filter(|&at| bytes[at] == HOLE).step_by(width).collect();
        Template { bytes, holes }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[track_caller]
    fn assert_spelt(encoder: &mut Encoder, op: Op, key: u64, expected: &str) {
        let (mut actual, mut wanted) = (b"earlier".to_vec(), b"earlier".to_vec());
        encoder.encode(Request { op, key, length: 100 }, &mut actual);
        encode_request(&mut wanted, &expected.split(' ').collect::<Vec<_>>());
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
        let records = Records { value: b"vv".into(), ..Records::sessions("s:", 0) };
        let key = format!("s:{}", uuid::spell(42).escape_ascii());
        for dialect in [Dialect::Skipkv, Dialect::RedisStrings] {
            let encoder = &mut Encoder::new(dialect, &records, 1);
            assert_spelt(encoder, Op::Add, 42, &format!("SET {key} vv NX EX 3600"));
            assert_spelt(encoder, Op::Set, 42, &format!("SET {key} vv EX 3600"));
            assert_spelt(encoder, Op::Expire, 42, &format!("EXPIRE {key} 3600"));
        }
    }

    #[test]
    fn a_transaction_sets_a_hundred_different_keys() {
        let (records, mut bytes) = (Records::text("p:", 2), Vec::new());
        let request = Request { op: Op::Transaction, key: 5, length: 0 };
        Encoder::new(Dialect::Skipkv, &records, 1_000_000).encode(request, &mut bytes);
        let text = String::from_utf8(bytes).unwrap();
        let keys: std::collections::BTreeSet<_> =
            text.lines().filter(|line| line.starts_with("p:000000")).collect();
        assert_eq!(keys.len(), 100);
        assert_eq!(text.matches('*').count(), replies(Op::Transaction));
    }
}
