//! A tenure is one spell of serving as the leader. It lies within one of Raft's terms.
//!
//! Commands run in a [`Role`], which does not change under them: a tenure is undone only once all who
//! run in it have left.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::rounds::{Rounds, until};

pub struct Tenure {
    pub(super) term: u64,
    pub(super) cluster: u128,
    /// The last revision that is committed. It stays as it is once the tenure is over.
    committed: AtomicU64,
    is_over: AtomicBool,
    running: AtomicUsize,
    /// Each confirms with a majority that this member still leads.
    pub(super) confirmations: Rounds,
    /// Notified after a commit, after a confirmation, and at the end.
    pub(super) progress: Notify,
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
    current: Mutex<Current>,
    /// How many tenures have begun.
    era: AtomicU64,
}

#[derive(Default)]
struct Current {
    tenure: Option<Arc<Tenure>>,
    is_open: bool,
}

impl Tenure {
    pub(super) fn is_committed(&self, revision: u64) -> bool {
        self.committed.load(SeqCst) >= revision
    }

    pub(super) fn is_over(&self) -> bool {
        self.is_over.load(SeqCst)
    }

    pub(super) async fn until_over(&self) {
        until(&self.ended, || self.is_over()).await;
    }

    pub(super) fn is_idle(&self) -> bool {
        self.running.load(SeqCst) == 0
    }

    pub(super) fn commit(&self, revision: u64) {
        self.committed.store(revision, SeqCst);
        self.progress.notify_waiters();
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
            Current { tenure: Some(tenure), is_open: true } => {
                tenure.running.fetch_add(1, SeqCst);
                Role::Leader(Running(Arc::clone(tenure)))
            }
            Current { tenure: Some(_), .. } => Role::Changing,
            Current { tenure: None, .. } => Role::Follower(self.era()),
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

    pub fn begin(&self, term: u64, cluster: u128, committed: u64) -> Arc<Tenure> {
        let (is_over, running, confirmations, progress, ended) = Default::default();
        let committed = committed.into();
        let tenure =
            Tenure { term, cluster, committed, is_over, running, confirmations, progress, ended };
        let (tenure, mut current) = (Arc::new(tenure), self.current.lock());
        self.era.fetch_add(1, SeqCst);
        *current = Current { tenure: Some(Arc::clone(&tenure)), is_open: true };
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
        tenure.is_over.store(true, SeqCst);
        drop(current);
        tenure.progress.notify_waiters();
        tenure.ended.notify_waiters();
        Some(tenure)
    }

    /// Call it once the closed tenure's writes are undone.
    pub fn follow(&self) {
        *self.current.lock() = Current::default();
    }
}
