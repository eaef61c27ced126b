//! Records racing commands, those on many keys and on ranges too, and has porcupine-rs look for an
//! order that explains their replies.

mod common;

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicI64, Ordering::SeqCst};
use std::thread;

use common::{Connection, Reply, on_every_backend};
use porcupine_rs::{Model, Operation, check_operations};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

/// Two pairs, with keys between them that never change, so that a range takes a while.
const KEYS: [i64; 4] = [0, 1, 1000, 1001];
const FILLERS: i64 = 150;

#[derive(Clone, Debug)]
enum Call {
    Get(i64),
    Set(i64, i64),
    Del(i64),
    GetAll,
    SetTwo(i64, i64, i64),
    Rename(i64, i64),
    Range,
    Count,
    PopPair(i64),
    DelPair(i64),
    Transaction(Vec<Call>),
}

type Data = BTreeMap<i64, i64>;

impl Call {
    fn random(rng: &mut SmallRng, may_nest: bool) -> Call {
        let [key, other] = [(); 2].map(|()| KEYS[rng.random_range(0..KEYS.len())]);
        let value = rng.random_range(0..1_000_000);
        match rng.random_range(0..if may_nest { 15 } else { 12 }) {
            0 => Call::Get(key),
            1 | 2 => Call::Set(key, value),
            3 => Call::Del(key),
            4 => Call::GetAll,
            5 | 6 => Call::SetTwo(key, other, value),
            7 => Call::Rename(key, other),
            8 => Call::Range,
            9 => Call::Count,
            10 => Call::PopPair(key & !1),
            11 => Call::DelPair(key & !1),
            _ => Call::Transaction((0..3).map(|_| Call::random(rng, false)).collect()),
        }
    }

    fn lines(&self) -> Vec<String> {
        vec![match self {
            Call::Get(key) => format!("get {key}"),
            Call::Set(key, value) => format!("set {key} {value} get"),
            Call::Del(key) => format!("del {key}"),
            Call::GetAll => "mget 0 1 1000 1001".into(),
            Call::SetTwo(key, other, value) => format!("mset {key} {value} {other} {value}"),
            Call::Rename(from, to) => format!("rename {from} {to}"),
            Call::Range => "range - + withvalues".into(),
            Call::Count => "count - +".into(),
            Call::PopPair(low) => format!("pop {low} {}", low + 1),
            Call::DelPair(low) => format!("delrange {low} {}", low + 1),
            Call::Transaction(calls) => {
                let queued = calls.iter().flat_map(Call::lines).collect();
                return [vec!["multi".into()], queued, vec!["exec".into()]].concat();
            }
        }]
    }

    /// The reply of a server that does one thing at a time, without the fillers.
    fn apply(&self, data: &mut Data) -> Reply {
        let text = |number: i64| Reply::Bulk(number.to_string().into());
        let maybe = |value: Option<i64>| value.map_or(Reply::Nil, text);
        let ok = Reply::Status("OK".into());
        match *self {
            Call::Get(key) => maybe(data.get(&key).copied()),
            Call::Set(key, value) => maybe(data.insert(key, value)),
            Call::Del(key) => Reply::Integer(data.remove(&key).is_some().into()),
            Call::GetAll => Reply::Array(KEYS.map(|key| maybe(data.get(&key).copied())).into()),
            Call::SetTwo(key, other, value) => {
                data.extend([(key, value), (other, value)]);
                ok
            }
            Call::Rename(from, to) => {
                match data.remove(&from).map(|value| data.insert(to, value)) {
                    Some(_) => ok,
                    None => Reply::Error("ERR no such key".into()),
                }
            }
            Call::Range => {
                Reply::Array(data.iter().flat_map(|(k, v)| [text(*k), text(*v)]).collect())
            }
            Call::Count => Reply::Integer(data.len() as i64 + FILLERS),
            Call::PopPair(low) => {
                let popped = (low..=low + 1).find(|key| data.remove(key).is_some());
                Reply::Array(popped.into_iter().map(text).collect())
            }
            Call::DelPair(low) => {
                Reply::Integer(data.extract_if(low..=low + 1, |_, _| true).count() as i64)
            }
            Call::Transaction(ref calls) => {
                Reply::Array(calls.iter().map(|call| call.apply(data)).collect())
            }
        }
    }
}

fn without_fillers(reply: Reply) -> Reply {
    let Reply::Array(mut items) = reply else { return reply };
    if let Some(value) = items.iter().position(|item| *item == Reply::Bulk(Vec::new())) {
        items.drain(value - 1..value - 1 + 2 * FILLERS as usize);
    }
    Reply::Array(items.into_iter().map(without_fillers).collect())
}

#[derive(Clone, Debug)]
struct Sequential;

impl Model for Sequential {
    type State = Data;
    type Op = (Call, Reply);
    type Metadata = ();

    fn init() -> Data {
        Data::new()
    }

    fn step(data: &Data, (call, reply): &(Call, Reply)) -> (bool, Data) {
        let mut data = data.clone();
        (call.apply(&mut data) == *reply, data)
    }
}

fn operation(call: Call, reply: Reply, call_time: i64, return_time: i64) -> Operation<Sequential> {
    Operation { client_id: None, call_time, return_time, op: (call, reply), metadata: None }
}

#[test]
fn histories_are_linearizable() {
    on_every_backend(&["--threads", "4"], |server| {
        Connection::to(server.addr()).ask_all((2..2 + FILLERS).map(|key| format!("add {key}")));
        let clock = &AtomicI64::new(0);
        let record = |seed: u64| {
            let (mut client, mut rng) =
                (Connection::to(server.addr()), SmallRng::seed_from_u64(seed));
            let calls = (0..400).map(|_| {
                let call = Call::random(&mut rng, true);
                let called = clock.fetch_add(1, SeqCst);
                let reply = client.ask_all(call.lines()).pop().unwrap();
                operation(call, without_fillers(reply), called, clock.fetch_add(1, SeqCst))
            });
            calls.collect::<Vec<_>>()
        };
        let history = thread::scope(|scope| {
            [1, 2, 3, 4].map(|seed| scope.spawn(move || record(seed))).map(|c| c.join().unwrap())
        });
        assert!(check_operations(&history.concat()));
    });
}

#[test]
fn half_an_mset_is_rejected() {
    let values = [Reply::Bulk(b"7".into()), Reply::Nil, Reply::Nil, Reply::Nil];
    let history = [
        operation(Call::SetTwo(0, 1, 7), Reply::Status("OK".into()), 0, 3),
        operation(Call::GetAll, Reply::Array(values.into()), 1, 2),
    ];
    assert!(!check_operations(&history));
}
