//! Which operations to run, on which keys, and how hard to push.
//!
//! A key is a number here. Each store spells it in its own way.

mod generator;
mod preset;

use std::ops::{Range, RangeInclusive};
use std::sync::atomic::AtomicU64;
use std::time::Duration;

pub use generator::{Generator, scale, scramble, shuffle};
pub use preset::Preset;

use crate::race::share;

/// The keys in a range request, unless the workload varies it.
pub const RANGE_LENGTH: u8 = 100;
/// The `SET`s in an [`Op::Transaction`].
pub const TRANSACTION_LENGTH: usize = 100;
/// The keys in an [`Op::MultiGet`].
pub const MGET_LENGTH: usize = 10;
/// The seconds that an expiring key is given, unless the workload varies it.
pub const LIFETIME: u64 = 3600;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    Add,
    Remove,
    Contains,
    Range,
    Get,
    Set,
    /// Adds a new key above all others.
    Insert,
    /// Removes the lowest key.
    Pop,
    ReadModifyWrite,
    Transaction,
    /// Gives a key a new [`LIFETIME`].
    Expire,
    /// A transaction of one `GET`.
    TransactionGet,
    /// A transaction that finds the same key as the first with a prefix.
    TransactionPrefix,
    Incr,
    /// Reads a key and gives it a new [`LIFETIME`].
    GetEx,
    MultiGet,
    /// Takes a lock that is named after the key, and releases it.
    Lock,
    /// Takes the key as a lock.
    Acquire,
    /// Releases a lock with a script that checks who holds it.
    Release,
    /// Counts a request with a script that gives a new counter its [`LIFETIME`].
    RateLimit,
    /// Counts a request with a script that makes four calls on keys that it does not declare.
    UndeclaredScript,
    /// An `MSET` of two keys.
    MultiSet,
    /// A transaction that increments a counter and gives it a new [`LIFETIME`].
    TransactionIncr,
}

impl Op {
    pub const ALL: [Op; 23] = {
        use Op::*;
        [
            Add,
            Remove,
            Contains,
            Range,
            Get,
            Set,
            Insert,
            Pop,
            ReadModifyWrite,
            Transaction,
            Expire,
            TransactionGet,
            TransactionPrefix,
            Incr,
            GetEx,
            MultiGet,
            Lock,
            Acquire,
            Release,
            RateLimit,
            UndeclaredScript,
            MultiSet,
            TransactionIncr,
        ]
    };

    pub fn label(self) -> &'static str {
        match self {
            Op::Add => "add",
            Op::Remove => "remove",
            Op::Contains => "contains",
            Op::Range => "range",
            Op::Get => "get",
            Op::Set => "set",
            Op::Insert => "insert",
            Op::Pop => "pop",
            Op::ReadModifyWrite => "read-modify-write",
            Op::Transaction => "transaction",
            Op::Expire => "expire",
            Op::TransactionGet => "transaction of a get",
            Op::TransactionPrefix => "transaction of a prefix with limit 1",
            Op::Incr => "incr",
            Op::GetEx => "getex",
            Op::MultiGet => "mget",
            Op::Lock => "lock",
            Op::Acquire => "acquire",
            Op::Release => "release",
            Op::RateLimit => "rate limit",
            Op::UndeclaredScript => "script on undeclared keys",
            Op::MultiSet => "mset",
            Op::TransactionIncr => "transaction of incr and expire",
        }
    }

    /// Whether every string in its reply is a value.
    #[inline]
    pub fn reads_values(self) -> bool {
        matches!(self, Op::Get | Op::GetEx | Op::MultiGet)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request {
    pub op: Op,
    pub key: u64,
    /// How many keys an [`Op::Range`] asks for; 0 for the others.
    pub length: u8,
    /// Random bits that choose the size of the value and its lifetime, where those vary.
    pub draw: u32,
}

/// Operations and their weights.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mix(pub Vec<(Op, u32)>);

impl Mix {
    pub fn only(op: Op) -> Mix {
        Mix(vec![(op, 100)])
    }

    pub fn thirds() -> Mix {
        Mix(vec![(Op::Add, 1), (Op::Remove, 1), (Op::Contains, 1)])
    }

    pub fn half_gets_half_sets() -> Mix {
        Mix(vec![(Op::Get, 1), (Op::Set, 1)])
    }

    /// Reads `add/remove/contains` or `add/remove/contains/range`, in percent.
    pub fn parse(text: &str) -> Result<Mix, String> {
        let shares = text.split('/').map(|share| share.trim().parse::<u16>().map(u32::from));
        let shares = shares.collect::<Result<Vec<_>, _>>().ok();
        let shares = shares.filter(|shares| matches!(shares.len(), 3 | 4)).ok_or(
            "expected whole percentages for add/remove/contains, and perhaps /range, as in 33/33/34",
        )?;
        match shares.iter().sum() {
            100u32 => Ok(Mix(Op::ALL.into_iter().zip(shares).collect())),
            sum => Err(format!("the shares add up to {sum}, not 100")),
        }
    }

    /// Reads `SETS:GETS`, which is memtier_benchmark's order.
    pub fn parse_ratio(text: &str) -> Result<Mix, &'static str> {
        let weight = |text: &str| text.parse::<u16>().ok().map(u32::from);
        match text.split_once(':').and_then(|(sets, gets)| weight(sets).zip(weight(gets))) {
            Some((0, 0)) => Err("there would be neither sets nor gets"),
            Some((sets, gets)) => Ok(Mix(vec![(Op::Get, gets), (Op::Set, sets)])),
            None => Err("expected SETS:GETS, two whole numbers up to 65535, as in 1:10"),
        }
    }

    /// Each operation's share, to two decimal places.
    pub fn percentages(&self) -> impl Iterator<Item = (Op, f64)> {
        let total: f64 = self.0.iter().map(|&(_, weight)| f64::from(weight)).sum();
        self.0
            .iter()
            .map(move |&(op, weight)| (op, (1e4 * f64::from(weight) / total).round() / 100.0))
    }

    pub fn has(&self, wanted: Op) -> bool {
        self.0.iter().any(|&(op, weight)| op == wanted && weight > 0)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Distribution {
    Uniform,
    /// A few keys, scattered over the space, get most of the requests.
    Zipf,
    /// Zipf by age: the newest keys are the most wanted.
    Latest,
    /// Upwards from 0, shared among the clients, and then round again.
    Sequential,
    /// These places in one fixed shuffle of the key space, each once, in an order set by the seed.
    EachOnce(Range<u64>),
}

impl Distribution {
    pub fn label(&self) -> &'static str {
        match self {
            Distribution::Uniform => "uniform",
            Distribution::Zipf => "zipf",
            Distribution::Latest => "latest",
            Distribution::Sequential => "sequential",
            Distribution::EachOnce(_) => "each once",
        }
    }
}

pub struct Workload {
    /// One mix for each client, repeated if there are more clients.
    pub mixes: Vec<Mix>,
    /// Keys are drawn from below this number. Inserted keys start at it.
    pub keys: u64,
    pub distribution: Distribution,
    pub range_lengths: RangeInclusive<u8>,
    /// How many keys the sequential distributions have handed out.
    position: AtomicU64,
    /// The key for the next [`Op::Insert`].
    next_new: AtomicU64,
}

impl Workload {
    pub fn new(mix: Mix, keys: u64, distribution: Distribution) -> Workload {
        Workload {
            mixes: vec![mix],
            keys,
            distribution,
            range_lengths: RANGE_LENGTH..=RANGE_LENGTH,
            position: AtomicU64::new(0),
            next_new: AtomicU64::new(keys),
        }
    }
}

/// How a workload is driven. It ends at `ops` or after `duration`, whichever comes first.
#[derive(Clone, Copy, Debug)]
pub struct Plan {
    /// Connections, or threads when in process.
    pub clients: usize,
    /// The most requests that a connection has in flight.
    pub pipeline: usize,
    /// The threads that share the connections.
    pub threads: usize,
    pub ops: Option<u64>,
    pub duration: Option<Duration>,
    /// Requests a second over all connections, which makes the loop open.
    pub rate: Option<f64>,
    pub seed: u64,
    /// In a closed loop on Redis: a batch is not done until a replica has synced it too.
    pub waits_for_replica: bool,
}

impl Plan {
    /// A closed loop with no end set.
    pub fn new(clients: usize, pipeline: usize) -> Plan {
        Plan {
            clients,
            pipeline,
            threads: 1,
            ops: None,
            duration: None,
            rate: None,
            seed: 0,
            waits_for_replica: false,
        }
    }

    /// How many operations one client may run.
    pub fn quota(&self, client: usize) -> u64 {
        self.ops.map_or(u64::MAX, |ops| share(ops, client, self.clients))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mix_is_three_or_four_shares_of_100() {
        let shares = vec![(Op::Add, 10), (Op::Remove, 20), (Op::Contains, 30), (Op::Range, 40)];
        assert_eq!(Mix::parse("10/20/30/40"), Ok(Mix(shares)));
        assert_eq!(Mix::parse("33/33/33").unwrap_err(), "the shares add up to 99, not 100");
        for text in ["", "50/50", "20/20/20/20/20", "-1/51/50", "a/b/c", "4294967295/101/0"] {
            assert!(Mix::parse(text).is_err(), "{text}");
        }
    }
}
