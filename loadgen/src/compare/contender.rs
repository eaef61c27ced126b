//! One server under measurement: its keys, its CPU time and its memory.

use std::iter;
use std::ops::Range;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use super::data::{Data, DataKind};
use super::setup::{Setup, Side};
use crate::child::Server;
use crate::outcome::Outcome;
use crate::race::unwatched;
use crate::store::{Connection, Remote, Store, check_count};
use crate::workload::{Mix, Op, Plan, Workload};
use crate::{host, interrupt};

pub const CLIENTS: usize = 12;

/// A server is at rest once it uses under this share of a core for [`REST`].
const IDLE_SHARE: f64 = 0.05;
/// Idle workers wake now and then to tidy up, so each may add this share.
const IDLE_SHARE_PER_THREAD: f64 = 0.001;
const REST: Duration = Duration::from_millis(60);
pub const PATIENCE: Duration = Duration::from_secs(300);

/// What the load saw, and the CPU seconds that it cost the server.
pub type Turn = (Outcome, f64);

pub struct Contender {
    pub side: Side,
    pub store: Remote,
    pub data: Data,
    /// How many keys the server must hold, going by its replies so far.
    pub keys: u64,
    resident_at_start: u64,
    server: Server,
    /// Holds the data directory, so it is dropped after the server.
    setup: Setup,
}

impl Contender {
    pub fn new(
        side: Side,
        server: Server,
        store: Remote,
        data: Data,
        setup: Setup,
    ) -> Result<Self> {
        let resident_at_start = host::resident_bytes(server.child.pid())?;
        Ok(Contender { side, store, data, keys: 0, resident_at_start, server, setup })
    }

    pub fn pid(&self) -> u32 {
        self.server.child.pid()
    }

    pub fn connect(&self) -> Result<Connection> {
        self.store.endpoint.connect()
    }

    /// Adds the whole data set, in scattered order.
    pub fn load(&mut self) -> Result<()> {
        match self.data.kind {
            DataKind::Counters => self.load_with(Op::Incr).map(drop),
            _ => self.sweep(Op::Add, 0..self.data.keys),
        }
    }

    /// Loads an empty server with an operation whose reply does not say that it added a key.
    pub fn load_with(&mut self, op: Op) -> Result<Turn> {
        let (keys, plan) = (self.data.keys, Plan::new(CLIENTS, 64));
        let turn = self.timed(|store| store.sweep(op, keys, 0..keys, &plan, &mut unwatched))?;
        self.keys = keys;
        self.recount(&turn.0)?;
        Ok(turn)
    }

    /// Adds or removes the keys at these places in the scattered order.
    pub fn sweep(&mut self, op: Op, places: Range<u64>) -> Result<()> {
        let plan = Plan::new(CLIENTS, 64);
        let outcome = self.store.sweep(op, self.data.space(), places, &plan, &mut unwatched)?;
        self.settle()?;
        self.recount(&outcome)
    }

    /// Runs a turn on the data set, and checks it.
    pub fn run(&mut self, mix: &Mix, plan: &Plan) -> Result<Turn> {
        self.run_workload(&self.data.workload(mix), plan)
    }

    pub fn run_workload(&mut self, workload: &Workload, plan: &Plan) -> Result<Turn> {
        let (outcome, cpu_seconds) =
            self.timed(|store| store.drive(workload, plan, &mut unwatched))?;
        let may_miss = [Op::Add, Op::Remove, Op::Contains, Op::Range];
        for op in Op::ALL.into_iter().filter(|op| !may_miss.contains(op)) {
            let (tally, label) = (outcome.tally(op), op.label());
            ensure!(tally.hits == tally.count, "check failed: {label} missed a key that is there");
        }
        self.recount(&outcome)?;
        Ok((outcome, cpu_seconds))
    }

    /// Counts the CPU time of `load`, with any work that the server puts off until afterwards.
    pub fn timed<T>(&self, load: impl FnOnce(&Remote) -> Result<T>) -> Result<(T, f64)> {
        let before = host::cpu_seconds(self.pid())?;
        let outcome = load(&self.store)?;
        self.settle()?;
        Ok((outcome, host::cpu_seconds(self.pid())? - before))
    }

    fn recount(&mut self, outcome: &Outcome) -> Result<()> {
        self.keys = check_count(self.store.count_keys()?, self.keys, outcome)?;
        Ok(())
    }

    /// [`run`](Self::run) for an operation that increments, with a check that none was lost.
    pub fn run_increments(&mut self, op: Op, plan: &Plan) -> Result<Turn> {
        let before = self.sum_counters()?;
        let turn = self.run(&Mix::only(op), plan)?;
        let (count, after) = (turn.0.operations(), self.sum_counters()?);
        ensure!(
            before.checked_add(count) == Some(after),
            "check failed: {count} increments took the counters' sum from {before} to {after}"
        );
        Ok(turn)
    }

    fn sum_counters(&self) -> Result<u64> {
        let mut sum = 0u64;
        self.visit_counters(|count| sum = sum.saturating_add(count))?;
        Ok(sum)
    }

    /// Reads those counters of the data set that exist.
    pub fn visit_counters(&self, mut visit: impl FnMut(u64)) -> Result<()> {
        const BATCH: u64 = 1000;
        let (mut connection, end) = (self.connect()?, self.data.keys);
        for first in (0..end).step_by(BATCH as usize) {
            interrupt::check()?;
            let keys = (first..end.min(first + BATCH)).map(|key| self.store.records.key(key));
            for value in
                connection.call(&iter::once(b"MGET".into()).chain(keys).collect::<Vec<_>>())?
            {
                let count = String::from_utf8_lossy(&value).parse();
                visit(count.context("check failed: a counter holds no count")?);
            }
        }
        Ok(())
    }

    /// Reads all the keys back, which is too slow to do after every turn.
    pub fn check_order(&self) -> Result<()> {
        self.store.check(self.keys, &Outcome::default()).map(drop)
    }

    /// Waits until the server has finished what it does in the background.
    pub fn settle(&self) -> Result<()> {
        wait_until_idle(self.pid(), self.setup.threads.count, || {
            Ok(self.setup.log.is_some() && is_saving(&mut self.connect()?)?)
        })
    }

    /// The resident bytes that it has gained since it started.
    pub fn growth(&self) -> Result<f64> {
        Ok(host::resident_bytes(self.pid())? as f64 - self.resident_at_start as f64)
    }

    /// Shuts the server down cleanly, and returns the setup that starts it again.
    pub fn stop(self) -> Result<Setup> {
        self.server.child.terminate()?;
        Ok(self.setup)
    }
}

/// Waits until a server uses next to no CPU time, and is not busy in some other way.
pub fn wait_until_idle(pid: u32, threads: usize, is_busy: impl Fn() -> Result<bool>) -> Result<()> {
    let idle_share = IDLE_SHARE + IDLE_SHARE_PER_THREAD * threads as f64;
    let started = Instant::now();
    loop {
        interrupt::check()?;
        let before = host::cpu_seconds(pid)?;
        sleep(REST);
        let used = host::cpu_seconds(pid)? - before;
        if used < idle_share * REST.as_secs_f64() && !is_busy()? {
            return Ok(());
        }
        ensure!(started.elapsed() < PATIENCE, "the server is still busy after {PATIENCE:?}");
    }
}

/// Whether a snapshot is being written. Redis does that in a fork, and skipkv may wait on the disk,
/// so the server's CPU clock does not show it.
pub fn is_saving(connection: &mut Connection) -> Result<bool> {
    let info = connection.info()?;
    let flags = ["rdb_bgsave_in_progress", "aof_rewrite_in_progress", "aof_rewrite_scheduled"];
    ensure!(info.contains_key(flags[0]), "INFO has no {}", flags[0]);
    Ok(flags.iter().any(|&flag| info.get(flag).is_some_and(|value| value != "0")))
}
