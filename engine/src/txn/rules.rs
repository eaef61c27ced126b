//! Changing a cluster's [`RemovalRules`]. A change takes a revision, and is committed or undone with it.
//!
//! A follower hides the keys that expire before the horizon. That is linearizable because no revision
//! after the horizon's has found such a key alive:
//! 1. The leader's clock reads no less than the horizon from before it is recorded, on any later leader too.
//! 2. Commands read the clock again after a scan has begun, and [`NextHorizon`] begins as one does.
//! 3. It then waits for the transactions under way, whose time stands still.

use super::keyspace::Keyspace;
use crate::commit::record::Record;
use crate::key::set::LockSet;
use crate::lock::acquire::Patience;
use crate::lock::scans::Scanning;
use crate::store::rules::RemovalRules;

/// A time that can become the horizon once the transactions with an earlier time have ended.
pub struct NextHorizon {
    time: u64,
    earlier: Scanning,
}

impl NextHorizon {
    /// Records the horizon unless one of those transactions still runs, and says whether it did.
    pub fn try_record(&mut self, space: &Keyspace) -> bool {
        let is_ready = self.earlier.wait_for_locks(&LockSet::everything(), Patience::Brief).is_ok();
        if is_ready {
            // The floor is lower only if the horizon has been withdrawn meanwhile.
            let time = || self.time.min(space.clock.floor());
            space.change_rules(|rules| rules.horizon = rules.horizon.max(time()));
        }
        is_ready
    }
}

impl Keyspace {
    /// The latest rules. On a leader they may not be committed yet.
    pub fn rules(&self) -> RemovalRules {
        self.rules_at(u64::MAX)
    }

    pub(crate) fn rules_at(&self, revision: u64) -> RemovalRules {
        let all = self.rules.lock();
        all.iter().rfind(|&&(from, _)| from <= revision).unwrap_or(&all[0]).1
    }

    /// For a leader. The rules are committed once the pipeline's last revision is.
    pub fn change_rules(&self, change: impl FnOnce(&mut RemovalRules)) {
        let mut all = self.rules.lock();
        let (_, old) = all[all.len() - 1];
        let mut new = old;
        change(&mut new);
        if new == old {
            return;
        }
        let watermark = self.pipeline.watermark().expect("only a leader changes the rules");
        let last_committed = all.iter().rposition(|&(from, _)| watermark.is_durable(from));
        all.drain(..last_committed.unwrap_or(0));
        all.push((self.pipeline.push_record(|_| Record::Rules(new)), new));
        self.clock.set_horizon(new.horizon);
        if new.horizon < old.horizon {
            self.clock.set_floor(new.horizon);
        }
    }

    /// For a leader: fixes the present time as the next horizon.
    pub fn next_horizon(&self) -> NextHorizon {
        let mut time = 0;
        let earlier = self.locks.start_scans([], || time = self.clock.raise_floor(), |_| ());
        NextHorizon { time, earlier }
    }

    /// For a leader whose time has been set back a long way: lets the clock read less than the horizon.
    pub fn withdraw_horizon(&self) {
        self.change_rules(|rules| rules.horizon = 0);
        self.clock.set_floor(0);
    }

    /// Takes back the changes after the last committed revision, as a leader steps down.
    pub fn undo_rules_after(&self, revision: u64) {
        self.adopt_rules(self.rules_at(revision));
    }

    /// Takes rules that are committed.
    pub(crate) fn adopt_rules(&self, rules: RemovalRules) {
        *self.rules.lock() = vec![(0, rules)];
        self.clock.set_floor(rules.horizon);
        self.clock.set_horizon(rules.horizon);
    }
}
