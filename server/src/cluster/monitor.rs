//! What a member has lately heard of its cluster.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use parking_lot::Mutex;
use skipkv_engine::disk::raft::Vote;
use tokio::sync::watch;

use super::election_timer::ElectionTimer;
use super::view::View;

pub(super) struct Monitor {
    pub view: watch::Sender<View>,
    /// The latest leader that has sent entries or a heartbeat, and when.
    pub heard: Mutex<Option<(Vote, Instant)>>,
    pub had_leader_at: Mutex<Instant>,
    /// When it last got further with receiving the leader's entries or snapshot.
    pub received_at: Mutex<Instant>,
    pub election_timer: Mutex<ElectionTimer>,
    /// It is about to stop.
    pub is_retiring: AtomicBool,
    /// Raft has it lead, but it cannot commit.
    pub is_stuck: AtomicBool,
    /// It has been stuck, and no member has led since.
    pub has_given_way: AtomicBool,
    /// It has yet to apply what the leader had a little while ago.
    pub is_behind: AtomicBool,
}

impl Monitor {
    pub fn new(me: u64) -> Monitor {
        let view = watch::Sender::new(View { me, ..View::default() });
        Monitor {
            view,
            heard: Mutex::default(),
            had_leader_at: Instant::now().into(),
            received_at: Instant::now().into(),
            election_timer: Mutex::default(),
            is_retiring: false.into(),
            is_stuck: false.into(),
            has_given_way: false.into(),
            is_behind: false.into(),
        }
    }

    pub fn note_append(&self, vote: Vote) {
        let mut heard = self.heard.lock();
        if heard.is_none_or(|(latest, _)| latest.leader_id.term <= vote.leader_id.term) {
            let now = Instant::now();
            self.has_given_way.store(false, Relaxed);
            *heard = Some((vote, now));
            self.election_timer.lock().note_leader(now);
        }
    }
}
