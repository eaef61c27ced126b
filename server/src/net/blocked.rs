//! A connection whose next request is blocked. It goes on sending earlier replies, and reading, so that
//! it notices at once when the client goes.

use std::future::{pending, poll_fn};
use std::io;
use std::mem::{self, MaybeUninit};
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};

use tokio::io::ReadBuf;
use tokio::time::sleep_until;

use super::connection::{Connection, read_len};
use super::pressure::count_parked;
use super::stream::Stream;
use crate::client_memory::ALLOWANCE;
use crate::clients::Ending;
use crate::exec::{Blocked, Release};
use crate::session::{Buffers, Session};

impl<S: Stream> Connection<S> {
    /// Waits until the request is worth another try: for the lock if there is one, and otherwise to be
    /// woken. Says if it has been released instead. An error ends the connection.
    pub(super) async fn block(&mut self, session: &Session) -> io::Result<Option<Release>> {
        let Some(blocked) = session.blocked() else { return Ok(None) };
        let Some(mut buffers) = self.buffers.take() else { return Ok(None) };
        // Only the wait for a lock needs `cx`. A request that waits for a key or a change was given
        // this task's waker when it blocked.
        let poll_woken = |cx: &Context| {
            if session.is_locked_out() { session.poll_turn(cx) } else { blocked.poll_woken() }
        };
        let mut timed_out = pin!(async {
            match blocked.deadline.filter(|_| blocked.release.is_none()) {
                Some(deadline) => sleep_until(deadline.into()).await,
                None => pending().await,
            }
        });
        // A POP that waits only for a short lock has no place in line yet, and may still be overtaken.
        let is_arriving =
            session.is_locked_out() && blocked.place.is_none() && blocked.ticket.is_none();
        let counted =
            (!is_arriving).then(|| session.shared.clients.count_as_blocked(&session.client));
        session.footprint.release(&session.shared.client_memory, &session.client.account);
        let mut is_shrunk = false;
        let release = poll_fn(|cx| {
            let released = self.poll_client(cx, &mut buffers, blocked, session)?;
            // Thousands may wait, so each keeps only the bytes that it needs.
            if !is_shrunk && buffers.is_nearly_empty() {
                let small = buffers.move_into(Box::default());
                self.home.spare_buffers.borrow_mut().give_back(mem::replace(&mut buffers, small));
                is_shrunk = true;
            }
            session.client.mark_waiting();
            // Neither a lock nor the requests behind this one show a slow client. If room is short,
            // those requests make it time out early.
            if session.is_locked_out() || buffers.unread() >= ALLOWANCE {
                self.pace_meter.reset();
            }
            count_parked(session, Some(&mut buffers), &self.stream, &mut self.pace_meter);
            Poll::Ready(io::Result::Ok(match released {
                Poll::Ready(release) => Some(release),
                _ if poll_woken(cx).is_ready() => None,
                _ => ready!(timed_out.as_mut().poll(cx).map(|()| Some(Release::TimedOut))),
            }))
        })
        .await?;
        drop(counted);
        if is_shrunk && buffers.is_nearly_empty() {
            buffers = buffers.move_into(self.home.spare_buffers.borrow_mut().take());
        }
        (self.buffers, self.running_since) = (Some(buffers), None);
        Ok(release)
    }

    /// Writes and reads. Ready if the client or the server has ended the wait.
    fn poll_client(
        &mut self,
        cx: &mut Context,
        buffers: &mut Buffers,
        blocked: &Blocked,
        session: &Session,
    ) -> Poll<io::Result<Release>> {
        let ending = session.client.ending();
        if ending == Some(Ending::Now) {
            return Poll::Ready(Err(io::ErrorKind::ConnectionAborted.into()));
        }
        _ = self.poll_output(cx, &mut buffers.output, session)?;
        let memory = &session.shared.client_memory;
        let is_short = memory.is_full() || memory.has_overdue();
        let most = session.most_backlog().min(if is_short { ALLOWANCE } else { usize::MAX });
        let is_full = |buffers: &Buffers| buffers.unread() >= most;
        let mut room = [MaybeUninit::uninit(); 16 << 10];
        while !buffers.input_ended && !is_full(buffers) {
            let mut room = ReadBuf::uninit(&mut room);
            let Poll::Ready(read) = Pin::new(&mut self.stream).poll_read(cx, &mut room) else {
                break;
            };
            let len = read_len(read.map(|()| room.filled().len()), session)?;
            self.pace_meter.transferred += len as u64;
            buffers.add_input(room.filled());
            buffers.input_ended = len == 0;
        }
        match blocked.release {
            // Its last try has met a lock, and to try again at once would spin.
            Some(Release::Disconnected) => Poll::Pending,
            _ if buffers.input_ended => Poll::Ready(Ok(Release::Disconnected)),
            // With no room to read on, it would not notice if the client went.
            None if ending.is_some() || is_full(buffers) => Poll::Ready(Ok(Release::TimedOut)),
            _ => Poll::Pending,
        }
    }
}
