//! Whether this member may vote and lead. Every vote, confirmation and candidacy asks here.

use std::sync::atomic::Ordering::Relaxed;

use super::Member;

impl Member {
    /// While this is false, it grants no vote or pre-vote, confirms no leader for reads, and does not lead.
    pub(super) fn may_vote(&self) -> bool {
        self.failure().is_none()
    }

    /// While this is false, it does not stand for election, and no leader hands over to it.
    pub(super) fn may_lead(&self) -> bool {
        self.may_vote() && !self.monitor.is_retiring.load(Relaxed)
    }
}
