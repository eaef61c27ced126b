//! A fresh, empty set for one run: in this process, or in a server started for the purpose.

use anyhow::Result;
use skipkv_collections::{Backend, reclaim};

use super::study::Mode;
use crate::child::Server;
use crate::outcome::Outcome;
use crate::race::Watch;
use crate::store::{Dialect, Endpoint, Local, Records, Remote, Store};
use crate::workload::{Op, Plan};

/// The requests that a connection sends at a time. One by one, a run would time only the kernel.
pub const PIPELINE: usize = 256;
/// Random keys are drawn from below this.
const RANDOM_KEY_LIMIT: u64 = 1 << 31;

pub struct Venue {
    pub store: Box<dyn Store>,
    server: Option<Server>,
}

impl Venue {
    pub fn open(mode: Mode, backend: &Backend) -> Result<Venue> {
        if mode == Mode::InProcess {
            // The previous run's garbage is freed first, so that this run is not charged for it.
            while reclaim() {}
            return Ok(Venue { store: Box::new(Local::new(backend, 0)), server: None });
        }
        let server = Server::skipkv(None, &[], &["--backend".into(), backend.name.into()])?;
        let endpoint = Endpoint::plain(server.addr);
        let remote = Remote { endpoint, dialect: Dialect::Skipkv, records: Records::integers(0) };
        Ok(Venue { store: Box::new(remote), server: Some(server) })
    }

    /// The process that holds the set.
    pub fn pid(&self) -> u32 {
        self.server.as_ref().map_or_else(std::process::id, |server| server.child.pid())
    }

    /// Runs `op` on each of `count` random keys: the same keys every time, in the seed's order.
    pub fn sweep(&self, op: Op, count: u64, plan: &Plan, watch: Watch<'_>) -> Result<Outcome> {
        self.store.sweep(op, RANDOM_KEY_LIMIT, 0..count, plan, watch)
    }
}

pub fn plan(threads: u64, seed: u64) -> Plan {
    Plan { seed, ..Plan::new(threads as usize, PIPELINE) }
}
