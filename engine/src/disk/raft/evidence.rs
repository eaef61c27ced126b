//! What a log can show of its own history, and what it remembers of the other members'.

use super::high_water::HighWater;
use super::outline::{LogOutline, fit_one_log};
use super::record::Record;
use super::{LogId, RaftLog, Vote, term_of};

impl RaftLog {
    /// This member's own mark. Part of it may have yet to be synced.
    pub fn high_water(&self) -> HighWater {
        self.0.state.lock().index.high_water()
    }

    /// A mark that the member is known to have had on its disk.
    pub fn high_water_of(&self, member: u64) -> HighWater {
        let state = self.0.state.lock();
        match member == state.index.identity.member {
            true => state.synced_high_water,
            false => state.index.high_waters.get(&member).copied().unwrap_or_default(),
        }
    }

    /// Remembers a mark that a member has had on its disk. It goes out with the next write, or within
    /// about a second. A directory that is below its own member's mark does not open again.
    pub fn note_high_water(&self, member: u64, mark: HighWater) {
        let state = &mut *self.0.state.lock();
        let known = state.index.high_waters.get(&member).copied().unwrap_or_default();
        if mark > known && state.end.is_none() {
            state.record(Record::HighWater(member, mark));
        }
    }

    /// The leader counts a snapshot as acknowledged before the log has been purged up to it.
    pub(super) fn note_snapshot(&self, last: Option<LogId>) {
        self.0.state.lock().index.snapshot = last;
    }

    pub fn outline(&self) -> LogOutline {
        let index = &self.0.state.lock().index;
        LogOutline { committed: index.last_committed(), landmarks: index.landmarks.clone() }
    }

    /// The index of the first of a leader's entries that cannot be in one log with those that are
    /// committed here. Outside debug builds, openraft would pass over it.
    pub fn first_contradiction(
        &self,
        leader: Vote,
        entries: impl IntoIterator<Item = LogId>,
    ) -> Option<u64> {
        let index = &self.0.state.lock().index;
        let committed = index.last_committed()?;
        // A leader that has been deposed may lack committed entries, and Raft refuses it.
        if leader.leader_id.term < index.high_water().term.max(term_of(&committed)) {
            return None;
        }
        let fits = |id: LogId| {
            let own =
                if id.index < committed.index { index.id_at(id.index) } else { Some(committed) };
            own.or(index.purged).is_none_or(|own| fit_one_log(own, id))
        };
        entries.into_iter().find(|&id| !fits(id)).map(|id| id.index)
    }
}
