//! What every thread of one server sees.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32};

use tokio::sync::Notify;

use super::cursors::Cursors;
use super::fail::{Outcome, error};
use super::password::Password;
use super::table::COMMANDS;
use crate::clients::Clients;
use crate::config::Config;
use crate::keyspace::{Keyspace, Settings};
use crate::observe::{Slowlog, Stats};
use crate::persist::Store;
use crate::pubsub::Hub;
use crate::script;

pub struct Shared {
    pub config: Config,
    /// Where it listens for TCP: one port, on one address or more.
    pub addrs: Vec<SocketAddr>,
    pub password: Option<Password>,
    pub keyspace: Arc<Keyspace>,
    /// The data directory, unless the data is in memory only.
    pub store: Option<Store>,
    pub clients: Clients,
    /// Set once the workers have started.
    pub uses_io_uring: AtomicBool,
    /// In seconds, or 0 for none. `CONFIG SET` can change it.
    pub idle_timeout: AtomicU32,
    pub cursors: Cursors,
    pub pubsub: Arc<Hub>,
    pub scripts: script::Cache,
    pub running_scripts: script::Running,
    pub stats: Stats,
    /// Notified to begin a clean stop.
    pub stop: Notify,
    pub is_stopping: AtomicBool,
}

impl Shared {
    pub fn new(config: Config, addrs: Vec<SocketAddr>, password: Option<Password>) -> Shared {
        // The thread that removes expired keys counts as one more worker.
        let (workers, threshold) = (config.threads() + 1, config.stats_threshold);
        let (backend, order, databases) =
            (config.backend, config.key_order, config.databases.into());
        let slowlog =
            Slowlog::new(config.slowlog_micros.try_into().unwrap_or(i64::MAX), backend.linear);
        Shared {
            keyspace: Arc::new(Keyspace::new(Settings {
                backend,
                order,
                databases,
                workers,
                threshold,
                budget: config.limits.budget(),
                history_bytes: config.limits.history,
            })),
            store: None,
            clients: Clients::default(),
            uses_io_uring: AtomicBool::new(false),
            idle_timeout: AtomicU32::new(config.idle_timeout.unwrap_or(0)),
            cursors: Cursors::new(),
            pubsub: Arc::default(),
            scripts: script::Cache::default(),
            running_scripts: script::Running::default(),
            stats: Stats::new(COMMANDS.iter().map(|command| command.name), threshold, slowlog),
            stop: Notify::new(),
            is_stopping: AtomicBool::new(false),
            config,
            addrs,
            password,
        }
    }

    pub fn addr(&self) -> SocketAddr {
        self.addrs[0]
    }

    pub fn require_store(&self) -> Outcome<&Store> {
        let missing = "ERR this server keeps its data in memory only; start it with --data-dir";
        self.store.as_ref().ok_or_else(|| error(missing))
    }
}
