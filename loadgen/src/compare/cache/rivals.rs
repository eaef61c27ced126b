//! Who takes part in a cache row, and with how much memory.

use anyhow::Result;

use crate::compare::bench::{Bench, take_rounds};
use crate::compare::contender::Contender;
use crate::compare::data::{Data, DataKind};
use crate::compare::settings::STANDARD_KEYS;
use crate::compare::setup::{Eviction, Setup, Side};
use crate::output::figure;

pub const MIB: u64 = 1 << 20;
/// The memory limit at the standard number of keys.
pub const STANDARD_LIMIT: u64 = 64 * MIB;
/// Redis counts its own tables and its clients' buffers, which would fill a smaller limit.
const SMALLEST_LIMIT: u64 = 4 * MIB;
const PEER_POLICIES: [&str; 2] = ["allkeys-lru", "allkeys-lfu"];

pub struct Rivals<'b> {
    bench: &'b Bench<'b>,
    pub limit: u64,
    /// What the table calls each peer with each policy.
    pub names: Vec<String>,
    /// skipkv, and then each peer with each policy.
    entrants: Vec<(Side, &'static str)>,
}

impl<'b> Rivals<'b> {
    pub fn new(bench: &'b Bench<'b>) -> Rivals<'b> {
        let mut entrants = vec![(Side::Skipkv, "all")];
        for &side in &bench.sides()[1..] {
            entrants.extend(PEER_POLICIES.map(|policy| (side, policy)));
        }
        let limit = (STANDARD_LIMIT * bench.args.keys / STANDARD_KEYS).max(SMALLEST_LIMIT);
        let named = |peer| PEER_POLICIES.map(|policy| format!("{peer} {policy}"));
        Rivals { bench, limit, names: bench.peers.iter().flat_map(named).collect(), entrants }
    }

    /// Starts the servers one by one, as they are asked for.
    pub fn start(&self, kind: DataKind) -> impl Iterator<Item = Result<Contender>> {
        self.entrants.iter().map(move |&entrant| self.start_one(entrant, kind))
    }

    fn start_one(&self, (side, policy): (Side, &'static str), kind: DataKind) -> Result<Contender> {
        let setup =
            Setup { eviction: Some(Eviction { limit: self.limit, policy }), ..Setup::default() };
        self.bench.start(side, Data { kind, keys: 0 }, setup)
    }

    /// Gives each rival a single turn in a fresh process. That is enough for figures that hardly
    /// vary.
    pub fn once<const FIGURES: usize>(
        &self,
        kind: DataKind,
        turn: impl Fn(Contender) -> Result<[f64; FIGURES]>,
    ) -> Result<[Vec<f64>; FIGURES]> {
        take_rounds(1, &mut self.entrants.clone(), |&mut entrant, _| {
            turn(self.start_one(entrant, kind)?)
        })
    }

    pub fn describe(&self) -> String {
        format!("cache of {} MiB", figure(self.limit as f64 / MIB as f64))
    }
}
