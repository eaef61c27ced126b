//! When a worker gives freed memory back to the system.
//!
//! Only the thread that allocated a page can give it back, and to do so it visits all its pages. So
//! an idle worker always trims, and a busy one only while the process is much larger than its data.
//!
//! A trim also walks each block that other threads have freed since the last one. So while many keys
//! are being freed, a worker trims every few milliseconds, which keeps each trim short.

use std::sync::Arc;
use std::time::{Duration, Instant};

use skipkv_collections::{leave_collector, reclaim, trim_allocator};
use skipkv_engine::Keyspace;

use crate::observe::process;

/// What a process may take beyond its data and a quarter more, before a busy worker trims.
const ALLOWANCE: u64 = 32 << 20;
/// A busy worker spends at most one part in this many on trimming.
const TIME_SHARE: u32 = 200;

/// A worker is idle once it has had nothing to do for this long, and tidies up this often.
const TIDY_EVERY: Duration = Duration::from_millis(250);
/// One that stays idle tidies up ever less often, down to this.
const LONGEST_REST: Duration = Duration::from_secs(1);
/// How often a busy worker looks whether keys are being freed, and how often it trims if so.
const LOOK_EVERY: Duration = Duration::from_millis(10);
const TRIM_EVERY: Duration = Duration::from_millis(1);
const MANY_KEYS: u64 = 16 << 10;

pub struct Trimmer {
    keyspace: Arc<Keyspace>,
    /// The most keys that there have been since many were last freed.
    most_keys: u64,
    last_busy: Instant,
    next_tidy: Instant,
    next_busy_trim: Instant,
}

impl Trimmer {
    pub fn new(keyspace: &Arc<Keyspace>) -> Trimmer {
        let (keyspace, now) = (Arc::clone(keyspace), Instant::now());
        Trimmer { keyspace, most_keys: 0, last_busy: now, next_tidy: now, next_busy_trim: now }
    }

    /// Does what is due, and says when to call again.
    pub fn tick(&mut self, had_requests: bool) -> Duration {
        let (now, keys) = (Instant::now(), self.keyspace.totals().keys);
        self.most_keys = self.most_keys.max(keys);
        if self.most_keys - keys > MANY_KEYS || self.keyspace.is_freeing() {
            trim_allocator();
            (self.most_keys, self.last_busy) = (keys, now);
            return TRIM_EVERY.max(now.elapsed()).min(LOOK_EVERY);
        }
        if had_requests {
            self.last_busy = now;
        }
        let is_busy = now - self.last_busy < TIDY_EVERY;
        if now >= self.next_tidy {
            self.next_tidy = now + TIDY_EVERY;
            self.tidy(is_busy);
        }
        if is_busy { LOOK_EVERY } else { (now - self.last_busy).min(LONGEST_REST) }
    }

    /// Hands on what this thread removed, in case it now goes idle, and trims if that is due.
    fn tidy(&mut self, is_busy: bool) {
        reclaim();
        let began = Instant::now();
        if !is_busy {
            leave_collector();
            trim_allocator();
        } else if began >= self.next_busy_trim {
            if process::resident_bytes() > self.keyspace.data_bytes() / 4 * 5 + ALLOWANCE {
                trim_allocator();
            }
            self.next_busy_trim = began + (TIME_SHARE * began.elapsed()).max(2 * TIDY_EVERY);
        }
    }
}
