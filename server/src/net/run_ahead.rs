//! Lets a long pipeline share its commits. A cluster's commit can take a round trip between distant
//! members, and one read of a socket brings only a few requests.

use std::future::poll_fn;
use std::task::Poll;

use super::connection::{Connection, send_at};
use super::stream::Stream;
use crate::session::{Buffers, Session, Stop};

/// A connection waits for the commit once its requests or its writes come to about this much.
const MOST_BYTES: usize = 1 << 20;
/// More has probably arrived behind a read of this size.
const LARGE_READ: usize = 8 << 10;

impl<S: Stream> Connection<S> {
    /// Whether its replies wait for a commit, and it can afford the requests that seem to follow.
    /// `taken` is the size of those that it has run ahead with.
    #[inline]
    pub(super) fn may_run_ahead(&self, session: &Session, stop: Stop, taken: usize) -> bool {
        let has_room = |buffers: &Buffers| {
            let has_more = buffers.has_partial_request() || self.last_read >= LARGE_READ;
            (stop == Stop::Paused || stop == Stop::Starved && has_more)
                && buffers.held.written_bytes > 0
                && buffers.held.written_bytes.max(taken) + buffers.expected_input() < MOST_BYTES
                && buffers.output.len() - self.sent < send_at(session)
        };
        session.shared.member.is_some()
            && self.buffers.as_deref().is_some_and(has_room)
            && !session.shared.client_memory.is_watched()
            && session.client.ending().is_none()
    }

    /// Answers requests for as long as they are at hand. It sends nothing, since the replies are held.
    pub(super) async fn run_ahead(&mut self, session: &mut Session, mut stop: Stop) -> Stop {
        let first_credit = self.credit;
        loop {
            self.running_since = None;
            self.stream.yield_now().await;
            if stop == Stop::Starved && !self.try_read(session).await {
                return stop;
            } else if session.client.ending().is_some() {
                return Stop::Paused;
            }
            let replies = |this: &Self| this.buffers.as_ref().map(|buffers| buffers.output.len());
            let before = replies(self);
            stop = self.answer(session);
            // A pause with no reply means that the held ones are of an earlier tenure.
            if stop == Stop::Paused && replies(self) == before
                || !self.may_run_ahead(session, stop, self.credit - first_credit)
            {
                return stop;
            }
        }
    }

    /// Reads what has arrived, and says whether that was anything. The next read meets an error again.
    async fn try_read(&mut self, session: &Session) -> bool {
        let Some(mut buffers) = self.buffers.take() else { return false };
        let mut read = Poll::Pending;
        // With io_uring, the first try may only ask for the bytes.
        for _ in 0..2 {
            read = poll_fn(|cx| Poll::Ready(self.poll_read(cx, &mut buffers, session))).await;
            if read.is_ready() {
                break;
            }
            self.stream.yield_now().await;
        }
        let has_read = matches!(read, Poll::Ready(Ok(())));
        if has_read {
            buffers.held.expect_later_requests();
        }
        self.buffers = Some(buffers);
        has_read
    }
}
