//! Group commit: deciding when the open batch is due.
//!
//! Clients that wait for each reply come straight back. So after a batch has become durable, the next
//! one waits a moment for as many clients as were just served, on top of those that wait already.

use std::mem;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use tokio::sync::Notify;
use tokio::time::timeout;

#[derive(Default)]
pub(super) struct GroupCommit {
    group: Mutex<Group>,
    /// These wake the sink, which is either a thread or a task.
    thread: Condvar,
    task: Notify,
}

/// The clients that wait for the open batch.
#[derive(Default)]
struct Group {
    /// The last revision that is not in the open batch.
    closed_through: u64,
    /// The last revision that a client waits for.
    wanted: u64,
    waiters: usize,
    expected: usize,
    /// The sink expects nobody, so the first client to wait has to wake it.
    is_resting: bool,
    is_urgent: bool,
}

enum Demand {
    Due,
    /// More clients are expected soon.
    Gathering,
    Idle,
}

impl Group {
    fn demand(&mut self) -> Demand {
        let demand = if mem::take(&mut self.is_urgent) || self.waiters >= self.expected.max(1) {
            Demand::Due
        } else if self.expected > 1 {
            Demand::Gathering
        } else {
            Demand::Idle
        };
        self.is_resting = matches!(demand, Demand::Idle);
        demand
    }
}

impl GroupCommit {
    pub fn restart(&self, revision: u64) {
        let mut group = self.group.lock();
        let Group { is_resting, is_urgent, .. } = *group;
        *group = Group { closed_through: revision, is_resting, is_urgent, ..Group::default() };
    }

    /// Counts a client that waits for a revision.
    pub fn join(&self, revision: u64) {
        let mut group = self.group.lock();
        if revision > group.closed_through {
            group.wanted = group.wanted.max(revision);
            group.waiters += 1;
            if mem::take(&mut group.is_resting) || group.waiters == group.expected {
                drop(group);
                self.wake_sink();
            }
        }
    }

    /// Makes the open batch due at once.
    pub fn hurry(&self) {
        self.group.lock().is_urgent = true;
        self.wake_sink();
    }

    fn wake_sink(&self) {
        if !self.thread.notify_one() {
            self.task.notify_one();
        }
    }

    /// Notes that a batch ends at `last`, and gives the number of clients that wait for it. `newest`
    /// gives the last revision that has been made.
    pub fn close(&self, last: u64, newest: impl FnOnce() -> u64) -> usize {
        let group = &mut *self.group.lock();
        // A client of an earlier sink may have asked for a revision that has been undone since.
        group.wanted = group.wanted.min(newest());
        group.closed_through = group.closed_through.max(last);
        group.expected = 0;
        // A client whose revision has just missed this batch must still make the next one due.
        let left = usize::from(group.wanted > group.closed_through);
        mem::replace(&mut group.waiters, left).saturating_sub(left)
    }

    /// Notes that this many clients are about to get their replies.
    pub fn expect(&self, served: usize) {
        let group = &mut *self.group.lock();
        group.expected = served + group.waiters;
    }

    /// Blocks until a batch is due, for `gathering` at most if clients are expected, and otherwise
    /// until `idle_until` at most.
    pub fn wait_until_due(&self, gathering: Duration, idle_until: Instant) {
        let mut group = self.group.lock();
        loop {
            let deadline = match group.demand() {
                Demand::Due => return,
                Demand::Gathering => Instant::now() + gathering,
                Demand::Idle => idle_until,
            };
            if self.thread.wait_until(&mut group, deadline).timed_out() {
                return;
            }
        }
    }

    /// [`wait_until_due`](Self::wait_until_due) for a task.
    pub async fn until_due(&self, gathering: Duration, idle: Duration) {
        loop {
            let longest = match self.group.lock().demand() {
                Demand::Due => return,
                Demand::Gathering => gathering,
                Demand::Idle => idle,
            };
            if timeout(longest, self.task.notified()).await.is_err() {
                return;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether another batch is due, after a client has asked for revision 2 and a batch has ended at 1.
    fn is_due_again(newest: u64) -> bool {
        let commit = GroupCommit::default();
        commit.join(2);
        commit.close(1, || newest);
        matches!(commit.group.lock().demand(), Demand::Due)
    }

    #[test]
    fn a_client_whose_revision_has_just_missed_a_batch_makes_the_next_one_due() {
        assert!(is_due_again(2));
    }

    #[test]
    fn a_wait_for_a_revision_that_has_been_undone_does_not() {
        assert!(!is_due_again(1));
    }
}
