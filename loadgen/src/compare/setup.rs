//! Which server to start, and the flags that it gets.

use std::ffi::OsString;
use std::rc::Rc;

use anyhow::{Context, Result};
use tempfile::TempDir;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    Skipkv,
    /// A Redis or Valkey, by its place among the peers.
    Peer(usize),
}

/// How a server is started, beyond its defaults.
#[derive(Clone, Default)]
pub struct Setup {
    /// For skipkv only. A peer has one thread on one core.
    pub threads: Threads,
    pub log: Option<Log>,
    pub eviction: Option<Eviction>,
    /// For skipkv only.
    pub max_clients: Option<u64>,
}

/// skipkv's workers, and how many cores they share if the machine has that many.
#[derive(Clone, Copy)]
pub struct Threads {
    pub count: usize,
    pub cores: usize,
}

impl Threads {
    pub const ONE: Threads = Threads::with_a_core_each(1);
    pub const TWO: Threads = Threads::with_a_core_each(2);

    pub const fn with_a_core_each(count: usize) -> Threads {
        Threads { count, cores: count }
    }
}

impl Default for Threads {
    fn default() -> Threads {
        Threads::ONE
    }
}

#[derive(Clone, Copy)]
pub struct Eviction {
    /// The memory limit in bytes.
    pub limit: u64,
    /// The policy, by the name that this server has for it.
    pub policy: &'static str,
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
        Ok(Setup { log: Some(Log { folder: Rc::new(folder), fsync }), ..Setup::default() })
    }

    /// With a log if there is an fsync setting.
    pub fn with_fsync(fsync: Option<&'static str>) -> Result<Setup> {
        Ok(fsync.map(Setup::logged).transpose()?.unwrap_or_default())
    }

    pub fn with_threads(threads: Threads) -> Setup {
        Setup { threads, ..Setup::default() }
    }

    pub fn flags(&self, side: Side) -> Vec<OsString> {
        let mut flags: Vec<OsString> = Vec::new();
        let mut add = |words: &[&str]| flags.extend(words.iter().map(OsString::from));
        if side == Side::Skipkv {
            add(&["--threads", &self.threads.count.to_string()]);
            if let Some(count) = self.max_clients {
                add(&["--max-clients", &count.to_string()]);
            }
        }
        if let Some(Eviction { limit, policy }) = self.eviction {
            match side {
                Side::Skipkv => add(&["--max-memory", &limit.to_string(), "--evict", policy]),
                Side::Peer(_) => {
                    add(&["--maxmemory", &limit.to_string(), "--maxmemory-policy", policy])
                }
            }
        }
        if let Some(Log { folder, fsync }) = &self.log {
            match side {
                Side::Skipkv => add(&["--fsync", fsync, "--data-dir"]),
                Side::Peer(_) => add(&["--appendonly", "yes", "--appendfsync", fsync, "--dir"]),
            }
            flags.push(folder.path().into());
        }
        flags
    }
}
