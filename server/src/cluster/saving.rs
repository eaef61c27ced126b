//! Takes a member's snapshots, when asked and when its log has outgrown the data, and purges the log.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use openraft::LogIdOptionExt;
use skipkv_engine::disk::{Saved, Status};
use tokio::task::spawn_blocking;
use tokio::time::sleep;

use super::Member;

const LOOK_INTERVAL: Duration = Duration::from_millis(50);

impl Member {
    /// Starts a snapshot, after any that is under way. It goes on whether or not this is awaited.
    pub fn save(&self) -> impl Future<Output = Saved> + use<> {
        self.saves.request()
    }

    /// The sizes of the snapshot, and of the log since.
    fn sizes(&self) -> (u64, u64) {
        let (meta, data) = self.machine.snapshots.current().unzip();
        let log_bytes = self.log.bytes_from(meta.and_then(|meta| meta.last_log_id).next_index());
        (data.map_or(0, |data| data.bytes), log_bytes)
    }

    pub fn persistence(&self) -> Status {
        let (mut snapshots, log_failure) = (self.saves.status(), self.log.failure());
        let (log_bytes, log_syncs, log_failures);
        (snapshots.bytes, log_bytes) = self.sizes();
        (log_syncs, log_failures) = (self.log.syncs(), log_failure.is_some().into());
        Status { log_bytes, log_writes: log_syncs, log_syncs, log_failures, log_failure, snapshots }
    }

    pub(super) async fn keep_saving(&self) {
        // How far the newest snapshot lets the log go, and whether that has been put off.
        let (mut purgeable, mut is_put_off) = (0, false);
        loop {
            sleep(LOOK_INTERVAL).await;
            is_put_off = is_put_off && !self.try_purge(purgeable).await;
            let (snapshot_bytes, log_bytes) = self.sizes();
            // A snapshot cannot replace entries that have yet to take effect.
            let log_bytes =
                log_bytes.saturating_sub(self.log.bytes_from(self.machine.next_after_point()));
            let is_needed =
                self.saves.is_outgrown(snapshot_bytes + log_bytes, &self.machine.keyspace)
                    || self.peers.has_unreadable_snapshot.load(SeqCst);
            let Some(attempt) = self.saves.begin(is_needed) else { continue };

            let machine = Arc::clone(&self.machine);
            let saved = spawn_blocking(move || machine.save()).await.map_err(Into::into).flatten();
            if saved.is_ok() {
                self.peers.has_unreadable_snapshot.store(false, SeqCst);
                self.peers.overdue_index.store(purgeable, SeqCst);
                if is_put_off {
                    let _ = self.raft.trigger().purge_log(purgeable).await;
                }
                if let Some(index) = self.announce_snapshot().await {
                    (purgeable, is_put_off) = (index, !self.try_purge(index).await);
                }
            }
            self.saves.finish(attempt, saved);
        }
    }

    /// Purges the log up to `index`, unless a member is catching up from the previous snapshot. It needs
    /// the entries after that one, and would otherwise have to start again.
    async fn try_purge(&self, index: u64) -> bool {
        let (purged_before, mut is_needed) = (self.peers.overdue_index.load(SeqCst), false);
        self.peers.for_each(|peer| {
            // A status can be late on a link that the snapshot fills.
            let is_there = peer.seen.lock().is_reachable()
                || peer.has_progressed_within(self.peers.timing.commit_time());
            is_needed |= is_there
                && peer.snapshot_sent.load(SeqCst) > purged_before
                && self.matched(peer.id) < Some(index);
        });
        !(is_needed && self.raft.is_leader()) && self.raft.trigger().purge_log(index).await.is_ok()
    }

    /// Tells openraft of the new snapshot, and gives the last entry that may now be purged.
    async fn announce_snapshot(&self) -> Option<u64> {
        let last = self.machine.snapshots.current()?.0.last_log_id?;
        self.machine.has_new_snapshot.store(true, SeqCst);
        self.raft.trigger().snapshot().await.ok()?;
        let wait = self.raft.wait(Some(Duration::from_secs(10)));
        wait.metrics(|metrics| metrics.snapshot >= Some(last), "a snapshot").await.ok()?;
        self.log.purgeable(last)
    }
}
