//! How far a member has come, in a form that never goes back.
//!
//! Raft is safe only while no member forgets a vote or an entry that it has acknowledged. So members
//! remember each other's marks, and one that is below its mark runs on an older copy of its files.

use super::codec::{Codec, struct_codec};
use super::{LogId, term_of};

/// A member's term, and its last entry of that term.
///
/// A later leader can truncate a log, but only once the term has risen. Within a term, a log that has
/// an entry of that term only grows. So marks never fall, in the order of these two fields.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct HighWater {
    pub term: u64,
    /// 0 until the member has an entry of that term.
    pub index: u64,
}

struct_codec!(HighWater { term, index });

impl HighWater {
    pub(super) fn of(term: u64, last: Option<LogId>) -> HighWater {
        let index = last.filter(|last| term_of(last) == term).map_or(0, |last| last.index);
        HighWater { term, index }
    }

    /// The least mark of a member that has acknowledged this entry.
    pub fn at(entry: LogId) -> HighWater {
        HighWater::of(term_of(&entry), Some(entry))
    }
}
