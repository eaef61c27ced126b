//! Transactions that find out as they go what they touch, as scripts do.
//!
//! Such a transaction adds to its lock. If it has to give way to another, it is undone and begins again,
//! and then locks from the start all that it has wanted so far.
//!
//! A transaction takes effect at the instant when it has all its locks. So each addition moves it
//! after every scan that has begun so far, and those scans must not see what it has written.

use super::access::{Access, BYTES_PER_KEY, Busy, Hold, Mode, TRACKING_BYTES};
use crate::key::set::LockSet;

impl Access<'_> {
    /// Lets the [undoable](super::transaction::Undoable) transaction under way touch `set` too. If that
    /// fails, abort it, and see [`wanted`](Self::wanted).
    #[inline]
    pub fn extend_lock(&mut self, set: &LockSet) -> Result<(), Busy> {
        let who = self.requester();
        let Mode::Locked(transaction) = &mut self.mode else { unreachable!("it has a lock") };
        let Hold::Lock(holding) = &mut transaction.hold else { unreachable!("it is not latched") };
        match holding.extend(set, who, &self.view, &mut self.scratch.contest) {
            Ok(false) => return Ok(()),
            Ok(true) => {}
            // The next try waits for that lock, as part of all that it wants.
            Err(_) => return Err(self.start_again()),
        }
        let sizes = set.spans().map(|(_, start, end)| start.len() + end.len() + TRACKING_BYTES);
        transaction.bookkeeping += sizes.sum::<usize>();
        self.move_after_scans();
        self.join_journal().map_err(|Busy| self.start_again())?;
        self.spend(set.len() * BYTES_PER_KEY)
    }

    /// Call it before committing a transaction that may have grown, and abort that if it fails.
    ///
    /// The transaction's clock has stood still, while others have gone on removing the expired keys that
    /// it had not locked yet. It must not show one of those as gone, and one that expired earlier as alive.
    #[inline]
    pub fn check_clock(&mut self) -> Result<(), Busy> {
        let has_grown = self.mode.lock().is_some_and(|lock| lock.has_grown());
        if has_grown && self.clock.has_been_overtaken() { Err(self.start_again()) } else { Ok(()) }
    }

    /// All that the request had locked or wanted to when it last had to start again.
    #[inline]
    pub fn wanted(&self) -> Option<&LockSet> {
        self.scratch.contest.as_ref()?.wanted.as_ref()
    }

    /// How often the request has had to start again.
    #[inline]
    pub fn restarts(&self) -> u32 {
        self.scratch.contest.as_ref().map_or(0, |contender| contender.restarts)
    }

    /// Roughly how much memory the transaction has taken, in data and to keep track of its keys.
    pub fn bytes_taken(&self) -> usize {
        let Mode::Locked(transaction) = &self.mode else { return 0 };
        transaction.bookkeeping + transaction.bytes_added.try_into().unwrap_or(0)
    }

    /// Gives the scans that have begun since its last addition the old states of its keys.
    #[inline]
    fn move_after_scans(&mut self) {
        let registry = &self.space.locks.registry;
        if let Some(lock) = self.mode.lock().filter(|_| !registry.is_unchanged(&self.view)) {
            let view = registry.view();
            for scan in view.scans.iter().filter(|scan| !self.view.knows(scan)) {
                if lock.overlaps(&scan.range) {
                    scan.wait_until_open();
                    scan.preserve_all(self.scratch.write_set.steps());
                }
            }
            self.view = view;
        }
        for scan in &self.view.scans {
            scan.wait_until_open();
        }
    }

    #[cold]
    fn start_again(&mut self) -> Busy {
        if let Some(lock) = self.mode.lock() {
            let contender = self.scratch.contest.get_or_insert_default();
            contender.wanted = Some(lock.to_set());
            contender.restarts += 1;
        }
        Busy
    }
}
