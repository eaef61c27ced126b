//! Transactions that find out as they go what they touch, as scripts do.
//!
//! Such a transaction adds to its lock. It cannot wait long for that while it holds other keys, or
//! two could wait for each other. So it gives up instead, is undone, and begins again.
//!
//! A transaction takes effect at the instant when it has all its locks. So each addition moves it
//! after every scan that has begun so far, and those scans must not see what it has written.

use std::ops::Bound::{Excluded, Included};
use std::ops::ControlFlow::{Break, Continue};
use std::sync::Arc;
use std::time::Duration;

use skipkv_collections::record::Loaded;
use skipkv_collections::{Direction, pin};

use super::WORKER_KEYS;
use super::access::{Access, BYTES_PER_KEY, Busy, Mode};
use super::clock::Clock;
use super::lock_set::LockSet;
use super::scan::Scan;

/// How long a transaction on the blocking pool waits for more keys before it gives up.
const PATIENCE: Duration = Duration::from_millis(10);

impl Access<'_> {
    /// Lets the [undoable](super::Undoable) transaction under way touch `set` too. If that fails,
    /// abort it, and see [`take_wanted`](Self::take_wanted).
    #[inline]
    pub fn extend_lock(&mut self, set: &LockSet) -> Result<(), Busy> {
        match &self.mode {
            Mode::Locked(transaction) if transaction.holding.lock.covers(set) => Ok(()),
            _ => self.grow(set).inspect_err(|_| self.note_wanted(set)),
        }
    }

    /// All that a blocking caller's transaction had locked or wanted to, when it could not go on.
    pub fn take_wanted(&mut self) -> Option<LockSet> {
        self.scratch.blocker = None;
        self.scratch.wanted.take().map(|set| *set)
    }

    /// How many more bytes the data takes than when the transaction began.
    pub fn bytes_added(&self) -> usize {
        let Mode::Locked(transaction) = &self.mode else { return 0 };
        transaction.bytes_added.try_into().unwrap_or(0)
    }

    fn grow(&mut self, set: &LockSet) -> Result<(), Busy> {
        self.spend(set.len() * BYTES_PER_KEY)?;
        let Mode::Locked(transaction) = &self.mode else { return Err(Busy) };
        let scans = match transaction.holding.extend(set, self.may_block.then_some(PATIENCE)) {
            Ok(scans) => scans,
            Err(in_the_way) => return Err(self.blocked_by(in_the_way)),
        };
        for scan in scans.iter().filter(|scan| !self.view.knows(scan)) {
            scan.wait_until_open();
            if transaction.holding.lock.overlaps(&scan.range) {
                scan.preserve_all(self.scratch.changes.steps());
            }
        }
        // A scan shows a key as gone before it removes it. Our clock stands still, so we could find
        // that key alive after the scan.
        let is_reading = |scan: &Arc<Scan>| scan.revision.is_none() && scan.range.overlaps(set);
        let is_in_doubt = scans.iter().any(is_reading) && self.may_have_expired_since_start(set);
        self.view.lists.scans = scans;
        if is_in_doubt { Err(Busy) } else { Ok(()) }
    }

    fn may_have_expired_since_start(&self, set: &LockSet) -> bool {
        let meanwhile = self.now()..Clock::new(&self.space.clock).now();
        let (guard, mut seen) = (&pin(), 0);
        let mut has_any = |(db, start, end)| {
            let range = (Included(start), Excluded(end));
            let (table, mut found) = (self.space.databases.get(db).table(guard), false);
            if table.census().expiring > 0 {
                table.map().scan(range, Direction::Forward, guard, &mut |entry| {
                    let expires = Loaded::new(entry).record().expires;
                    seen += 1;
                    found = seen > WORKER_KEYS || expires.is_some_and(|t| meanwhile.contains(&t));
                    if found { Break(()) } else { Continue(()) }
                });
            }
            found
        };
        !meanwhile.is_empty() && (set.is_everything() || set.spans().any(&mut has_any))
    }

    #[cold]
    fn note_wanted(&mut self, more: &LockSet) {
        if let (Mode::Locked(transaction), true) = (&self.mode, self.may_block) {
            let mut wanted = transaction.holding.lock.to_set();
            wanted.add_all(more);
            self.scratch.wanted = Some(Box::new(wanted));
        }
    }
}
