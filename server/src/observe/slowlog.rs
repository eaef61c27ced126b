//! The latest slow commands.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;

pub const SLOWLOG_LEN: usize = 128;
const MOST_ARGS: usize = 32;
const MOST_BYTES: usize = 128;

pub struct Slowlog {
    /// The threshold is in microseconds. While it is negative, no command is slow.
    threshold: AtomicI64,
    /// Even a command on one small key could reach a threshold below this.
    fast_micros: u64,
    /// The next id, and the entries from newest to oldest.
    log: Mutex<(i64, VecDeque<Arc<SlowCommand>>)>,
}

pub struct SlowCommand {
    pub id: i64,
    pub unix_seconds: u64,
    pub took: Duration,
    pub args: Vec<Vec<u8>>,
    pub addr: String,
    pub client_name: Box<str>,
}

impl Slowlog {
    pub fn new(threshold: i64, backend_is_linear: bool) -> Slowlog {
        let fast_micros = if backend_is_linear { i64::MAX as u64 } else { 1000 };
        Slowlog { threshold: AtomicI64::new(threshold), fast_micros, log: Mutex::default() }
    }

    #[inline]
    pub fn threshold(&self) -> i64 {
        self.threshold.load(Relaxed)
    }

    pub fn set_threshold(&self, micros: i64) {
        self.threshold.store(micros, Relaxed);
    }

    /// Whether fast commands, too, must be timed one by one.
    #[inline]
    pub fn times_everything(&self) -> bool {
        self.threshold().cast_unsigned() < self.fast_micros
    }

    #[inline]
    pub fn is_slow(&self, took: Duration) -> bool {
        u64::try_from(self.threshold()).is_ok_and(|micros| took.as_micros() >= micros.into())
    }

    /// Keeps a command, shortened as Redis does.
    #[cold]
    pub fn record<'a>(
        &self,
        all_args: impl ExactSizeIterator<Item = &'a [u8]>,
        took: Duration,
        addr: String,
        client_name: Box<str>,
    ) {
        let count = all_args.len();
        let kept = if count > MOST_ARGS { MOST_ARGS - 1 } else { count };
        let mut args: Vec<_> = all_args.take(kept).map(shorten).collect();
        if kept < count {
            args.push(format!("... ({} more arguments)", count - kept).into());
        }
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let (next_id, entries) = &mut *self.log.lock();
        let (id, unix_seconds) = (*next_id, now.as_secs());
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

    /// The commands that are kept, newest first.
    pub fn entries(&self) -> Vec<Arc<SlowCommand>> {
        self.log.lock().1.iter().cloned().collect()
    }

    /// How many slow commands there have been, whether or not they are still kept.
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
