//! Commands that travel together, and their replies.

use std::fmt;
use std::time::Duration;

use skipkv_protocol::encode_request;

use crate::args::{Words, command};
use crate::blocking::block_time;
use crate::cluster::CommandKind;
use crate::reply::FromReply;
use crate::{Error, Reply, Result};

/// Commands to send together, without waiting for a reply between them.
///
/// It has the same commands as a [`Client`](crate::Client). Each returns a [`Ticket`] for its
/// result, which can be ignored. A pipeline may be of any size, and can be run more than once.
///
/// ```
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), skipkv_client::Error> {
/// # let server = skipkv_server::Server::start(["--port", "0"]).unwrap();
/// # let mut client = skipkv_client::Client::connect(server.addr().to_string()).await?;
/// let mut pipeline = skipkv_client::Pipeline::new();
/// for key in 0..1000 {
///     pipeline.add(key);
/// }
/// let below_ten = pipeline.count(..10);
///
/// let replies = client.run(&pipeline).await?;
/// replies.check()?;
/// assert_eq!(replies.get(below_ten)?, 10);
/// # Ok(()) }
/// ```
#[derive(Clone, Default)]
pub struct Pipeline {
    encoded: Vec<u8>,
    /// The kind of each request, and where it ends in `encoded`.
    requests: Vec<(CommandKind, usize)>,
    /// Why it must never be sent: one of its requests would not get exactly one reply.
    fault: Option<&'static str>,
    /// The longest that one of its commands may block.
    pub(crate) block_time: Duration,
}

impl Pipeline {
    /// A pipeline with no commands.
    pub fn new() -> Self {
        Self::default()
    }

    /// How many commands it holds.
    pub fn len(&self) -> usize {
        self.requests.len()
    }

    /// Whether it holds no commands.
    pub fn is_empty(&self) -> bool {
        self.requests.is_empty()
    }

    pub(crate) fn push<T: FromReply>(&mut self, Words(words): Words) -> Ticket<T> {
        self.fault = self.fault.or_else(|| fault(&words));
        self.block_time = self.block_time.max(block_time(&words).unwrap_or_default());
        encode_request(&mut self.encoded, &words);
        self.requests.push((CommandKind::of(&words), self.encoded.len()));
        Ticket { index: self.len() - 1, convert: T::from_reply }
    }

    /// Adds a [`request`](Self::request) of another pipeline.
    pub(crate) fn push_encoded(&mut self, kind: CommandKind, request: &[u8]) {
        self.encoded.extend_from_slice(request);
        self.requests.push((kind, self.encoded.len()));
    }

    pub(crate) fn push_all(&mut self, other: &Self) {
        let start = self.encoded.len();
        self.encoded.extend_from_slice(&other.encoded);
        self.requests.extend(other.requests.iter().map(|&(kind, end)| (kind, start + end)));
    }

    pub(crate) fn request(&self, index: usize) -> (CommandKind, &[u8]) {
        let start = index.checked_sub(1).map_or(0, |before| self.requests[before].1);
        let (kind, end) = self.requests[index];
        (kind, &self.encoded[start..end])
    }

    pub(crate) fn encoded(&self) -> Result<&[u8]> {
        self.fault.map_or(Ok(&self.encoded), |fault| Err(Error::Invalid(fault.into())))
    }

    /// The same commands between `MULTI` and `EXEC`.
    pub(crate) fn as_transaction(&self) -> Result<Self> {
        self.encoded()?;
        let mut transaction = Self::new();
        transaction.push::<()>(command("MULTI"));
        transaction.push_all(self);
        transaction.push::<Reply>(command("EXEC"));
        Ok(transaction)
    }
}

fn fault(words: &[Vec<u8>]) -> Option<&'static str> {
    const SUBSCRIPTIONS: [&str; 6] =
        ["subscribe", "psubscribe", "ssubscribe", "unsubscribe", "punsubscribe", "sunsubscribe"];
    let Some(name) = words.first() else { return Some("a raw command needs at least a name") };
    let subscribes = SUBSCRIPTIONS.iter().any(|other| name.eq_ignore_ascii_case(other.as_bytes()));
    subscribes.then_some("messages would be taken for replies: subscribe with a `Subscriber`")
}

impl fmt::Debug for Pipeline {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Pipeline").field("len", &self.len()).finish_non_exhaustive()
    }
}

/// A command's place in its [`Pipeline`], to be exchanged for a `T` with [`Replies::get`].
#[derive(Debug)]
pub struct Ticket<T> {
    index: usize,
    convert: fn(Reply) -> Result<T>,
}

impl<T> Clone for Ticket<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Ticket<T> {}

/// The replies to a [`Pipeline`], in order. One command's failure does not stop the others.
#[derive(Clone, Debug)]
#[must_use = "a command may have been refused: call `check` or `get`"]
pub struct Replies(pub(crate) Vec<Reply>);

impl Replies {
    /// The result of one command. The ticket must come from the pipeline that was run.
    pub fn get<T>(&self, ticket: Ticket<T>) -> Result<T> {
        match self.0.get(ticket.index) {
            Some(reply) => (ticket.convert)(reply.clone()),
            None => Err(Error::Invalid("the ticket is from another pipeline".into())),
        }
    }

    /// Fails with the first error among the replies.
    pub fn check(&self) -> Result<()> {
        self.0.iter().try_for_each(|reply| match reply {
            Reply::Error(message) => Err(Error::Server(message.clone())),
            _ => Ok(()),
        })
    }
}

impl IntoIterator for Replies {
    type Item = Reply;
    type IntoIter = std::vec::IntoIter<Reply>;

    fn into_iter(self) -> Self::IntoIter {
        self.0.into_iter()
    }
}
