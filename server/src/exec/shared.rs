//! What every thread of one server sees.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32};

use skipkv_engine::disk::{Status, Store};
use skipkv_engine::{Keyspace, Settings};
use tokio::sync::{Notify, Semaphore};

use super::backup::MOST_BACKUPS;
use super::cursors::Cursors;
use super::held_messages::HeldMessages;
use crate::client_memory::ClientMemory;
use crate::clients::Clients;
use crate::cluster::Member;
use crate::config::{Config, Password};
use crate::observe::{Slowlog, Stats, UnknownCommands};
use crate::pubsub::Hub;
use crate::script;

pub struct Shared {
    pub config: Config,
    /// Where it listens for TCP: one port, on one address or more.
    pub addrs: Vec<SocketAddr>,
    pub password: Option<Arc<Password>>,
    pub keyspace: Arc<Keyspace>,
    /// A single server's data directory, unless the data is in memory only.
    pub store: Option<Store>,
    /// Its part in a cluster, which has the data directory then.
    pub member: Option<Arc<Member>>,
    pub clients: Arc<Clients>,
    pub client_memory: Arc<ClientMemory>,
    /// Set once the workers have started.
    pub uses_io_uring: AtomicBool,
    /// In seconds, or 0 for none. `CONFIG SET` can change it.
    pub idle_timeout: AtomicU32,
    pub cursors: Cursors,
    pub pubsub: Arc<Hub>,
    pub(super) held_messages: HeldMessages,
    pub scripts: script::ScriptCache,
    pub running_scripts: script::RunningScripts,
    pub stats: Stats,
    pub unknown_commands: UnknownCommands,
    /// Each backup that is under way holds a permit.
    pub backups: Arc<Semaphore>,
    /// Notified to begin a clean stop.
    pub stop: Arc<Notify>,
    pub is_stopping: AtomicBool,
}

impl Shared {
    pub fn new(
        config: Config,
        addrs: Vec<SocketAddr>,
        password: Option<Password>,
        commands: impl Iterator<Item = &'static str>,
    ) -> Shared {
        // The thread that removes expired keys counts as one more worker.
        let (workers, threshold) = (config.threads() + 1, config.stats_threshold);
        let (backend, order, databases) =
            (config.backend, config.key_order, config.databases.into());
        let slowlog =
            Slowlog::new(config.slowlog_micros.try_into().unwrap_or(i64::MAX), backend.linear);
        let keyspace = Arc::new(Keyspace::new(Settings {
            backend,
            order,
            databases,
            workers,
            threshold,
            budget: config.limits.budget(),
            history_bytes: config.limits.history,
            history_age: config.limits.history_age,
        }));
        let client_memory = Arc::new(ClientMemory::new(config.limits.client_memory));
        let hub = Hub::new(Arc::clone(&client_memory), keyspace.lazy_free().clone());
        Shared {
            keyspace,
            store: None,
            member: None,
            clients: Arc::default(),
            client_memory,
            uses_io_uring: AtomicBool::new(false),
            idle_timeout: AtomicU32::new(config.idle_timeout.unwrap_or(0)),
            cursors: Cursors::new(),
            pubsub: Arc::new(hub),
            held_messages: HeldMessages::default(),
            scripts: script::ScriptCache::default(),
            running_scripts: script::RunningScripts::default(),
            stats: Stats::new(commands, threshold, slowlog),
            unknown_commands: UnknownCommands::default(),
            backups: Arc::new(Semaphore::new(MOST_BACKUPS)),
            stop: Arc::default(),
            is_stopping: AtomicBool::new(false),
            config,
            addrs,
            password: password.map(Arc::new),
        }
    }

    pub fn addr(&self) -> SocketAddr {
        self.addrs[0]
    }

    /// The state of the data directory, if there is one.
    pub fn persistence(&self) -> Option<Status> {
        let member = || self.member.as_ref().map(|member| member.persistence());
        self.store.as_ref().map(Store::status).or_else(member)
    }
}
