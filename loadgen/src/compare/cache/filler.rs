//! Writes keys that a cache has never seen, and checks that each is either held or evicted.

use anyhow::{Result, ensure};

use crate::compare::contender::{CLIENTS, Contender, Turn};
use crate::compare::data::{Data, DataKind};
use crate::outcome::Outcome;
use crate::race::unwatched;
use crate::store::{Records, Remote, Store};
use crate::workload::{Distribution, Mix, Op, Plan, Workload};

/// The bytes of a key, plus about the least overhead that a server has for each key.
const KEY_BYTES: u64 = 70;
/// Large values go fewer at a time, or the requests alone would fill the cache.
const BATCH_BYTES: usize = 16 << 10;

pub struct Filler {
    pub server: Contender,
    /// The key numbers go on rising from one run to the next, so that no key is written twice.
    new_keys: Workload,
    written: u64,
}

/// How many values of this size fill a cache about twice.
pub fn twice_over(limit: u64, size: usize) -> u64 {
    2 * limit / (size as u64 + KEY_BYTES)
}

/// A run of this many requests for values of this size.
pub fn plan(count: u64, size: usize) -> Plan {
    Plan { ops: Some(count), ..Plan::new(CLIENTS, (BATCH_BYTES / size).clamp(1, 64)) }
}

impl Filler {
    pub fn new(server: Contender) -> Filler {
        let new_keys =
            Workload::new(Mix::only(Op::Set), Records::MAX_KEYS, Distribution::Sequential);
        Filler { server, new_keys, written: 0 }
    }

    /// Writes values of this size, and gives the server no rest afterwards.
    pub fn write(&mut self, count: u64, size: usize) -> Result<()> {
        let outcome = self.store(size).drive(&self.new_keys, &plan(count, size), &mut unwatched)?;
        self.count(&outcome);
        Ok(())
    }

    /// A checked turn with the values of the server's own data set.
    pub fn run(&mut self, plan: &Plan) -> Result<Turn> {
        let turn = self.server.timed(|store| store.drive(&self.new_keys, plan, &mut unwatched))?;
        self.count(&turn.0);
        self.check()?;
        Ok(turn)
    }

    fn count(&mut self, outcome: &Outcome) {
        self.written += outcome.tally(Op::Set).hits;
    }

    fn store(&self, size: usize) -> Remote {
        let Remote { endpoint, dialect, .. } = &self.server.store;
        let records = Data { kind: DataKind::Cached(size), keys: 0 }.records();
        Remote { endpoint: endpoint.clone(), dialect: *dialect, records }
    }

    /// Returns how many keys the server holds.
    pub fn check(&self) -> Result<u64> {
        self.server.settle()?;
        // These very commands can make Redis evict, so the count lies between two readings.
        let mut connection = self.server.connect()?;
        let earlier = connection.statistic("evicted_keys")?;
        let held = connection.number(&["DBSIZE"])?;
        let (later, written) = (connection.statistic("evicted_keys")?, self.written);
        ensure!(
            later > 0
                && written.checked_sub(held).is_some_and(|gone| (earlier..=later).contains(&gone)),
            "check failed: of {written} keys written, {held} are held and {later} were evicted"
        );
        Ok(held)
    }
}
