//! The sweeper thread's round: expiry, eviction, compaction, and giving memory back.

use std::time::{Duration, Instant};

use skipkv_collections::{block, reclaim, trim_allocator};

use super::expiry::SweepProgress;
use crate::txn::access::{Access, Caller, Scratch};
use crate::txn::keyspace::Keyspace;

/// How long it works at one thing.
const SLICE: Duration = Duration::from_millis(1);

impl Keyspace {
    /// Does some of what is due, and says how long to rest.
    pub fn sweep(&self, caller: Caller) -> Duration {
        self.upkeep(caller, false)
    }

    /// [`sweep`](Self::sweep) that leaves expiry and eviction to the leader.
    pub fn sweep_as_replica(&self, caller: Caller) -> Duration {
        self.upkeep(caller, true)
    }

    fn upkeep(&self, caller: Caller, is_replica: bool) -> Duration {
        let slice = || Instant::now() + SLICE;
        self.databases.buffer_bytes.age();
        self.feed.stamp(self.feed.now());
        if self.feed.stop_if_unused()
            && let Some(log) = self.journal.get()
        {
            log.end_history();
        }
        let expiry =
            if is_replica { SweepProgress::Done } else { self.expire(caller, slice() + SLICE) };
        let is_over = {
            let mut scratch = Scratch::default();
            let mut access = Access::new(self, 0, caller, &mut scratch);
            access.clock.is_replica = is_replica;
            access.evict_excess(slice())
        };
        let is_compacting = self.compactor.compact(&self.databases, slice());
        let is_behind = expiry == SweepProgress::Behind || is_over || is_compacting;
        if !is_behind {
            self.locks.rest_stripes();
            // Garbage that is still pinned cannot be freed however often this is tried.
            (0..256).take_while(|_| reclaim()).for_each(drop);
            // Whoever trims first returns free pages to the system, which should not be a worker.
            trim_allocator();
        }
        let deadline = slice();
        while block::trim() && Instant::now() < deadline {}
        Duration::from_millis(match expiry {
            _ if is_behind || Instant::now() >= deadline => 1,
            _ if self.compactor.is_watchful(self.evicted()) => 10,
            SweepProgress::Searching => 40,
            _ => 100,
        })
    }
}
