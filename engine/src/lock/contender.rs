//! What a request that has met a lock keeps from one try to the next, until it is answered.

use std::sync::Arc;
use std::task::{Context, Poll};

use super::entry::{Age, Conflict};
use super::queue::QueuePlace;
use super::scans::ParkedScan;
use super::table::{Entered, LockTable};
use crate::key::set::LockSet;
use crate::limits::WORKER_KEYS;

#[derive(Default)]
pub struct Contender {
    pub(crate) age: Option<Age>,
    /// How often it has been suspended.
    pub(crate) losses: u32,
    /// Its lock, left waiting in the table so that younger requests cannot get in first.
    pub(crate) reservation: Option<Reservation>,
    /// Its scans, which keep their instants so that later transactions do not hold them up.
    pub(crate) parked_scans: Vec<ParkedScan>,
    /// All that its script had locked, or wanted to, when it had to start again.
    pub(crate) wanted: Option<LockSet>,
    pub(crate) restarts: u32,
    place: Option<QueuePlace>,
    is_suspended: bool,
    was_on_pool: bool,
    is_exclusive: bool,
}

pub(crate) struct Reservation {
    pub entered: Entered<Arc<LockTable>>,
    /// The locks that it has yet to outlast.
    pub conflicts: Vec<Conflict>,
    /// A share of [`LockTable::reservations`].
    pub _counted: Arc<()>,
}

/// Clients' ages begin here, so that the server's own threads are older than all of them. A suspended
/// request may itself be waiting for such a thread.
const CLIENT_AGES: Age = 1 << 62;

impl LockTable {
    pub fn next_client_age(&self) -> Age {
        CLIENT_AGES + self.next_age()
    }
}

impl Contender {
    pub(crate) fn age(&mut self, table: &LockTable) -> Age {
        *self.age.get_or_insert_with(|| table.next_client_age())
    }

    /// Puts the request in the queue of the key that it has failed to get. A scan shares its turn.
    pub(crate) fn suspend(
        &mut self,
        table: &LockTable,
        conflict: Conflict,
        is_on_pool: bool,
        is_scan: bool,
    ) {
        let age = self.age(table);
        // This keeps invariant 2 of the queues, for a try that has not contested the lock.
        if conflict.lock.age() >= age {
            conflict.lock.revoke();
        }
        // Any number of requests may be suspended, so none keeps a long list that it can do without.
        if let Some(wanted) = self.wanted.as_mut().filter(|wanted| wanted.len() > WORKER_KEYS)
            && self.reservation.is_none()
        {
            *wanted = wanted.covering_ranges();
        }
        self.losses += 1;
        (self.was_on_pool, self.is_exclusive) = (is_on_pool, is_on_pool && !is_scan);
        // The old turn ends only now, so that those behind it are not woken for nothing.
        self.place = Some(table.queues.join(conflict, (age, self.losses), self.is_exclusive));
        self.is_suspended = true;
    }

    /// Whether it has a place in a queue, or the turn that the place has led to.
    pub fn has_place(&self) -> bool {
        self.place.is_some()
    }

    /// Roughly the memory that it keeps.
    pub fn bytes(&self) -> usize {
        let reserved = self.reservation.as_ref().map(|kept| &kept.entered.lock.set);
        let sets = self.wanted.iter().chain(reserved).map(LockSet::bytes);
        let scans = self.parked_scans.iter().map(|parked| parked.scanning.scans[0].bytes_held());
        sets.chain(scans).sum()
    }

    /// Gives up its turn and its reservation, since the request has to wait for something else.
    pub fn step_aside(&mut self) {
        (self.reservation, self.place, self.is_suspended) = (None, None, false);
    }

    /// Whether the request is to [wait for its turn](Self::poll_turn).
    pub fn is_suspended(&self) -> bool {
        self.is_suspended
    }

    /// Ready once the request should try again. It must do so promptly, since others wait behind it.
    pub fn poll_turn(&self, cx: &Context) -> Poll<()> {
        self.place.as_ref().map_or(Poll::Ready(()), |place| place.poll(cx))
    }

    /// Begins the next try, and says whether that is for the blocking pool.
    pub fn resume(&mut self) -> bool {
        self.is_suspended = false;
        if self.was_on_pool && !self.is_exclusive {
            self.step_aside();
        }
        self.was_on_pool
    }
}
