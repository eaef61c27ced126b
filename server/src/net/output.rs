//! How a connection writes its replies, and a subscriber's messages between them.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Instant;

use skipkv_engine::WORKER_BYTES;

use super::connection::{Connection, Input, send_at};
use super::stream::Stream;
use crate::pubsub::Inbox;
use crate::session::Session;

impl<S: Stream> Connection<S> {
    /// Whether a subscriber must read its earlier messages before its next request is answered. They
    /// go ahead of the reply, so answering now would copy them all out of the chunks that it shares.
    pub(super) fn has_messages_due(&mut self, inbox: &Inbox, session: &Session) -> bool {
        let waiting = inbox.waiting();
        if self.input == Input::Wanted {
            self.messages_due = waiting;
        }
        waiting > WORKER_BYTES && self.messages_due > 0 && session.blocked().is_none()
    }

    /// Sends replies and messages. Ready once the replies have gone.
    #[inline]
    pub(super) fn poll_output(
        &mut self,
        cx: &mut Context,
        output: &mut Vec<u8>,
        session: &Session,
    ) -> Poll<io::Result<()>> {
        let flushed = self.poll_send(cx, output, session)?;
        let Some(inbox) = session.inbox() else { return flushed.map(Ok) };
        if self.input != Input::Over {
            self.send_messages(cx, inbox, output, session)?;
            return flushed.map(Ok);
        }
        // The last bytes of a connection must not be half a message.
        ready!(flushed);
        while inbox.take_rest_of_message(output, send_at(session)) > 0 {
            ready!(self.poll_send(cx, output, session))?;
        }
        Poll::Ready(Ok(()))
    }

    /// Sends a subscriber the messages that have arrived, for as long as it takes them.
    fn send_messages(
        &mut self,
        cx: &mut Context,
        inbox: &Inbox,
        output: &mut Vec<u8>,
        session: &Session,
    ) -> io::Result<()> {
        let mut due = inbox.waiting();
        while output.is_empty() && due > 0 {
            let taken = inbox.take(output, send_at(session));
            self.messages_due = self.messages_due.saturating_sub(taken);
            // Closing the inbox empties it, so less may be left than was due.
            due = due.saturating_sub(taken).min(inbox.waiting());
            _ = self.poll_send(cx, output, session)?;
            // Messages that came meanwhile have woken nobody, so ask for another turn.
            if due == 0 && output.is_empty() && inbox.waiting() > 0 {
                cx.waker().wake_by_ref();
            }
        }
        Ok(())
    }

    /// The connection is done once the system has its last replies.
    pub(super) fn poll_finish(&mut self, cx: &mut Context) -> Poll<io::Result<bool>> {
        Pin::new(&mut self.stream).poll_flush(cx).map_ok(|()| false)
    }

    fn poll_send(
        &mut self,
        cx: &mut Context,
        output: &mut Vec<u8>,
        session: &Session,
    ) -> Poll<io::Result<()>> {
        let sent_before = self.sent;
        while self.sent < output.len() {
            match Pin::new(&mut self.stream).poll_write(cx, &output[self.sent..])? {
                Poll::Ready(0) => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                Poll::Ready(written) => self.sent += written,
                Poll::Pending => break,
            }
        }
        let written = self.sent - sent_before;
        session.shared.stats.bytes_out.add(written as i64);
        self.pace_meter.transferred += written as u64;
        if self.sent < output.len() {
            if written > 0 {
                self.credit = self.credit.saturating_sub(written);
                session.client.mark_active(Instant::now());
            }
            if self.sent > output.len() / 2 {
                output.drain(..std::mem::take(&mut self.sent));
            }
            return Poll::Pending;
        }
        output.clear();
        (self.sent, self.credit) = (0, 0);
        if S::NEEDS_FLUSH { Pin::new(&mut self.stream).poll_flush(cx) } else { Poll::Ready(Ok(())) }
    }
}
