//! Who gives way when locks overlap.
//!
//! A request first tries *politely*: it takes its keys if they are all free, and otherwise holds none
//! while it waits. That lets a thread run many short transactions in a row on a hot key. A request that
//! keeps losing *insists*: it leaves a waiting lock in the table, which younger requests must wait for.
//! A running lock that grows follows the wait-die rule: the older waits, and the younger starts again.
//!
//! Invariants:
//! 1. A lock runs only once each lock that it has found is over, or is waiting behind this one.
//! 2. A waiting lock waits only for running locks and older ones. It revokes the others.
//! 3. A running lock waits only for younger running ones. So there is no deadlock.
//! 4. A request keeps its age until it is answered, so it becomes the oldest and nobody starves.
//! 5. Only the server's own threads wait long. A client's request is suspended, and holds no thread.

use std::sync::Arc;
use std::time::Duration;

use super::contender::{Contender, Reservation};
pub use super::entry::Patience;
use super::entry::{Age, BRIEF_TIME, Conflict, Lock, NO_AGE};
use super::registry::View;
use super::sync::Instant;
use super::table::{Holding, LockTable};
use crate::key::set::LockSet;

/// How long a thread tries politely, behind locks that should be over soon.
const POLITE_TIME: Duration = Duration::from_micros(300);
/// How long a slow transaction waits for more keys, rather than lose its work.
const SLOW_GROWTH_TIME: Duration = Duration::from_millis(10);
/// A request that has lost to this many slow locks leaves its lock in the table while it waits.
pub const POLITE_LOSSES: u32 = 3;
/// Reservations are in lists that other requests walk, so there are at most about this many.
const MOST_RESERVATIONS: usize = 64;

/// The thread that wants a lock.
#[derive(Clone, Copy)]
pub struct Requester {
    /// Where its locks on keys are listed. Without a slot, all its locks are wide.
    pub slot: Option<usize>,
    /// It may keep the lock for long.
    pub is_slow: bool,
    pub patience: Patience,
}

/// Made at a request's first conflict.
pub type Contest = Option<Box<Contender>>;

impl LockTable {
    /// Locks a set, or gives the lock to wait for. `view` then has the scans that must hear of writes to it.
    #[inline]
    pub fn acquire<'a>(
        self: &'a Arc<Self>,
        set: LockSet,
        who: Requester,
        view: &mut View,
        contest: &mut Contest,
    ) -> Result<Holding<'a>, Conflict> {
        let holding = if contest.is_none() || who.patience == Patience::None {
            match self.try_lock(set, NO_AGE, who, view) {
                Ok(holding) => holding,
                Err((_, conflict)) if who.patience == Patience::None => return Err(conflict),
                Err(failure) => {
                    self.contend(failure, who, view, contest.get_or_insert_default())?
                }
            }
        } else {
            self.try_again(set, who, view, contest.get_or_insert_default())?
        };
        // The view is taken last, so that it has every scan that the keys' last holders knew of.
        self.registry.refresh(view);
        for scan in view.scans.iter().filter(|scan| scan.range.overlaps(&holding.lock.set)) {
            scan.wait_until_open();
        }
        Ok(holding)
    }

    /// One polite try. A failure gives the lock back, which is over.
    #[inline]
    fn try_lock(
        &self,
        set: LockSet,
        age: Age,
        who: Requester,
        view: &mut View,
    ) -> Result<Holding<'_>, (Arc<Lock>, Conflict)> {
        let mut conflicts = Vec::new();
        let holding =
            self.enter(Lock::running(set, age, who.is_slow), who.slot, view, &mut conflicts);
        if conflicts.is_empty() {
            return Ok(holding);
        }
        let slowest = conflicts.iter().position(|conflict| conflict.lock.is_slow());
        Err((Arc::clone(&holding.lock), conflicts.swap_remove(slowest.unwrap_or(0))))
    }

    #[cold]
    fn try_again<'a>(
        self: &'a Arc<Self>,
        set: LockSet,
        who: Requester,
        view: &mut View,
        contender: &mut Contender,
    ) -> Result<Holding<'a>, Conflict> {
        let is_for_set = |kept: &Reservation| kept.entered.lock.set == set;
        contender.reservation = contender.reservation.take().filter(is_for_set);
        // A script that starts again would lose its place to new ones, which ask for little at first.
        if contender.reservation.is_some() || contender.wanted.is_some() {
            return self.insist(&set, who, view, contender, Instant::now());
        }
        self.try_lock(set, contender.age.unwrap_or(NO_AGE), who, view)
            .or_else(|failure| self.contend(failure, who, view, contender))
    }

    /// Goes on trying politely after a first failure, and then insists.
    #[cold]
    fn contend<'a>(
        self: &'a Arc<Self>,
        (lost, mut conflict): (Arc<Lock>, Conflict),
        who: Requester,
        view: &mut View,
        contender: &mut Contender,
    ) -> Result<Holding<'a>, Conflict> {
        let (began, age, mut losses) = (Instant::now(), lost.age(), contender.losses);
        loop {
            let blocker = &conflict.lock;
            if blocker.is_slow() {
                let would_win = who.patience == Patience::Unlimited || blocker.age() > age;
                if losses >= POLITE_LOSSES || would_win && blocker.is_waiting() {
                    break;
                } else if who.patience != Patience::Unlimited {
                    return Err(self.at_lowest_key(conflict, &lost.set, who));
                }
                blocker.wait_until(None);
                losses += 1;
            } else if Instant::now() > began + POLITE_TIME
                || !blocker.wait_until(Some(began + POLITE_TIME))
            {
                break;
            }
            match self.try_lock(lost.set.clone(), age, who, view) {
                Ok(holding) => return Ok(holding),
                Err((_, next)) => conflict = next,
            }
        }
        self.insist(&lost.set, who, view, contender, began)
    }

    /// Waits with a lock in the table. If it runs out of patience it may leave that as a reservation.
    fn insist<'a>(
        self: &'a Arc<Self>,
        set: &LockSet,
        who: Requester,
        view: &mut View,
        contender: &mut Contender,
        began: Instant,
    ) -> Result<Holding<'a>, Conflict> {
        let (age, deadline) = match who.patience {
            Patience::Unlimited => (self.next_age(), None),
            _ => (contender.age(self), Some(began + BRIEF_TIME)),
        };
        loop {
            let (holding, mut conflicts) = match contender.reservation.take() {
                Some(kept) if kept.entered.lock.is_waiting() => {
                    kept.entered.lock.set_behind(None);
                    kept.entered.lock.set_slow(false);
                    (kept.entered.rebind(&**self), kept.conflicts)
                }
                _ => {
                    let (lock, mut conflicts) = (Lock::waiting(set.clone(), age), Vec::new());
                    (self.enter(lock, who.slot, view, &mut conflicts), conflicts)
                }
            };
            conflicts.retain(|Conflict { lock: other, .. }| {
                !(other.is_over() || other.age() >= age && other.revoke())
            });
            // The slow ones come first, so as not to wait for another and then give up anyway.
            conflicts.sort_by_cached_key(|conflict| !conflict.lock.is_slow());
            let own = &holding.lock;
            let outlasts = |conflict: &&Conflict| {
                let is_slow = conflict.lock.is_slow();
                own.set_slow(is_slow);
                if is_slow && deadline.is_some() {
                    return conflict.lock.is_over();
                }
                wait_behind(own, &conflict.lock, deadline)
            };
            let Some(blocker) = conflicts.iter().find(|conflict| !outlasts(conflict)).cloned()
            else {
                own.set_slow(who.is_slow);
                if own.start() {
                    return Ok(holding);
                }
                continue;
            };
            // An older reservation on its keys goes first anyway, so it needs none yet.
            let is_first = !conflicts.iter().any(|conflict| conflict.lock.is_waiting());
            let has_room = Arc::strong_count(&self.reservations) <= MOST_RESERVATIONS;
            if contender.losses >= POLITE_LOSSES && is_first && has_room {
                own.set_slow(true);
                own.set_behind(Some(&blocker.lock));
                let entered = holding.rebind(Arc::clone(self));
                contender.reservation = Some(Reservation {
                    entered,
                    conflicts,
                    _counted: Arc::clone(&self.reservations),
                });
            }
            return Err(self.at_lowest_key(blocker, set, who));
        }
    }

    /// Slow requests for the same keys must meet in one queue, in whatever order they name them.
    /// Otherwise each release would wake one in every queue, and all but one in vain.
    fn at_lowest_key(&self, conflict: Conflict, set: &LockSet, who: Requester) -> Conflict {
        let lowest = who.is_slow.then(|| conflict.lock.set.lowest_common_key(set)).flatten();
        let key_hash = lowest.map_or(conflict.key_hash, |(db, key)| self.stripes.hash(db, key));
        Conflict { key_hash, ..conflict }
    }
}

impl Holding<'_> {
    /// Adds to a running lock, and says whether any of `more` was new to it. After a failure the
    /// transaction must be undone.
    #[inline]
    pub fn extend(
        &mut self,
        more: &LockSet,
        who: Requester,
        view: &View,
        contest: &mut Contest,
    ) -> Result<bool, Conflict> {
        let mut conflicts = Vec::new();
        let has_grown = self.add(more, view, &mut conflicts);
        if !conflicts.is_empty() {
            self.wait_or_die(conflicts, who, contest.get_or_insert_default())?;
        }
        Ok(has_grown)
    }

    #[cold]
    fn wait_or_die(
        &self,
        conflicts: Vec<Conflict>,
        who: Requester,
        contender: &mut Contender,
    ) -> Result<(), Conflict> {
        let (table, own) = (self.table, &*self.lock);
        assert!(own.is_running(), "only a running lock grows");
        let age = *contender.age.insert(own.age_or(|| table.next_client_age()));
        let deadline = Instant::now() + if who.is_slow { SLOW_GROWTH_TIME } else { BRIEF_TIME };
        for conflict in conflicts {
            let other = &*conflict.lock;
            if other.is_over() || other.is_waiting() && other.is_behind(own) {
                continue;
            }
            let is_younger = other.age_or(|| table.next_client_age()) > age;
            let is_worth_a_wait = who.is_slow || !other.is_slow();
            if !is_younger
                || !(other.revoke() || is_worth_a_wait && wait_behind(own, other, Some(deadline)))
            {
                return Err(conflict);
            }
        }
        Ok(())
    }
}

/// Says whether `other` was over in time.
fn wait_behind(own: &Lock, other: &Lock, deadline: Option<Instant>) -> bool {
    own.set_behind(Some(other));
    let is_over = other.wait_until(deadline);
    own.set_behind(None);
    if !is_over {
        other.note_wait_in_vain();
    }
    is_over
}
