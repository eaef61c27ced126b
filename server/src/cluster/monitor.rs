//! What a member has lately heard of its cluster.

use std::sync::atomic::AtomicBool;
use std::time::Instant;

use parking_lot::Mutex;
use skipkv_engine::disk::raft::Vote;
use tokio::sync::watch;

use super::view::View;

pub(super) struct Monitor {
    pub view: watch::Sender<View>,
    /// The latest leader that has sent entries or a heartbeat, and when.
    pub heard: Mutex<Option<(Vote, Instant)>>,
    pub had_leader_at: Mutex<Instant>,
    /// Its clock has been set to the cluster's time.
    pub knows_time: AtomicBool,
    /// It has yet to apply what the leader had a little while ago.
    pub is_behind: AtomicBool,
}

impl Monitor {
    pub fn new(me: u64) -> Monitor {
        let view = watch::Sender::new(View { me, ..View::default() });
        let (heard, knows_time, is_behind) = Default::default();
        Monitor { view, heard, had_leader_at: Instant::now().into(), knows_time, is_behind }
    }

    pub fn note_append(&self, vote: Vote) {
        let mut heard = self.heard.lock();
        if heard.is_none_or(|(latest, _)| latest.leader_id.term <= vote.leader_id.term) {
            *heard = Some((vote, Instant::now()));
        }
    }
}
