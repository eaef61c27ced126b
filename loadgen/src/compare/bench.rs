//! Sets servers up: which cores, which flags, which keys.

use std::ffi::OsString;
use std::rc::Rc;

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;

use super::Args;
use super::contender::Contender;
use crate::child::Server;
use crate::host;
use crate::outcome::median;
use crate::output::grouped;
use crate::store::{Dialect, Endpoint, Records, Remote};
use crate::workload::{Distribution, LIFETIME, Mix, Plan, Workload};

pub const CLIENTS: usize = 12;
pub const TEXT_PREFIX: &str = "user:";
const TEXT_VALUE_SIZE: usize = 32;
const SESSION_PREFIX: &str = "s:";
const SESSION_VALUE_SIZE: usize = 100;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    Skipkv,
    Redis,
}

impl Side {
    pub const BOTH: [Side; 2] = [Side::Skipkv, Side::Redis];
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Data {
    /// This many keys out of twice as many integers, where equal adds and removes keep it.
    Integers(u64),
    /// This many text keys with values.
    Text(u64),
    /// This many UUID keys with values and lifetimes.
    Sessions(u64),
}

impl Data {
    pub const SMALL: Data = Data::Integers(500);

    pub fn keys(self) -> u64 {
        let (Data::Integers(keys) | Data::Text(keys) | Data::Sessions(keys)) = self;
        keys
    }

    /// How many different keys requests may name.
    pub fn space(self) -> u64 {
        match self {
            Data::Integers(keys) => 2 * keys,
            Data::Text(keys) | Data::Sessions(keys) => keys,
        }
    }

    pub fn workload(self, mix: &Mix) -> Workload {
        Workload::new(mix.clone(), self.space(), Distribution::Uniform)
    }

    pub fn describe(self) -> String {
        match self {
            Data::Integers(keys) => format!("{} of {} integers", grouped(keys), grouped(2 * keys)),
            Data::Text(keys) => format!("{} text keys", grouped(keys)),
            Data::Sessions(keys) => format!("{} session keys with EX {LIFETIME}", grouped(keys)),
        }
    }
}

/// How a server is started, beyond its defaults.
#[derive(Clone, Default)]
pub struct Setup {
    pub two_threads: bool,
    pub log: Option<Log>,
}

#[derive(Clone)]
pub struct Log {
    folder: Rc<TempDir>,
    fsync: &'static str,
}

impl Setup {
    /// A write log in a new temporary folder.
    pub fn logged(fsync: &'static str) -> Result<Setup> {
        let folder = tempfile::tempdir().context("cannot create a temporary folder")?;
        Ok(Setup { two_threads: false, log: Some(Log { folder: Rc::new(folder), fsync }) })
    }

    /// With a log if there is an fsync setting.
    pub fn with_fsync(fsync: Option<&'static str>) -> Result<Setup> {
        Ok(fsync.map(Setup::logged).transpose()?.unwrap_or_default())
    }
}

pub struct Bench<'a> {
    pub args: &'a Args,
    /// The servers take the first of these, and the load takes the last.
    cores: Vec<usize>,
    /// The last row's servers and what they hold, in case the next row wants the same.
    kept: Option<(Contents, [Contender; 2])>,
}

/// The data and the fsync setting.
type Contents = (Data, Option<&'static str>);

impl<'a> Bench<'a> {
    pub fn new(args: &'a Args) -> Result<Bench<'a>> {
        let cores = host::allowed_cores()?;
        ensure!(
            cores.len() >= 2,
            "the comparison needs a core for the server and one for the load"
        );
        host::pin_to(&cores[cores.len() - 1..])?;
        Ok(Bench { args, cores, kept: None })
    }

    pub fn integers(&self) -> Data {
        Data::Integers(self.args.keys)
    }

    pub fn text(&self) -> Data {
        Data::Text(self.args.keys)
    }

    pub fn sessions(&self) -> Data {
        Data::Sessions(self.args.keys)
    }

    /// One turn of a closed loop. Both servers get the same requests in the same round.
    pub fn turn(&self, pipeline: usize, round: u64) -> Plan {
        Plan { duration: Some(self.args.duration), seed: round, ..Plan::new(CLIENTS, pipeline) }
    }

    /// skipkv's backend, and the other server's name and version.
    pub fn identify(&self) -> Result<(String, &'static str, String)> {
        let [skipkv, redis] =
            Side::BOTH.map(|side| self.start(side, Data::SMALL, Setup::default()));
        let mut info = redis?.connect()?.info()?;
        // Valkey also gives a redis_version, that of the Redis it descends from.
        let (peer, version) = match info.remove("valkey_version") {
            Some(version) => ("Valkey", version),
            None => {
                ("Redis", info.remove("redis_version").context("Redis did not give its version")?)
            }
        };
        Ok((skipkv?.connect()?.backend()?, peer, version))
    }

    /// A server that is ready for `data`, and holds only what its log may have had.
    pub fn start(&self, side: Side, data: Data, setup: Setup) -> Result<Contender> {
        let cores = &self.cores[..if setup.two_threads { 2 } else { 1 }];
        let mut flags: Vec<OsString> = Vec::new();
        let server = match side {
            Side::Skipkv => {
                flags.extend(["--threads".into(), cores.len().to_string().into()]);
                if let Some(backend) = self.args.backend {
                    flags.extend(["--backend", backend.name].map(OsString::from));
                }
                if let Some(Log { folder, fsync }) = &setup.log {
                    flags.extend(["--fsync", fsync, "--data-dir"].map(OsString::from));
                    flags.push(folder.path().into());
                }
                Server::skipkv(self.args.server.as_deref(), cores, &flags)?
            }
            Side::Redis => {
                if let Some(Log { folder, fsync }) = &setup.log {
                    let log = ["--appendonly", "yes", "--appendfsync", fsync, "--dir"];
                    flags.extend(log.map(OsString::from));
                    flags.push(folder.path().into());
                }
                Server::redis(self.args.redis.as_deref(), cores, &flags)?
            }
        };
        let (records, for_redis) = match data {
            Data::Integers(_) => (Records::integers(0), Dialect::RedisSortedSet),
            Data::Text(_) => (Records::text(TEXT_PREFIX, TEXT_VALUE_SIZE), Dialect::RedisStrings),
            Data::Sessions(_) => {
                (Records::sessions(SESSION_PREFIX, SESSION_VALUE_SIZE), Dialect::RedisStrings)
            }
        };
        let dialect = if side == Side::Skipkv { Dialect::Skipkv } else { for_redis };
        let store = Remote { endpoint: Endpoint::plain(server.addr), dialect, records };
        Contender::new(side, server, store, data, setup)
    }

    /// A new server that holds `data`.
    pub fn loaded(&self, side: Side, data: Data, setup: Setup) -> Result<Contender> {
        let mut contender = self.start(side, data, setup)?;
        contender.load()?;
        Ok(contender)
    }

    /// Lends `work` a skipkv and a Redis that hold `data`, and keeps them for the next row.
    pub fn with_pair<T>(
        &mut self,
        contents @ (data, fsync): Contents,
        work: impl FnOnce(&Bench, &mut [Contender; 2]) -> Result<T>,
    ) -> Result<T> {
        let load = |bench: &Bench, side| bench.loaded(side, data, Setup::with_fsync(fsync)?);
        let mut pair = match self.kept.take().filter(|(kept, _)| *kept == contents) {
            Some((_, pair)) => pair,
            None => [load(self, Side::Skipkv)?, load(self, Side::Redis)?],
        };
        let result = work(self, &mut pair)?;
        self.kept = Some((contents, pair));
        Ok(result)
    }

    pub fn forget_servers(&mut self) {
        self.kept = None;
    }

    /// Has the rivals take turns, and returns for each figure its median for each of them.
    pub fn take_turns<R, const FIGURES: usize, const RIVALS: usize>(
        &self,
        rivals: &mut [R; RIVALS],
        mut turn: impl FnMut(&mut R, u64) -> Result<[f64; FIGURES]>,
    ) -> Result<[[f64; RIVALS]; FIGURES]> {
        let mut taken = [const { Vec::new() }; RIVALS];
        for round in 1..=self.args.repeat {
            for (rival, taken) in rivals.iter_mut().zip(&mut taken) {
                taken.push(turn(rival, round.into())?);
            }
        }
        let medians = |at: usize| taken.each_ref().map(|turns| median(turns.iter().map(|t| t[at])));
        Ok(std::array::from_fn(medians))
    }
}
