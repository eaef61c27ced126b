//! One client's loop of reading, writing, and waiting for a leader or an event.

use std::future::pending;
use std::io::{self, ErrorKind};

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::broadcast::Receiver;
use tokio::time::timeout;

use super::Sentinel;
use super::conversation::{Conversation, Next};
use super::events::Event;

const READ_BYTES: usize = 512;

pub struct SentinelConnection<'a, S> {
    sentinel: &'a Sentinel,
    stream: S,
    conversation: Conversation<'a>,
    next: Next,
    /// This is `None` unless the client has a subscription.
    events: Option<Receiver<Event>>,
}

impl<'a, S: AsyncRead + AsyncWrite + Unpin> SentinelConnection<'a, S> {
    pub fn new(sentinel: &'a Sentinel, id: u64, stream: S) -> Self {
        let conversation = Conversation::new(id, &sentinel.name, sentinel.password.as_deref());
        SentinelConnection { sentinel, stream, conversation, next: Next::Read, events: None }
    }

    /// Serves the client until it has given the password, if there is one, or is finished.
    pub async fn log_in(&mut self) -> io::Result<()> {
        while self.next != Next::Close && !self.conversation.client.is_authenticated {
            self.step().await?;
        }
        Ok(())
    }

    /// Serves the client until it is finished, and gives the stream back to be closed.
    pub async fn serve(mut self) -> io::Result<S> {
        while self.next != Next::Close {
            self.step().await?;
        }
        Ok(self.stream)
    }

    async fn step(&mut self) -> io::Result<()> {
        if self.next == Next::AwaitLeader {
            self.sentinel.await_leader().await;
        } else if self.next == Next::Read && !self.receive().await? {
            self.next = Next::Close;
            return Ok(());
        }
        // The view is copied, since a borrow would keep Raft from publishing the next view.
        let view = self.sentinel.view.borrow().clone();
        self.next = self.conversation.answer(&view);
        // Listening begins before the client learns that it has subscribed, so it misses no event.
        let is_subscriber = self.conversation.client.subscriptions.count() > 0;
        if is_subscriber != self.events.is_some() {
            self.events = is_subscriber.then(|| self.sentinel.events.subscribe());
        }
        timeout(self.sentinel.write_time, self.send()).await?
    }

    /// Waits for input or an event. False means that the client has closed its end.
    async fn receive(&mut self) -> io::Result<bool> {
        let mut bytes = [0; READ_BYTES];
        tokio::select! {
            len = self.stream.read(&mut bytes) => match len? {
                0 => return Ok(false),
                len => self.conversation.input.extend_from_slice(&bytes[..len]),
            },
            event = next_event(&mut self.events) => self.conversation.tell(&event?),
        }
        Ok(true)
    }

    async fn send(&mut self) -> io::Result<()> {
        self.stream.write_all(&std::mem::take(&mut self.conversation.output)).await?;
        self.stream.flush().await
    }
}

async fn next_event(events: &mut Option<Receiver<Event>>) -> io::Result<Event> {
    let Some(events) = events else { return pending().await };
    events.recv().await.map_err(|missed| io::Error::new(ErrorKind::TimedOut, missed))
}
