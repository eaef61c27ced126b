//! Publishing, and the connection that subscribes.

use std::collections::VecDeque;
use std::time::Duration;
use std::{fmt, io};

use bytes::{Bytes, BytesMut};
use skipkv_protocol::encode_request;

use crate::args::{Words, command};
use crate::cluster::Route;
use crate::commands::commands;
use crate::connection::Connection;
use crate::decoder::Frame;
use crate::{Client, Error, Options, Reply, Result, ToBytes};

commands! {
    "Pub/sub."

    /// Sends a message to a channel. Returns how many subscriptions it reached.
    fn publish(channel: impl ToBytes, message: impl ToBytes) -> u64 {
        command("PUBLISH").arg(channel).arg(message)
    }

    /// The channels that match a glob pattern and that someone subscribes to by name.
    fn pubsub_channels(pattern: impl ToBytes) -> Vec<Bytes> {
        command("PUBSUB").arg("CHANNELS").arg(pattern)
    }

    /// Each channel, with how many subscribe to it by name.
    fn pubsub_numsub(channels: impl IntoIterator<Item = impl ToBytes>) -> Vec<(Bytes, u64)> {
        command("PUBSUB").arg("NUMSUB").args(channels)
    }

    /// How many different patterns are subscribed to.
    fn pubsub_numpat() -> u64 { command("PUBSUB").arg("NUMPAT") }
}

impl Client {
    /// Gives this connection over to subscriptions. It starts with none.
    pub async fn into_subscriber(self) -> Result<Subscriber> {
        let (options, route, connection) = self.into_parts().await?;
        Ok(Subscriber {
            options,
            route,
            connection: Some(connection),
            unsent: BytesMut::new(),
            awaited: VecDeque::new(),
            inbox: VecDeque::new(),
            channels: 0,
            patterns: 0,
        })
    }
}

/// What was published.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Message {
    /// The channel that it was sent to.
    pub channel: Bytes,
    /// The pattern that matched, if it came by [`Subscriber::psubscribe`].
    pub pattern: Option<Bytes>,
    /// The message itself.
    pub payload: Bytes,
}

/// A connection that takes published messages.
///
/// ```
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), skipkv_client::Error> {
/// # let server = skipkv_server::Server::start(["--port", "0"]).unwrap();
/// # let addr = server.addr().to_string();
/// use skipkv_client::Client;
///
/// let mut subscriber = Client::connect(&addr).await?.into_subscriber().await?;
/// subscriber.subscribe(["news"]).await?;
///
/// Client::connect(&addr).await?.publish("news", "hello").await?;
/// assert_eq!(subscriber.next_message().await?.payload, "hello");
/// # Ok(()) }
/// ```
///
/// A call that changes the subscriptions returns once the server has confirmed it. Messages that
/// arrive meanwhile are kept for [`next_message`](Self::next_message). An empty list changes nothing.
///
/// # Cancellation and lost connections
///
/// Every call may be cancelled, and no message is lost by that. A request that is cancelled or times
/// out still goes ahead during later calls; if the server refuses it, `next_message` gives the error.
///
/// A subscriber never connects again by itself, since it would miss messages without anyone knowing.
/// Once the messages that did arrive have been taken, every call fails.
pub struct Subscriber {
    options: Options,
    route: Route,
    /// `None` once it has failed.
    connection: Option<Connection>,
    unsent: BytesMut,
    /// One for each request that has not been answered in full, oldest first.
    awaited: VecDeque<Awaited>,
    inbox: VecDeque<Result<Message>>,
    /// How many subscriptions of each kind the server has confirmed.
    channels: i64,
    patterns: i64,
}

/// What ends the answer to a request.
enum Awaited {
    Confirmations(usize),
    NoChannels,
    NoPatterns,
    Pong,
}

impl Subscriber {
    /// Subscribes to channels by name.
    pub async fn subscribe(
        &mut self,
        channels: impl IntoIterator<Item = impl ToBytes>,
    ) -> Result<()> {
        self.change(command("SUBSCRIBE").args(channels)).await
    }

    /// Subscribes to the channels that match glob patterns.
    pub async fn psubscribe(
        &mut self,
        patterns: impl IntoIterator<Item = impl ToBytes>,
    ) -> Result<()> {
        self.change(command("PSUBSCRIBE").args(patterns)).await
    }

    /// Ends subscriptions to channels. Their messages from before that can still be taken.
    pub async fn unsubscribe(
        &mut self,
        channels: impl IntoIterator<Item = impl ToBytes>,
    ) -> Result<()> {
        self.change(command("UNSUBSCRIBE").args(channels)).await
    }

    /// Ends subscriptions to patterns.
    pub async fn punsubscribe(
        &mut self,
        patterns: impl IntoIterator<Item = impl ToBytes>,
    ) -> Result<()> {
        self.change(command("PUNSUBSCRIBE").args(patterns)).await
    }

    /// Ends every subscription, to channels and to patterns.
    pub async fn unsubscribe_all(&mut self) -> Result<()> {
        self.queue(command("UNSUBSCRIBE"), Awaited::NoChannels);
        self.queue(command("PUNSUBSCRIBE"), Awaited::NoPatterns);
        self.confirm(2).await
    }

    /// Checks that the server answers, which tells a quiet channel from a dead connection.
    pub async fn ping(&mut self) -> Result<()> {
        self.queue(command("PING"), Awaited::Pong);
        self.confirm(1).await
    }

    /// Waits for the next message, for however long: the time-out of [`Options`] does not apply.
    /// It is safe to cancel, as in [`tokio::select!`] or [`tokio::time::timeout`].
    pub async fn next_message(&mut self) -> Result<Message> {
        loop {
            if let Some(message) = self.inbox.pop_front() {
                return message;
            }
            if let Some(refusal) = self.receive(None).await? {
                return Err(refusal);
            }
        }
    }

    /// Ends every subscription, drops the messages not yet taken, and gives the connection back.
    pub async fn into_client(mut self) -> Result<Client> {
        self.unsubscribe_all().await?;
        Ok(Client::new(self.options, self.route, self.connection.ok_or_else(lost)?))
    }

    async fn change(&mut self, words: Words) -> Result<()> {
        let names = words.0.len() - 1;
        if names == 0 {
            return Ok(());
        }
        self.queue(words, Awaited::Confirmations(names));
        self.confirm(1).await
    }

    fn queue(&mut self, Words(words): Words, awaited: Awaited) {
        if self.connection.is_some() {
            let mut request = Vec::new();
            encode_request(&mut request, &words);
            self.unsent.extend_from_slice(&request);
            self.awaited.push_back(awaited);
        }
    }

    /// Waits until every request is answered. The last `own` of them are the caller's.
    async fn confirm(&mut self, own: usize) -> Result<()> {
        let mut outcome = Ok(());
        loop {
            match self.receive(self.options.timeout).await? {
                Some(refusal) if self.awaited.len() < own => outcome = outcome.and(Err(refusal)),
                Some(refusal) => self.inbox.push_back(Err(refusal)),
                None => {}
            }
            if self.awaited.is_empty() {
                return outcome;
            }
        }
    }

    /// Deals with one frame, and returns it if it is an error reply.
    async fn receive(&mut self, timeout: Option<Duration>) -> Result<Option<Error>> {
        let connection = self.connection.as_mut().ok_or_else(lost)?;
        let frame = connection.receive(&mut self.unsent, timeout).await;
        let outcome = frame.and_then(|frame| self.sort(frame));
        if !matches!(outcome, Ok(_) | Err(Error::Timeout(_))) {
            self.connection = None;
        }
        outcome
    }

    /// Messages and confirmations are arrays in RESP2, and pushes in RESP3.
    fn sort(&mut self, frame: Frame) -> Result<Option<Error>> {
        use Reply::{Bytes as Text, Integer};
        let (items, pushed) = match frame {
            Frame::Push(items) => (items, true),
            Frame::Reply(Reply::Array(items)) => (items, false),
            Frame::Reply(Reply::Error(message)) => {
                self.awaited.pop_front();
                return Ok(Some(Error::Server(message)));
            }
            Frame::Reply(Reply::Status(status)) if status == "PONG" => {
                (vec![Text("pong".into())], false)
            }
            Frame::Reply(other) => return other.unexpected("a message or a confirmation"),
        };
        let (kind, rest) = match &items[..] {
            [Text(kind), rest @ ..] => (&kind[..], rest),
            _ => (&[][..], &[][..]),
        };
        match (kind, rest) {
            (b"message", [Text(channel), Text(payload)]) => self.keep(None, channel, payload),
            (b"pmessage", [Text(pattern), Text(channel), Text(payload)]) => {
                self.keep(Some(pattern), channel, payload);
            }
            // A confirmation gives the number of subscriptions of both kinds together.
            (b"subscribe" | b"unsubscribe", [_, Integer(total)]) => {
                self.channels = total.saturating_sub(self.patterns);
                self.count_answer();
            }
            (b"psubscribe" | b"punsubscribe", [_, Integer(total)]) => {
                self.patterns = total.saturating_sub(self.channels);
                self.count_answer();
            }
            (b"pong", _) => self.count_answer(),
            _ if pushed => {}
            _ => return Reply::Array(items).unexpected("a message or a confirmation"),
        }
        Ok(None)
    }

    fn keep(&mut self, pattern: Option<&Bytes>, channel: &Bytes, payload: &Bytes) {
        let (pattern, channel, payload) = (pattern.cloned(), channel.clone(), payload.clone());
        self.inbox.push_back(Ok(Message { channel, pattern, payload }));
    }

    fn count_answer(&mut self) {
        self.awaited.pop_front_if(|awaited| match awaited {
            Awaited::Confirmations(left) => {
                *left -= 1;
                *left == 0
            }
            Awaited::NoChannels => self.channels <= 0,
            Awaited::NoPatterns => self.patterns <= 0,
            Awaited::Pong => true,
        });
    }
}

fn lost() -> Error {
    Error::Io(io::Error::new(io::ErrorKind::NotConnected, "a subscriber does not connect again"))
}

impl fmt::Debug for Subscriber {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Subscriber").field("options", &self.options).finish_non_exhaustive()
    }
}
