//! Starts the servers on their cores, and has them take turns.

use std::ffi::OsString;
use std::iter;
use std::path::PathBuf;

use anyhow::{Result, ensure};

use super::contender::{CLIENTS, Contender};
use super::data::{Data, DataKind};
use super::peers::{self, Peer};
use super::settings::Settings;
use super::setup::{Setup, Side};
use super::table::{Better, Line, Versus};
use crate::child::Server;
use crate::host;
use crate::outcome::median;
use crate::store::{Dialect, Endpoint, Remote};
use crate::workload::Plan;

pub struct Bench<'a> {
    pub args: &'a Settings,
    /// What the table calls each peer.
    pub peers: Vec<String>,
    /// The servers take the first of these, and the load takes the last.
    cores: Vec<usize>,
    /// The last row's servers and what they hold, in case the next row wants the same.
    kept: Option<(Contents, Vec<Contender>)>,
}

/// The data and the fsync setting.
type Contents = (Data, Option<&'static str>);

impl<'a> Bench<'a> {
    pub fn new(args: &'a Settings) -> Result<Bench<'a>> {
        let cores = host::allowed_cores()?;
        ensure!(
            cores.len() >= 2,
            "the comparison needs a core for the server and one for the load"
        );
        host::pin_to(&cores[cores.len() - 1..])?;
        Ok(Bench { args, peers: Vec::new(), cores, kept: None })
    }

    /// skipkv and then each peer, which is the order of every list of figures.
    pub fn sides(&self) -> Vec<Side> {
        let peers = (0..self.args.redis.len().max(1)).map(Side::Peer);
        iter::once(Side::Skipkv).chain(peers).collect()
    }

    pub fn server_cores(&self, count: usize) -> &[usize] {
        &self.cores[..count.min(self.cores.len())]
    }

    pub fn all_cores(&self) -> &[usize] {
        &self.cores
    }

    /// Lets the load run on any core, for a row with more processes than a machine may have cores.
    pub fn unpinned<T>(&mut self, work: impl FnOnce(&Bench) -> Result<T>) -> Result<T> {
        self.forget_servers();
        host::pin_to(&self.cores)?;
        let result = work(self);
        host::pin_to(&self.cores[self.cores.len() - 1..])?;
        result
    }

    /// A data set of the size that `--keys` asks for.
    pub fn data(&self, kind: DataKind) -> Data {
        Data {
            kind,
            keys: if kind == DataKind::Pages { self.args.keys / 10 } else { self.args.keys },
        }
    }

    /// One turn of a closed loop. All servers get the same requests in the same round.
    pub fn turn(&self, pipeline: usize, round: u64) -> Plan {
        Plan { duration: Some(self.args.duration), seed: round, ..Plan::new(CLIENTS, pipeline) }
    }

    /// Learns the peers' names. Returns skipkv's backend, and the peers with their versions.
    pub fn identify(&mut self) -> Result<(String, String)> {
        let start = |side| self.start(side, Data::SMALL, Setup::default());
        let identify = |&side| Peer::identify(&mut start(side)?.connect()?);
        let peers = self.sides()[1..].iter().map(identify).collect::<Result<Vec<_>>>()?;
        let backend = start(Side::Skipkv)?.connect()?.backend()?;
        self.peers = peers::names(&peers);
        Ok((backend, peers::list(&peers)))
    }

    /// A server that is ready for `data`, and holds only what its log may have had.
    pub fn start(&self, side: Side, data: Data, setup: Setup) -> Result<Contender> {
        let cores = self.server_cores(if side == Side::Skipkv { setup.threads.cores } else { 1 });
        let flags = setup.flags(side);
        let server = match side {
            Side::Skipkv => self.start_skipkv(cores, flags)?,
            Side::Peer(index) => {
                Server::redis(self.args.redis.get(index).map(PathBuf::as_path), cores, &flags)?
            }
        };
        let dialect = match (side, data.kind) {
            (Side::Skipkv, _) => Dialect::Skipkv,
            (_, DataKind::Integers) => Dialect::RedisSortedSet,
            _ => Dialect::RedisStrings,
        };
        let store =
            Remote { endpoint: Endpoint::plain(server.addr), dialect, records: data.records() };
        Contender::new(side, server, store, data, setup)
    }

    /// The skipkv program and the backend that the settings choose.
    pub fn start_skipkv(&self, cores: &[usize], mut flags: Vec<OsString>) -> Result<Server> {
        if let Some(backend) = self.args.backend {
            flags.extend(["--backend", backend.name].map(OsString::from));
        }
        Server::skipkv(self.args.server.as_deref(), cores, &flags)
    }

    /// An empty server of each side.
    pub fn start_all(&self, data: Data) -> Result<Vec<Contender>> {
        self.sides().into_iter().map(|side| self.start(side, data, Setup::default())).collect()
    }

    /// A new server that holds `data`.
    pub fn loaded(&self, side: Side, data: Data, setup: Setup) -> Result<Contender> {
        let mut contender = self.start(side, data, setup)?;
        contender.load()?;
        Ok(contender)
    }

    /// Lends `work` a server of each side that holds `data`, and keeps them for the next row.
    pub fn with_servers<T>(
        &mut self,
        contents @ (data, fsync): Contents,
        work: impl FnOnce(&Bench, &mut [Contender]) -> Result<T>,
    ) -> Result<T> {
        // Others are stopped before the new ones are loaded, to spare memory.
        let kept = self.kept.take().filter(|(kept, _)| *kept == contents);
        let load = |side| self.loaded(side, data, Setup::with_fsync(fsync)?);
        let mut servers = match kept {
            Some((_, servers)) => servers,
            None => self.sides().into_iter().map(load).collect::<Result<_>>()?,
        };
        let result = work(self, &mut servers)?;
        self.kept = Some((contents, servers));
        Ok(result)
    }

    pub fn forget_servers(&mut self) {
        self.kept = None;
    }

    /// Has the rivals take turns, and returns for each figure its median for each of them.
    pub fn take_turns<R, const FIGURES: usize>(
        &self,
        rivals: &mut [R],
        turn: impl FnMut(&mut R, u64) -> Result<[f64; FIGURES]>,
    ) -> Result<[Vec<f64>; FIGURES]> {
        take_rounds(self.args.repeat, rivals, turn)
    }

    /// The line for a figure of each side.
    pub fn line(
        &self,
        measure: String,
        better: Better,
        figures: &[f64],
        beside: impl FnOnce(Versus) -> String,
    ) -> Line {
        Line::against_best(&self.peers, measure, better, figures, beside)
    }
}

/// [`Bench::take_turns`] for a given number of rounds.
pub fn take_rounds<R, const FIGURES: usize>(
    rounds: u16,
    rivals: &mut [R],
    mut turn: impl FnMut(&mut R, u64) -> Result<[f64; FIGURES]>,
) -> Result<[Vec<f64>; FIGURES]> {
    let mut taken = vec![Vec::new(); rivals.len()];
    for round in 1..=rounds {
        for (rival, taken) in rivals.iter_mut().zip(&mut taken) {
            taken.push(turn(rival, round.into())?);
        }
    }
    let medians = |at: usize| taken.iter().map(move |turns| median(turns.iter().map(|t| t[at])));
    Ok(std::array::from_fn(|at: usize| medians(at).collect()))
}
