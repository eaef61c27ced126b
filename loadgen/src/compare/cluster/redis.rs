//! Redis as a rival: a primary and two replicas that all sync every write.

use std::ffi::OsString;
use std::fs;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use tempfile::TempDir;

use super::rival::{self, MEMBERS, Rival, data, retry_patiently};
use crate::child::Server;
use crate::compare::bench::Bench;
use crate::compare::contender::is_saving;
use crate::outcome::Outcome;
use crate::race::unwatched;
use crate::store::{Dialect, Endpoint, Remote, Store};
use crate::workload::{Plan, Workload};

const FLAGS: [&str; 6] =
    ["--appendonly", "yes", "--appendfsync", "always", "--repl-diskless-sync-delay", "0"];

pub struct Redis {
    store: Remote,
    keys: u64,
    /// The primary comes first.
    servers: Vec<Server>,
    /// The folder is declared last, so that it is removed after the servers have ended.
    _folder: TempDir,
}

impl Redis {
    /// Starts and loads the peer at this place, unless it lacks `WAITAOF`.
    pub fn start(bench: &Bench, peer: usize) -> Result<Option<Redis>> {
        let (folder, program) =
            (rival::folder()?, bench.args.redis.get(peer).map(PathBuf::as_path));
        let start = |member: usize, more: &[&str]| {
            let directory = folder.path().join(member.to_string());
            fs::create_dir(&directory)?;
            let flags = FLAGS.iter().chain(more).chain(&["--dir"]).map(OsString::from);
            let flags: Vec<_> = flags.chain([directory.into()]).collect();
            Server::redis(program, bench.all_cores(), &flags)
        };
        let mut servers = vec![start(0, &[])?];
        let (endpoint, port) = (Endpoint::plain(servers[0].addr), servers[0].addr.port());
        if endpoint.connect()?.call(&["COMMAND", "INFO", "WAITAOF"])?.is_empty() {
            return Ok(None);
        }
        for member in 1..MEMBERS {
            servers.push(start(member, &["--replicaof", "127.0.0.1", &port.to_string()])?);
        }
        let data = data(bench);
        let store = Remote { endpoint, dialect: Dialect::RedisStrings, records: data.records() };
        let redis = Redis { store, keys: data.keys, servers, _folder: folder };
        retry_patiently(|| redis.check_replicas(0))?;
        rival::load(&redis, data)?;
        Ok(Some(redis))
    }

    fn check_replicas(&self, wanted: u64) -> Result<()> {
        let offset = self.store.endpoint.connect()?.statistic("master_repl_offset")?;
        for (member, server) in self.servers.iter().enumerate() {
            let mut connection = Endpoint::plain(server.addr).connect()?;
            if member > 0 {
                let is_up = connection.info()?.get("master_link_status").is_some_and(|s| s == "up");
                let caught_up = is_up && connection.statistic("master_repl_offset")? >= offset;
                ensure!(caught_up, "a replica of Redis has not caught up");
            }
            let keys = connection.number(&["DBSIZE"])?;
            ensure!(keys == wanted, "check failed: a Redis has {keys} of {wanted} keys");
            ensure!(!is_saving(&mut connection)?, "a Redis is still rewriting its log");
        }
        Ok(())
    }
}

impl Rival for Redis {
    fn pids(&self) -> Vec<u32> {
        self.servers.iter().map(|server| server.child.pid()).collect()
    }

    fn drive(&self, workload: &Workload, plan: &Plan) -> Result<Outcome> {
        let plan = Plan { waits_for_replica: true, ..*plan };
        let mut outcome = self.store.drive(workload, &plan, &mut unwatched)?;
        // With no writes after them, the last pipelines can wait a second for a replica's report.
        outcome.elapsed = outcome.elapsed.min(plan.duration.unwrap_or(outcome.elapsed));
        Ok(outcome)
    }

    fn check_rested(&self) -> Result<()> {
        self.check_replicas(self.keys)
    }
}
