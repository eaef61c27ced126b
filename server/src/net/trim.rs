//! When a worker gives freed memory back to the system.
//!
//! Only the thread that allocated a page can give it back, and to do so it visits all its pages. So
//! an idle worker always trims, and a busy one only while the process is much larger than its data.

use std::sync::Arc;
use std::time::{Duration, Instant};

use skipkv_collections::{reclaim, trim_allocator};

use crate::keyspace::Keyspace;
use crate::observe::process;

/// What a process may take beyond its data and a quarter more, before a busy worker trims.
const ALLOWANCE: u64 = 32 << 20;
/// A busy worker spends at most one part in this many on trimming.
const TIME_SHARE: u32 = 200;

pub struct Trimmer {
    keyspace: Arc<Keyspace>,
    not_before: Instant,
}

impl Trimmer {
    pub fn new(keyspace: &Arc<Keyspace>) -> Trimmer {
        Trimmer { keyspace: Arc::clone(keyspace), not_before: Instant::now() }
    }

    /// Hands on what this thread removed, in case it now goes idle, and trims if that is due.
    pub fn tidy(&mut self, is_busy: bool) {
        reclaim();
        let began = Instant::now();
        if !is_busy {
            trim_allocator();
        } else if began >= self.not_before {
            if process::resident_bytes() > self.keyspace.data_bytes() / 4 * 5 + ALLOWANCE {
                trim_allocator();
            }
            self.not_before =
                began + (TIME_SHARE * began.elapsed()).max(Duration::from_millis(500));
        }
    }
}
