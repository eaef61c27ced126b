//! One socket, written and read at the same time.
//!
//! A server stops reading from a client that does not take its replies. Writing a whole pipeline
//! before reading would then wait for ever, so each wait here is for either direction.

use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bytes::{Buf, BytesMut};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite};

use crate::decoder::{Decoder, Frame};
use crate::{Error, Pipeline, Reply, Result};

const READ_SIZE: usize = 16 << 10;
/// The largest buffer that is kept between calls.
const IDLE_BUFFER: usize = 1 << 20;

/// A Unix socket, or a TCP stream with or without TLS.
pub(crate) trait Socket: AsyncRead + AsyncWrite + Unpin + Send + Sync {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send + Sync> Socket for T {}

pub(crate) struct Connection {
    socket: Box<dyn Socket>,
    received: BytesMut,
    /// The decoder is kept between calls, since a push may be half read when the last reply is
    /// complete.
    decoder: Decoder,
}

/// What is left to send.
struct Outgoing<'a> {
    bytes: &'a [u8],
    finished: bool,
}

impl Connection {
    pub(crate) fn new(socket: Box<dyn Socket>) -> Self {
        Self { socket, received: BytesMut::new(), decoder: Decoder::default() }
    }

    /// Sends the requests and hands over each reply, leaving out pushes. Unless this returns `Ok`,
    /// requests and replies may be out of step and the connection must be dropped.
    pub(crate) async fn exchange<E: From<Error>>(
        &mut self,
        requests: &Pipeline,
        timeout: Option<Duration>,
        mut on_reply: impl FnMut(Reply) -> Result<(), E>,
    ) -> Result<(), E> {
        if self.next_reply()?.is_some() || self.decoder.has_begun_reply(&self.received) {
            return Err(Error::Protocol("more replies came than were asked for".into()).into());
        }
        let mut outgoing = Outgoing { bytes: requests.encoded()?, finished: false };
        let mut awaited = requests.len();
        let mut largest_buffer = 0;
        while awaited > 0 {
            within(timeout, poll_fn(|cx| self.poll_transfer(cx, &mut outgoing))).await?;
            largest_buffer = largest_buffer.max(self.received.capacity());
            while awaited > 0
                && let Some(reply) = self.next_reply()?
            {
                awaited -= 1;
                on_reply(reply)?;
            }
        }
        // A request can be refused from its first bytes, while the rest has yet to go out.
        while !outgoing.finished {
            within(timeout, poll_fn(|cx| self.poll_send(cx, &mut outgoing).map(Ok))).await?;
        }
        if largest_buffer > IDLE_BUFFER {
            self.received = BytesMut::from(&self.received[..]);
        }
        Ok(())
    }

    /// Whether the other end is known to have closed it. This does not wait.
    pub(crate) fn is_closed(&mut self) -> bool {
        let mut nothing = Outgoing { bytes: &[], finished: true };
        let mut read = || self.poll_transfer(&mut Context::from_waker(Waker::noop()), &mut nothing);
        // The server may have sent an error before it closed, so the end may come only with the
        // second read.
        (0..2).any(|_| matches!(read(), Poll::Ready(Err(_))))
    }

    fn next_reply(&mut self) -> Result<Option<Reply>> {
        loop {
            match self.decoder.next(&mut self.received)? {
                Some(Frame::Push(_)) => {}
                Some(Frame::Reply(reply)) => return Ok(Some(reply)),
                None => return Ok(None),
            }
        }
    }

    /// The next reply or push. Meanwhile it sends `unsent`, and takes off what has gone, so it can
    /// be cancelled at any point.
    pub(crate) async fn receive(
        &mut self,
        unsent: &mut BytesMut,
        timeout: Option<Duration>,
    ) -> Result<Frame> {
        let mut largest_buffer = 0;
        loop {
            largest_buffer = largest_buffer.max(self.received.capacity());
            if let Some(frame) = self.decoder.next(&mut self.received)? {
                if largest_buffer > IDLE_BUFFER && self.received.len() < READ_SIZE {
                    self.received = BytesMut::from(&self.received[..]);
                }
                return Ok(frame);
            }
            let transfer = |cx: &mut Context| {
                // A finished flush would count as progress, and this would never wait.
                let finished = unsent.is_empty();
                if finished {
                    let _ = Pin::new(&mut self.socket).poll_flush(cx);
                }
                let mut outgoing = Outgoing { bytes: unsent, finished };
                let moved = self.poll_transfer(cx, &mut outgoing);
                let left = if outgoing.finished { 0 } else { outgoing.bytes.len() };
                unsent.advance(unsent.len() - left);
                moved
            };
            within(timeout, poll_fn(transfer)).await?;
        }
    }

    /// Ready once some bytes have moved, in either direction.
    fn poll_transfer(&mut self, cx: &mut Context, outgoing: &mut Outgoing) -> Poll<io::Result<()>> {
        let sent = self.poll_send(cx, outgoing);
        self.received.reserve(READ_SIZE);
        match pin!(self.socket.read_buf(&mut self.received)).poll(cx) {
            Poll::Pending => sent.map(Ok),
            Poll::Ready(Ok(1..)) => Poll::Ready(Ok(())),
            Poll::Ready(Err(e)) if e.kind() != io::ErrorKind::UnexpectedEof => Poll::Ready(Err(e)),
            Poll::Ready(_) => Poll::Ready(Err(io::Error::new(
                io::ErrorKind::UnexpectedEof,
                "the server closed it",
            ))),
        }
    }

    /// Ready when sending has moved on. A failure only ends the sending: a server that closes may
    /// have said why first, and reading finds that reply and then the failure.
    fn poll_send(&mut self, cx: &mut Context, outgoing: &mut Outgoing) -> Poll<()> {
        if outgoing.finished {
            return Poll::Pending;
        }
        let socket = Pin::new(&mut self.socket);
        if outgoing.bytes.is_empty() {
            return socket.poll_flush(cx).map(|_| outgoing.finished = true);
        }
        socket.poll_write(cx, outgoing.bytes).map(|written| match written {
            Ok(count @ 1..) => outgoing.bytes = &outgoing.bytes[count..],
            _ => outgoing.finished = true,
        })
    }
}

/// One step of I/O, with its time-out.
async fn within<T>(
    limit: Option<Duration>,
    step: impl Future<Output = io::Result<T>>,
) -> Result<T> {
    let outcome = match limit {
        Some(limit) => tokio::time::timeout(limit, step).await.or(Err(Error::Timeout(limit)))?,
        None => step.await,
    };
    outcome.map_err(Error::Io)
}

#[cfg(test)]
mod tests {
    use tokio::io::AsyncWriteExt;

    use super::*;

    const PING: &[u8] = b"*1\r\n$4\r\nPING\r\n";

    #[tokio::test]
    async fn a_peer_that_buffers_nothing_gets_a_whole_pipeline() {
        let (ours, mut theirs) = tokio::io::duplex(16);
        tokio::spawn(async move {
            while theirs.read_exact(&mut [0; PING.len()]).await.is_ok() {
                theirs.write_all(b"+PONG\r\n").await.unwrap();
            }
        });
        let mut pipeline = Pipeline::new();
        for _ in 0..1000 {
            pipeline.ping();
        }
        let mut replies = Vec::new();
        let keep = |reply| {
            replies.push(reply);
            Ok::<_, Error>(())
        };
        let timeout = Some(Duration::from_secs(30));
        Connection::new(Box::new(ours)).exchange(&pipeline, timeout, keep).await.unwrap();
        assert_eq!(replies, vec![Reply::Status("PONG".into()); 1000]);
    }

    #[tokio::test]
    async fn a_push_is_never_a_reply_wherever_it_is_cut() {
        let push = b"|1\r\n+a\r\n+b\r\n>2\r\n$4\r\nnews\r\n*1\r\n:9\r\n";
        let mut pipeline = Pipeline::new();
        pipeline.ping();
        for cut in 0..=push.len() {
            let (ours, mut theirs) = tokio::io::duplex(1024);
            let mut connection = Connection::new(Box::new(ours));
            let mut replies = Vec::new();
            for parts in [[push, &b":1\r\n"[..], &push[..cut]], [&push[cut..], b":2\r\n", b":"]] {
                theirs.write_all(&parts.concat()).await.unwrap();
                let keep = |reply| {
                    replies.push(reply);
                    Ok::<_, Error>(())
                };
                connection.exchange(&pipeline, None, keep).await.unwrap();
            }
            assert_eq!(replies, [Reply::Integer(1), Reply::Integer(2)]);
            let unasked = connection.exchange(&pipeline, None, |_| Ok(())).await;
            assert!(matches!(unasked, Err(Error::Protocol(_))));
        }
    }

    #[tokio::test]
    async fn the_reason_for_closing_is_read_though_sending_failed() {
        let (ours, mut theirs) = tokio::io::duplex(64);
        theirs.write_all(b"-ERR too large\r\n").await.unwrap();
        drop(theirs);
        let mut pipeline = Pipeline::new();
        pipeline.set("key", [0; 1000]);
        let check = |reply: Reply| reply.into_result().map(drop);
        let outcome = Connection::new(Box::new(ours)).exchange(&pipeline, None, check).await;
        assert!(matches!(outcome, Err(Error::Server(text)) if text == "ERR too large"));
    }
}
