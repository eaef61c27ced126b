//! A tenure is one spell of serving as the leader. It lies within one of Raft's terms.
//!
//! Commands run in a [`Role`], which does not change under them: a tenure is undone only once all who
//! run in it have left.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use parking_lot::Mutex;
use skipkv_engine::Watermark;
use skipkv_engine::schedule::until;
use tokio::sync::Notify;

use super::NO_MAJORITY;
use super::rounds::Rounds;

pub struct Tenure {
    pub(super) term: u64,
    pub(super) cluster: u128,
    /// Which of its revisions are committed. It is closed when the tenure is over, and its waiters
    /// are also woken after each confirmation.
    pub(super) watermark: Arc<Watermark>,
    /// How many batches of commands are running in it.
    running: AtomicUsize,
    /// Each of these rounds confirms with a majority that this member still leads.
    pub(super) confirmations: Rounds,
    ended: Notify,
}

pub enum Role {
    Leader(Running),
    /// The keyspace has only what is committed, for as long as this is the [era](Roles::era).
    Follower(u64),
    /// The leader is handing over, or has yet to undo its writes.
    Changing,
}

/// Keeps a tenure from being undone.
pub struct Running(Arc<Tenure>);

#[derive(Default)]
pub struct Roles {
    current: Mutex<CurrentRole>,
    /// How many tenures have begun.
    era: AtomicU64,
}

#[derive(Default)]
struct CurrentRole {
    tenure: Option<Arc<Tenure>>,
    is_open: bool,
}

impl Tenure {
    pub(super) fn is_over(&self) -> bool {
        self.watermark.is_closed()
    }

    pub(super) async fn until_over(&self) {
        until(&self.ended, || self.is_over()).await;
    }

    pub(super) fn is_idle(&self) -> bool {
        self.running.load(SeqCst) == 0
    }
}

impl Role {
    #[inline]
    pub fn tenure(&self) -> Option<&Arc<Tenure>> {
        if let Role::Leader(Running(tenure)) = self { Some(tenure) } else { None }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.0.running.fetch_sub(1, SeqCst);
    }
}

impl Roles {
    pub fn enter(&self) -> Role {
        match &*self.current.lock() {
            CurrentRole { tenure: Some(tenure), is_open: true } => {
                tenure.running.fetch_add(1, SeqCst);
                Role::Leader(Running(Arc::clone(tenure)))
            }
            CurrentRole { tenure: Some(_), .. } => Role::Changing,
            CurrentRole { tenure: None, .. } => Role::Follower(self.era()),
        }
    }

    #[inline]
    pub fn era(&self) -> u64 {
        self.era.load(SeqCst)
    }

    /// The tenure whose writes the keyspace may hold.
    pub fn tenure(&self) -> Option<Arc<Tenure>> {
        self.current.lock().tenure.clone()
    }

    pub fn is_leading(&self) -> bool {
        self.current.lock().is_open
    }

    pub fn begin(&self, term: u64, cluster: u128, watermark: Arc<Watermark>) -> Arc<Tenure> {
        let tenure = Arc::new(Tenure {
            term,
            cluster,
            watermark,
            running: AtomicUsize::new(0),
            confirmations: Rounds::default(),
            ended: Notify::new(),
        });
        let mut current = self.current.lock();
        assert!(current.tenure.is_none(), "a tenure begins only once the last one is undone");
        self.era.fetch_add(1, SeqCst);
        *current = CurrentRole { tenure: Some(Arc::clone(&tenure)), is_open: true };
        tenure
    }

    /// Lets commands in, or keeps them waiting. Says whether that is a change.
    pub fn set_open(&self, tenure: &Tenure, is_open: bool) -> bool {
        let mut current = self.current.lock();
        !tenure.is_over() && std::mem::replace(&mut current.is_open, is_open) != is_open
    }

    /// Lets no more commands in, and releases those that wait for the tenure.
    pub fn close(&self) -> Option<Arc<Tenure>> {
        let mut current = self.current.lock();
        let tenure = current.tenure.clone()?;
        current.is_open = false;
        tenure.watermark.close(NO_MAJORITY.into());
        drop(current);
        tenure.ended.notify_waiters();
        Some(tenure)
    }

    /// Becomes a follower. The closed tenure's uncommitted writes must have been undone.
    pub fn follow(&self) {
        let ended = std::mem::take(&mut *self.current.lock()).tenure;
        let has_ended = |tenure: Arc<Tenure>| tenure.is_over() && tenure.is_idle();
        assert!(ended.is_some_and(has_ended), "no command runs in a tenure that is undone");
    }
}
