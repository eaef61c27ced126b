//! Tests on a simulated disk. Those with real processes and folders are in `tests/persistence`.

mod costs;
mod damage;
mod deaths;
mod failed_syncs;
mod faults;
mod feed;
mod full;
mod large;
#[path = "../../../tests/persistence/ledger.rs"]
mod ledger;
mod messages;
mod power;
mod raft;
mod raft_history;
mod records;
mod simulated;
mod upgrade;
mod waiting;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use clap::Parser;
use skipkv_collections::BACKENDS;
use skipkv_engine::disk::replay::Contents;
use skipkv_engine::disk::snapshot::Policy;
use skipkv_engine::disk::{Error, Store, check, record};
use skipkv_engine::{
    Budget, Cut, Db, Effect, KeyOrder, Keyspace, Op, Selection, Settings, unix_millis,
};

use self::ledger::Texts;
use self::simulated::{Image, Simulated, Step};
use super::{Connection, Reply, eventually};
use crate::config::Config;
use crate::server::Loaded;
use crate::{Server, StartError};

/// No snapshot is taken unasked.
const ONLY_WHEN_ASKED: Policy = Policy { slack: 1 << 40, retry_delay: Duration::from_secs(3600) };

/// Each key's value and expiry time.
type Data = BTreeMap<(Db, Vec<u8>), (Vec<u8>, Option<u64>)>;

/// What a payload does, worked out without a keyspace.
fn apply(data: &mut Data, payload: &[u8]) {
    for Effect { db, op } in record::effects(payload) {
        let key = (db, op.key().unwrap_or_default().to_vec());
        match op {
            Op::Set { value, expires, .. } => {
                drop(data.insert(key, (value.to_bytes().into(), expires)))
            }
            Op::Patch { offset, bytes, .. } => {
                let (value, _) = data.get_mut(&key).expect("a patch is for a key that is there");
                value.append(&mut vec![0; (offset + bytes.len()).saturating_sub(value.len())]);
                value[offset..][..bytes.len()].copy_from_slice(bytes);
            }
            Op::Expire { expires, .. } => data.get_mut(&key).expect("the key is there").1 = expires,
            Op::Remove { .. } => drop(data.remove(&key)),
            Op::RemoveRange(selection) => {
                data.retain(|at, _| at.0 != db || !selects(selection, &at.1))
            }
            Op::Flush => data.retain(|at, _| at.0 != db),
        }
    }
}

/// The tests' ranges are of integers alone, or of text alone.
fn selects(selection: Selection, key: &[u8]) -> bool {
    let rank = |key: &[u8]| skipkv_protocol::parse_integer(key).ok_or(key.to_vec());
    let is_after = |cut| match cut {
        Cut::Lowest => true,
        Cut::Before(bound) => rank(key) >= rank(bound),
        Cut::After(bound) => rank(key) > rank(bound),
        Cut::Highest => false,
    };
    match selection {
        Selection::Prefix(prefix) => key.starts_with(prefix),
        Selection::Between(_, from, to) => is_after(from) && !is_after(to),
    }
}

/// The data that a directory holds.
fn read(image: &Image) -> Result<Data, Error> {
    let (disk, mut data) = (Simulated::holding(image), Data::new());
    check::replay(&disk, &Contents::list(&disk)?, &mut Vec::new(), |payload| {
        apply(&mut data, payload);
        Ok(())
    })?;
    Ok(data)
}

/// What a server would show of the data.
fn texts(mut data: Data) -> Texts {
    data.retain(|_, (_, expires)| expires.is_none_or(|time| time > unix_millis()));
    let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
    let pairs = data.iter().map(|((db, key), (value, expires))| {
        let expiry = expires.map(|time| format!("@{time}")).unwrap_or_default();
        (ledger::name(usize::from(*db), &text(key)), text(value) + &expiry)
    });
    pairs.collect()
}

/// The data that salvage gets out of a directory.
fn salvaged(image: &Image) -> Data {
    let (source, target) = (Simulated::holding(image), Simulated::default());
    check::salvage(&source, &Contents::list(&source).unwrap(), &target).unwrap();
    assert_eq!(&source.image(), image);
    read(&target.image()).unwrap()
}

/// A keyspace with no server, for the tests that open a directory many times.
fn bare_keyspace(databases: usize) -> Arc<Keyspace> {
    Arc::new(Keyspace::new(Settings {
        backend: &BACKENDS[0],
        order: Some(KeyOrder::Numeric),
        databases,
        workers: 1,
        threshold: 1,
        budget: Budget::UNLIMITED,
        history_bytes: 1 << 20,
        history_age: Duration::MAX,
    }))
}

fn serve(disk: &Simulated, fsync: &str, policy: Policy) -> Result<Server, StartError> {
    serve_skewed(disk, fsync, policy, 0)
}

/// With a clock that is wrong by `skew` milliseconds.
fn serve_skewed(
    disk: &Simulated,
    fsync: &str,
    policy: Policy,
    skew: i64,
) -> Result<Server, StartError> {
    let flags = ["", "--port", "0", "--threads", "2", "--data-dir", "simulated", "--fsync", fsync];
    Loaded::open(Config::parse_from(flags), |_, fsync, keyspace| {
        keyspace.skew_clock(skew);
        Store::open_on(Arc::new(disk.clone()), fsync, policy, keyspace)
    })?
    .serve(|| ())
}

/// Holds up one kind of step until it is dropped, and counts those steps for good.
struct Stall {
    steps: Arc<AtomicUsize>,
    _held: Arc<()>,
}

impl Stall {
    fn at(disk: &Simulated, stalled: Step) -> Stall {
        let stall = Stall { steps: Arc::default(), _held: Arc::default() };
        let (steps, held) = (stall.steps.clone(), Arc::downgrade(&stall._held));
        disk.before_each_step(move |_, step| {
            if step == stalled {
                steps.fetch_add(1, SeqCst);
                eventually(|| held.strong_count() == 0);
            }
            Ok(())
        });
        stall
    }

    fn await_step(&self) {
        eventually(|| self.steps.load(SeqCst) > 0);
    }
}
