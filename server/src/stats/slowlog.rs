//! The latest slow commands.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use crate::clients::Client;
use crate::config::Config;
use crate::keyspace::unix_millis;

pub const SLOWLOG_LEN: usize = 128;
const MOST_ARGS: usize = 32;
const MOST_BYTES: usize = 128;

pub struct Slowlog {
    pub threshold: Duration,
    /// Whether even a command on one small key could reach the threshold.
    pub times_everything: bool,
    /// The next id, and the entries from newest to oldest.
    log: Mutex<(i64, VecDeque<Arc<SlowCommand>>)>,
}

pub struct SlowCommand {
    pub id: i64,
    pub unix_seconds: u64,
    pub took: Duration,
    pub args: Vec<Vec<u8>>,
    pub addr: SocketAddr,
    pub client_name: Box<str>,
}

impl Slowlog {
    pub fn new(config: &Config) -> Slowlog {
        Slowlog {
            threshold: Duration::from_micros(config.slowlog_micros),
            times_everything: config.slowlog_micros < 1000 || config.backend.linear,
            log: Mutex::default(),
        }
    }

    /// Keeps a command, shortened as Redis does.
    #[cold]
    pub fn record<'a>(
        &self,
        all_args: impl ExactSizeIterator<Item = &'a [u8]>,
        took: Duration,
        client: &Client,
    ) {
        let count = all_args.len();
        let kept = if count > MOST_ARGS { MOST_ARGS - 1 } else { count };
        let mut args: Vec<_> = all_args.take(kept).map(shorten).collect();
        if kept < count {
            args.push(format!("... ({} more arguments)", count - kept).into());
        }
        let (addr, client_name) = (client.addr, client.labels.lock().name.clone());
        let (next_id, entries) = &mut *self.log.lock();
        let (id, unix_seconds) = (*next_id, unix_millis() / 1000);
        entries.truncate(SLOWLOG_LEN - 1);
        entries.push_front(Arc::new(SlowCommand {
            id,
            unix_seconds,
            took,
            args,
            addr,
            client_name,
        }));
        *next_id += 1;
    }

    /// Newest first.
    pub fn entries(&self) -> Vec<Arc<SlowCommand>> {
        self.log.lock().1.iter().cloned().collect()
    }

    /// How many there have been, kept or not.
    pub fn total(&self) -> i64 {
        self.log.lock().0
    }

    pub fn clear(&self) {
        self.log.lock().1.clear();
    }
}

fn shorten(arg: &[u8]) -> Vec<u8> {
    match arg.split_at_checked(MOST_BYTES) {
        Some((kept, rest @ [_, ..])) => {
            [kept, format!("... ({} more bytes)", rest.len()).as_bytes()].concat()
        }
        _ => arg.to_vec(),
    }
}
