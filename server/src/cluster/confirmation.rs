//! Confirming that a leader has not been replaced, as Raft's ReadIndex does, but many at a time.
//!
//! Each member of a majority, at some moment after a read arrived, has voted in no term later than the
//! leader's. A later leader needs the vote of one of them, and a member notes a vote in its log before it
//! gives it. So no later leader had been elected when the read arrived. This needs no clock and no disk.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use smallvec::SmallVec;
use tokio::time::{sleep, timeout};

use super::Member;
use super::peers::Peer;
use super::wire::{Request, Response};

/// The nearest majority is asked first, and the spare members if that has not answered by this time.
const SPARE_DELAY: Duration = Duration::from_millis(2);
const RETRY_DELAY: Duration = Duration::from_millis(20);

impl Member {
    /// The latest term in which it has voted or followed. `None` if its word must not count.
    pub(super) fn latest_term(&self) -> Option<u64> {
        self.log.latest_vote().filter(|_| self.may_vote()).map(|vote| vote.leader_id.term)
    }

    /// Whether the voters for which `counts` holds are a majority. While the voters change, they must be
    /// one of both the old and the new.
    pub(super) fn is_majority(&self, counts: impl Fn(u64) -> bool) -> bool {
        let membership = self.membership();
        let sets = membership.get_joint_config();
        !sets.is_empty()
            && sets.iter().all(|set| 2 * set.iter().filter(|&&id| counts(id)).count() > set.len())
    }

    /// Whether this member and `others` confirm the leader of `term`.
    pub(super) fn is_confirmed_by(&self, others: &[u64], term: u64) -> bool {
        self.latest_term() == Some(term)
            && self.is_majority(|id| id == self.id || others.contains(&id))
    }

    /// Returns once a majority has confirmed the leader of `term`, which may be never.
    pub(super) async fn confirm(&self, term: u64) {
        while timeout(self.peers.timing.answer_time(), self.ask_voters(term)).await != Ok(true) {
            sleep(RETRY_DELAY).await;
        }
    }

    async fn ask_voters(&self, term: u64) -> bool {
        let ask = |peer: Arc<Peer>| {
            let response = peer.call_pipelined(Request::LatestTerm);
            async move {
                let agrees =
                    matches!(response.await, Some(Response::Term(Some(its))) if its <= term);
                agrees.then_some(peer.id)
            }
        };
        let (mut answers, mut spares) = (FuturesUnordered::new(), SmallVec::<[_; 4]>::new());
        for peer in self.membership().voter_ids().filter_map(|id| self.peers.get(id)) {
            match peer.is_spare.load(Relaxed) {
                true => spares.push(peer),
                false => answers.push(ask(peer)),
            }
        }
        let (mut agreed, mut delay) = (SmallVec::<[u64; 4]>::new(), pin!(sleep(SPARE_DELAY)));
        while !self.is_confirmed_by(&agreed, term) {
            tokio::select! {
                biased;
                Some(answer) = answers.next() => agreed.extend(answer),
                () = &mut delay, if !spares.is_empty() => answers.extend(spares.drain(..).map(ask)),
                else => return false,
            }
        }
        true
    }
}
