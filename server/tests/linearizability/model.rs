//! The calls that clients make, and what a server that does one thing at a time replies to them.

use std::collections::BTreeMap;

use porcupine_rs::{Model, Operation};
use skipkv_testkit::Reply;

/// Two pairs, with keys between them that never change, so that a range takes a while.
pub const KEYS: [i64; 4] = [0, 1, 1000, 1001];
pub const FILLERS: i64 = 150;
const OFFSET: usize = 1100;
/// A Unix time in milliseconds that no run reaches.
pub const FAR: i64 = 9_000_000_000_000;

#[derive(Clone, Debug, PartialEq)]
pub enum Call {
    Select(usize),
    Get(i64),
    Set(i64, i64),
    SetExpired(i64),
    Del(i64),
    Append(i64, i64),
    /// Far enough out that the value is then changed in place.
    SetRange(i64, i64),
    Expire(i64, i64),
    Persist(i64),
    ExpiryTime(i64),
    GetAll,
    SetTwo(i64, i64, i64),
    Rename(i64, i64),
    /// To the other database.
    Move(i64, usize),
    Range,
    Count,
    Size,
    PopPair(i64),
    DelPair(i64),
    FlushDb,
    FlushAll,
    /// Finds nothing, and is too slow for a worker, which has to undo the transaction so far.
    SlowKeys,
    Transaction(Vec<Call>),
    /// A script that declares these keys, whichever it touches.
    Script(Vec<i64>, Vec<Call>),
    /// A script that ends in a reply too deep to send, and so is undone.
    Stopped(Vec<Call>),
}

/// Runs each of its arguments as a command, with a pause between them that lets others in.
const SCRIPT: &str = "local replies = {} \
    for at = 2, #ARGV do \
        local words = {} \
        for word in ARGV[at]:gmatch('%S+') do words[#words + 1] = word end \
        replies[at - 1] = redis.pcall(unpack(words)) \
        for _ = 1, 40 do end \
    end \
    if ARGV[1] == 'stop' then replies[1] = replies end \
    return replies";

/// Each key's value and expiry time.
type Database = BTreeMap<i64, (Vec<u8>, Option<i64>)>;

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Data {
    databases: [Database; 2],
}

impl Data {
    pub fn values(&self) -> impl Iterator<Item = &[u8]> {
        self.databases.iter().flat_map(Database::values).map(|(value, _)| &value[..])
    }
}

impl Call {
    pub fn lines(&self) -> Vec<String> {
        let eval = |keys: &[i64], end: &str, calls: &[Call]| {
            let declared: String = keys.iter().map(|key| format!(" {key}")).collect();
            let lines = calls.iter().flat_map(Call::lines).map(|line| format!(" {line:?}"));
            format!("eval {SCRIPT:?} {}{declared} {end}{}", keys.len(), String::from_iter(lines))
        };
        vec![match self {
            Call::Select(db) => format!("select {db}"),
            Call::Get(key) => format!("get {key}"),
            Call::Set(key, value) => format!("set {key} {value} get"),
            Call::SetExpired(key) => format!("set {key} gone pxat 1"),
            Call::Del(key) => format!("del {key}"),
            Call::Append(key, text) => format!("append {key} {text}"),
            Call::SetRange(key, text) => format!("setrange {key} {OFFSET} {text:06}"),
            Call::Expire(key, time) => format!("pexpireat {key} {time}"),
            Call::Persist(key) => format!("persist {key}"),
            Call::ExpiryTime(key) => format!("pexpiretime {key}"),
            Call::GetAll => "mget 0 1 1000 1001".into(),
            Call::SetTwo(key, other, value) => format!("mset {key} {value} {other} {value}"),
            Call::Rename(from, to) => format!("rename {from} {to}"),
            Call::Move(key, db) => format!("move {key} {db}"),
            Call::Range => "range - + withvalues".into(),
            Call::Count => "count - +".into(),
            Call::Size => "dbsize".into(),
            Call::PopPair(low) => format!("pop {low} {}", low + 1),
            Call::DelPair(low) => format!("delrange {low} {}", low + 1),
            Call::FlushDb => "flushdb".into(),
            Call::FlushAll => "flushall".into(),
            Call::SlowKeys => format!("keys {}", "?".repeat(20)),
            Call::Script(keys, calls) => eval(keys, "return", calls),
            Call::Stopped(calls) => eval(&[], "stop", calls),
            Call::Transaction(calls) => {
                let queued = calls.iter().flat_map(Call::lines).collect();
                return [vec!["multi".into()], queued, vec!["exec".into()]].concat();
            }
        }]
    }

    /// The reply of a server that does one thing at a time, without the fillers.
    pub fn apply(&self, db: &mut usize, data: &mut Data) -> Reply {
        let text = |number: i64| number.to_string().into_bytes();
        let value_of =
            |found: Option<&(Vec<u8>, _)>| found.map_or(Reply::Nil, |f| Reply::Bulk(f.0.clone()));
        let (number, keys) =
            (|count: usize| Reply::Integer(count as i64), &mut data.databases[*db]);
        match *self {
            Call::Select(other) => *db = other,
            Call::Get(key) => return value_of(keys.get(&key)),
            Call::Set(key, value) => {
                return value_of(keys.insert(key, (text(value), None)).as_ref());
            }
            Call::SetExpired(key) => drop(keys.remove(&key)),
            Call::Del(key) => return number(keys.remove(&key).iter().len()),
            Call::Append(key, more) => {
                let (value, _) = keys.entry(key).or_default();
                value.extend(text(more));
                return number(value.len());
            }
            Call::SetRange(key, patch) => {
                let (value, _) = keys.entry(key).or_default();
                value.resize(value.len().max(OFFSET + 6), 0);
                value.splice(OFFSET..OFFSET + 6, format!("{patch:06}").bytes());
                return number(value.len());
            }
            Call::Expire(key, time) => {
                return number(keys.get_mut(&key).map(|found| found.1 = Some(time)).iter().len());
            }
            Call::Persist(key) => {
                return number(keys.get_mut(&key).and_then(|found| found.1.take()).iter().len());
            }
            Call::ExpiryTime(key) => {
                return Reply::Integer(keys.get(&key).map_or(-2, |found| found.1.unwrap_or(-1)));
            }
            Call::GetAll => return Reply::Array(KEYS.map(|key| value_of(keys.get(&key))).into()),
            Call::SetTwo(key, other, value) => {
                keys.extend([key, other].map(|k| (k, (text(value), None))))
            }
            Call::Rename(from, to) => match keys.remove(&from) {
                Some(found) => drop(keys.insert(to, found)),
                None => return Reply::Error("ERR no such key".into()),
            },
            Call::Move(key, to) => {
                if data.databases[to].contains_key(&key) {
                    return number(0);
                }
                let found = data.databases[*db].remove(&key);
                return number(
                    found.map(|found| data.databases[to].insert(key, found)).iter().len(),
                );
            }
            Call::Range => {
                let pairs = keys.iter().map(|(key, found)| [text(*key), found.0.clone()]);
                return Reply::Array(pairs.flatten().map(Reply::Bulk).collect());
            }
            Call::Count | Call::Size => return number(keys.len()),
            Call::PopPair(low) => {
                let popped = (low..=low + 1).find(|key| keys.remove(key).is_some());
                return Reply::Array(popped.into_iter().map(text).map(Reply::Bulk).collect());
            }
            Call::DelPair(low) => {
                return number(keys.extract_if(low..=low + 1, |_, _| true).count());
            }
            Call::FlushDb => keys.clear(),
            Call::FlushAll => *data = Data::default(),
            Call::SlowKeys => return Reply::Array(Vec::new()),
            Call::Script(_, ref calls) => {
                let mut own_db = *db;
                return Reply::Array(calls.iter().map(|c| c.apply(&mut own_db, data)).collect());
            }
            Call::Stopped(_) => return Reply::Error("undone".into()),
            Call::Transaction(ref calls) => {
                return Reply::Array(calls.iter().map(|call| call.apply(db, data)).collect());
            }
        }
        Reply::Status("OK".into())
    }

    pub fn without_fillers(&self, reply: Reply) -> Reply {
        match (self, reply) {
            (Call::Count | Call::Size, Reply::Integer(count)) => Reply::Integer(count % FILLERS),
            (Call::Range, Reply::Array(mut items)) => {
                if let Some(value) = items.iter().position(|item| *item == Reply::Bulk(Vec::new()))
                {
                    items.drain(value - 1..value - 1 + 2 * FILLERS as usize);
                }
                Reply::Array(items)
            }
            (Call::Stopped(_), Reply::Error(text)) if text.ends_with("undone") => {
                Reply::Error("undone".into())
            }
            (Call::Transaction(calls) | Call::Script(_, calls), Reply::Array(items)) => {
                Reply::Array(
                    calls.iter().zip(items).map(|(c, item)| c.without_fillers(item)).collect(),
                )
            }
            (_, reply) => reply,
        }
    }
}

#[derive(Clone, Debug)]
pub struct Sequential;

impl Model for Sequential {
    type State = Data;
    /// The database that was selected, a call, and its reply.
    type Op = (usize, Call, Reply);
    type Metadata = ();

    fn init() -> Data {
        Data::default()
    }

    fn step(data: &Data, (db, call, reply): &Self::Op) -> (bool, Data) {
        let (mut data, mut db) = (data.clone(), *db);
        (call.apply(&mut db, &mut data) == *reply, data)
    }
}

pub fn operation(
    op: (usize, Call, Reply),
    call_time: i64,
    return_time: i64,
) -> Operation<Sequential> {
    Operation { client_id: None, call_time, return_time, op, metadata: None }
}
