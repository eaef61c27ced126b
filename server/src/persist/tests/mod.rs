//! Tests on a simulated disk. Those with real processes and folders are in `tests/persistence`.

#[allow(dead_code, reason = "shared with the tests of the whole program")]
#[path = "../../../tests/common/connection.rs"]
mod connection;
mod damage;
mod faults;
#[path = "../../../tests/persistence/ledger.rs"]
mod ledger;
mod power;
mod simulated;
mod waiting;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use clap::Parser;

use self::connection::{Connection, Reply};
use self::ledger::Texts;
use self::simulated::{Image, Simulated};
use super::replay::Contents;
use super::snapshot::Policy;
use super::{Error, Store, effects};
use crate::config::Config;
use crate::server::Signals;
use crate::{Server, StartError};

/// No snapshot is taken unasked.
const ONLY_WHEN_ASKED: Policy = Policy { slack: 1 << 40, retry_delay: Duration::from_secs(3600) };

/// Each key's value and deadline.
type Data = BTreeMap<Vec<u8>, (Vec<u8>, Option<u64>)>;

fn apply(data: &mut Data, payload: &[u8]) {
    for effect in effects::decode(payload) {
        match effect.value {
            Some(value) => data.insert(effect.key.into(), (value.into(), effect.deadline)),
            None => data.remove(effect.key),
        };
    }
}

/// The data that a folder holds.
fn read(image: &Image) -> Result<Data, Error> {
    let (disk, mut data) = (Simulated::holding(image), Data::new());
    Contents::list(&disk)?.replay(&disk, &mut Vec::new(), |payload| {
        apply(&mut data, payload);
        Ok(())
    })?;
    Ok(data)
}

fn texts(data: Data) -> Texts {
    let text = |bytes| String::from_utf8(bytes).unwrap();
    data.into_iter().map(|(key, (value, _))| (text(key), text(value))).collect()
}

/// The data that salvage gets out of a folder.
fn salvaged(image: &Image) -> Data {
    let (source, target) = (Simulated::holding(image), Simulated::default());
    super::check::salvage(&source, &Contents::list(&source).unwrap(), &target).unwrap();
    assert_eq!(&source.image(), image);
    read(&target.image()).unwrap()
}

fn serve(disk: &Simulated, fsync: &str, policy: Policy) -> Result<Server, StartError> {
    let flags = ["", "--port", "0", "--threads", "2", "--data-dir", "simulated", "--fsync", fsync];
    Server::launch_with(Config::parse_from(flags), Signals::LeaveAlone, |_, fsync, keyspace| {
        Store::open_on(Arc::new(disk.clone()), fsync, policy, keyspace)
    })
}

#[track_caller]
fn eventually(mut holds: impl FnMut() -> bool) {
    let started = Instant::now();
    while !holds() {
        assert!(started.elapsed() < Duration::from_secs(60), "it never came true");
        thread::sleep(Duration::from_millis(2));
    }
}
