//! Transactions that find out as they go what they touch, as scripts do.
//!
//! Such a transaction adds to its lock. It cannot wait long for that while it holds other keys, or
//! two could wait for each other. So it gives up instead, is undone, and begins again.
//!
//! A transaction takes effect at the instant when it has all its locks. So each addition moves it
//! after every scan that has begun so far, and those scans must not see what it has written.

use std::ops::Bound::{Excluded, Included};
use std::ops::ControlFlow::{Break, Continue};
use std::time::Duration;

use skipkv_collections::record::Loaded;
use skipkv_collections::{Direction, pin};

use super::access::{Access, BYTES_PER_KEY, Busy, Mode, TRACKING_BYTES};
use crate::key::set::LockSet;
use crate::store::clock::Clock;
use crate::store::step::Step;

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

    /// Roughly how much memory the transaction has taken, in data and to keep track of its keys.
    pub fn bytes_taken(&self) -> usize {
        let Mode::Locked(transaction) = &self.mode else { return 0 };
        transaction.bookkeeping + transaction.bytes_added.try_into().unwrap_or(0)
    }

    fn grow(&mut self, set: &LockSet) -> Result<(), Busy> {
        self.spend(set.len() * BYTES_PER_KEY)?;
        let Mode::Locked(transaction) = &mut self.mode else { return Err(Busy) };
        let scans = match transaction.holding.extend(set, self.may_block.then_some(PATIENCE)) {
            Ok(scans) => scans,
            Err(in_the_way) => return Err(self.blocked_by(in_the_way)),
        };
        let sizes = set.spans().map(|(_, start, end)| start.len() + end.len() + TRACKING_BYTES);
        transaction.bookkeeping += sizes.sum::<usize>();

        // A scan shows a key as gone before it removes it. Our clock stands still, so we might find
        // that key alive, though we come after the scan. A snapshot shows nothing as gone.
        let (lock, steps) = (&transaction.holding.lock, self.scratch.changes.steps());
        let mut has_new_reader = false;
        for scan in scans.iter().filter(|scan| !self.view.knows(scan)) {
            scan.wait_until_open();
            if lock.overlaps(&scan.range) {
                scan.preserve_all(steps);
                has_new_reader |= scan.revision.is_none();
            }
        }
        let all = has_new_reader.then(|| lock.to_set());
        let is_in_doubt = match &all {
            Some(all) => self.has_lately_expired(all, steps),
            None => {
                scans.iter().any(|scan| scan.revision.is_none() && scan.range.overlaps(set))
                    && self.has_lately_expired(set, &[])
            }
        };
        self.view.lists.scans = scans;
        if is_in_doubt { Err(Busy) } else { self.join_journal() }
    }

    /// Whether a key of the set, or an old state, may have expired since our clock stopped.
    fn has_lately_expired(&self, set: &LockSet, steps: &[Step]) -> bool {
        let meanwhile = self.now()..Clock::new(&self.space.clock).now();
        let is_lately =
            |loaded: Loaded| loaded.record().expires.is_some_and(|time| meanwhile.contains(&time));
        let mut left = self.allowance() / BYTES_PER_KEY;
        let in_span = |(db, start, end)| {
            let (guard, range, mut found) = (&pin(), (Included(start), Excluded(end)), false);
            let table = self.space.databases.get(db).table(guard);
            if table.census().expiring > 0 {
                table.map().scan(range, Direction::Forward, guard, &mut |entry| {
                    left = left.saturating_sub(1);
                    found = left == 0 || is_lately(Loaded::new(entry));
                    if found { Break(()) } else { Continue(()) }
                });
            }
            found
        };
        let in_step = |step: &Step| match step {
            Step::Key(_, old) => old.load().is_some_and(is_lately),
            Step::Table(_, old) => old.census().expiring > 0,
        };
        !meanwhile.is_empty()
            && (set.is_everything() || steps.iter().any(in_step) || set.spans().any(in_span))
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
