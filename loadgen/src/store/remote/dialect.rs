//! The commands that carry out each operation on each kind of server.

use skipkv_protocol::encode_request;

use super::script::Script;
use crate::store::{Lifetime, Records, Spelling};
use crate::workload::{LIFETIME, MGET_LENGTH, Mix, Op, Request, TRANSACTION_LENGTH};

// These stand for what differs from one request to the next. No prefix or value holds them.
/// A byte of a key, after its prefix.
pub const HOLE: u8 = 0xff;
/// When this byte is a whole argument, it stands for a value whose size varies.
pub const ANY_VALUE: u8 = 0xfe;
/// When this byte is a whole argument, it stands for a lifetime that varies.
pub const ANY_LIFETIME: u8 = 0xfd;

const LOCK_TOKEN: &[u8] = b"5f0c2a9e71d4b386";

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
    let Some(prefix) = &records.prefix else { return (b"-".into(), b"+".into()) };
    let above = match records.spelling {
        // The colon is the byte after the digits.
        Spelling::Number | Spelling::Padded => ':',
        Spelling::Uuid => 'g',
        Spelling::Url => '~',
    };
    (format!("[{prefix}").into(), format!("({prefix}{above}").into())
}

/// How many commands, and so how many replies, an operation is.
#[inline]
pub fn replies(op: Op) -> usize {
    match op {
        Op::ReadModifyWrite | Op::Lock => 2,
        Op::Transaction => TRANSACTION_LENGTH + 2,
        Op::TransactionGet | Op::TransactionPrefix => 3,
        Op::TransactionIncr => 4,
        _ => 1,
    }
}

/// The commands of a request whose key has this width, with stand-ins for what varies.
pub fn commands(dialect: Dialect, records: &Records, request: Request, width: usize) -> Vec<u8> {
    use Dialect::{RedisSortedSet, RedisStrings, Skipkv};

    let digits = &vec![HOLE; width][..];
    let key = &[records.prefix(), digits].concat()[..];
    let value = if records.sizes.is_empty() { &records.value[..] } else { &[ANY_VALUE] };
    let (set, member) = (&set_name(records)[..], &[key, value].concat()[..]);
    let (low, high) = bounds(records);
    let length = request.length.to_string().into_bytes();
    let mut bytes = Vec::new();
    let mut command = |words: &[&[u8]]| encode_request(&mut bytes, words);
    let hour = LIFETIME.to_string().into_bytes();
    let hour_in_millis = (1000 * LIFETIME).to_string().into_bytes();
    let expiry = &expiry_option(records);
    let expiry = &expiry.iter().map(Vec::as_slice).collect::<Vec<_>>()[..];
    match (request.op, dialect) {
        (Op::Add, _) if !expiry.is_empty() => {
            command(&[&[b"SET", key, value, b"NX"], expiry].concat())
        }
        (Op::Expire, _) => command(&[b"EXPIRE", key, &hour]),
        (Op::Add | Op::Insert, Skipkv) if value.is_empty() => command(&[b"ADD", key]),
        (Op::Add | Op::Insert, Skipkv) => command(&[b"ADD", key, value]),
        (Op::Add | Op::Insert, RedisSortedSet) => command(&[b"ZADD", set, b"NX", digits, member]),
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
        (Op::Set, _) => command(&[&[b"SET", key, value], expiry].concat()),
        (Op::Incr, _) => command(&[b"INCR", key]),
        (Op::GetEx, _) => command(&[b"GETEX", key, b"EX", &hour]),
        (Op::MultiGet, _) => command(&[&[&b"MGET"[..]], &[key; MGET_LENGTH][..]].concat()),
        (Op::Lock, _) => {
            let lock = &[b"lock:", key].concat();
            command(&[b"SET", lock, LOCK_TOKEN, b"NX", b"PX", b"30000"]);
            command(&[b"DEL", lock]);
        }
        (Op::Acquire, _) => command(&[b"SET", key, LOCK_TOKEN, b"NX", b"PX", &hour_in_millis]),
        (Op::Release, _) => command(&[b"EVALSHA", Script::RELEASE.digest, b"1", key, LOCK_TOKEN]),
        (Op::RateLimit, _) => {
            command(&[b"EVALSHA", Script::RATE_LIMIT.digest, b"1", key, &hour_in_millis]);
        }
        (Op::UndeclaredScript, _) => {
            command(&[b"EVALSHA", Script::UNDECLARED.digest, b"0", key, &hour_in_millis]);
        }
        (Op::MultiSet, _) => command(&[b"MSET", key, value, key, value]),
        (Op::TransactionIncr, _) => {
            command(&[b"MULTI"]);
            command(&[b"INCR", key]);
            command(&[b"EXPIRE", key, &hour]);
            command(&[b"EXEC"]);
        }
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
    bytes
}

/// The last arguments of a `SET`, if keys expire.
fn expiry_option(records: &Records) -> Vec<Vec<u8>> {
    let Some((option, range)) = records.lifetime.as_ref().map(Lifetime::parts) else {
        return Vec::new();
    };
    let fixed = range.start() == range.end();
    vec![option.into(), if fixed { range.end().to_string().into() } else { vec![ANY_LIFETIME] }]
}
