//! A connection whose next request is blocked. It goes on sending earlier replies, and reading, so that
//! it notices at once when the client goes.

use std::future::poll_fn;
use std::io;
use std::mem::MaybeUninit;
use std::pin::{Pin, pin};
use std::task::{Context, Poll};

use tokio::io::ReadBuf;
use tokio::time::sleep_until;

use super::connection::{Connection, read_len};
use super::stream::Stream;
use crate::clients::Ending;
use crate::command::Release;
use crate::session::{Buffers, Session};

impl<S: Stream> Connection<S> {
    /// Waits until the request is worth another try. An error ends the connection.
    pub(super) async fn block(&mut self, session: &mut Session) -> io::Result<()> {
        let Some(mut buffers) = self.buffers.take() else { return Ok(()) };
        // Thousands may wait, so each keeps only the bytes that it needs.
        let is_small = buffers.is_nearly_empty();
        if is_small {
            let small = buffers.move_into(Box::default());
            self.home.pool.borrow_mut().give_back(std::mem::replace(&mut buffers, small));
        }
        let deadline = session.blocked().and_then(|blocked| blocked.deadline);
        let mut timer = pin!(deadline.map(|deadline| sleep_until(deadline.into())));
        let counted = session.shared.clients.count_as_blocked(&session.client);
        let release = poll_fn(|cx| {
            let polled = self.poll_blocked(cx, &mut buffers, session);
            session.client.mark_waiting();
            session.count_buffers(Some(&buffers));
            match timer.as_mut().as_pin_mut().filter(|_| polled.is_pending()) {
                Some(timer) => timer.poll(cx).map(|()| Ok(Some(Release::TimedOut))),
                None => polled,
            }
        })
        .await?;
        drop(counted);
        release.into_iter().for_each(|release| session.release(release));
        if is_small && buffers.is_nearly_empty() {
            buffers = buffers.move_into(self.home.pool.borrow_mut().take());
        }
        (self.buffers, self.running_since) = (Some(buffers), None);
        Ok(())
    }

    /// Ready with no release if the request has been woken.
    fn poll_blocked(
        &mut self,
        cx: &mut Context,
        buffers: &mut Buffers,
        session: &Session,
    ) -> Poll<io::Result<Option<Release>>> {
        let ending = session.client.ending();
        if ending == Some(Ending::Now) {
            return Poll::Ready(Err(io::ErrorKind::ConnectionAborted.into()));
        }
        _ = self.poll_output(cx, &mut buffers.output, session)?;
        let mut room = [MaybeUninit::uninit(); 16 << 10];
        while !buffers.input_ended {
            // With no room to read on, it would not notice if the client went.
            if buffers.unread() >= session.most_backlog() {
                return Poll::Ready(Ok(Some(Release::TimedOut)));
            }
            let mut room = ReadBuf::uninit(&mut room);
            let Poll::Ready(read) = Pin::new(&mut self.stream).poll_read(cx, &mut room) else {
                break;
            };
            let len = read_len(read.map(|()| room.filled().len()), session)?;
            buffers.add_input(room.filled());
            buffers.input_ended = len == 0;
        }
        Poll::Ready(Ok(match session.blocked() {
            _ if buffers.input_ended => Some(Release::Disconnected),
            _ if ending.is_some() => Some(Release::TimedOut),
            Some(blocked) if !blocked.is_woken() => return Poll::Pending,
            _ => None,
        }))
    }
}
