//! What every thread of one server sees.

use std::net::SocketAddr;
use std::sync::Arc;

use tokio::sync::Notify;

use crate::clients::Clients;
use crate::command::{Cursors, Password};
use crate::config::Config;
use crate::keyspace::Keyspace;
use crate::persist::Store;
use crate::stats::Stats;

pub struct Shared {
    pub config: Config,
    pub addr: SocketAddr,
    pub password: Option<Password>,
    pub keyspace: Arc<Keyspace>,
    /// The data folder, unless the data is in memory only.
    pub store: Option<Store>,
    pub clients: Clients,
    pub cursors: Cursors,
    pub stats: Stats,
    /// Notified to begin a clean stop.
    pub stop: Notify,
}

impl Shared {
    pub fn new(config: Config, addr: SocketAddr, password: Option<Password>) -> Shared {
        // The thread that removes expired keys counts as one more worker.
        let (workers, threshold) = (config.threads() + 1, config.stats_threshold);
        Shared {
            keyspace: Arc::new(Keyspace::new(config.backend, config.key_order, workers, threshold)),
            store: None,
            clients: Clients::default(),
            cursors: Cursors::new(),
            stats: Stats::new(&config),
            stop: Notify::new(),
            config,
            addr,
            password,
        }
    }
}
