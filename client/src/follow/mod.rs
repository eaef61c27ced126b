//! A stream of the changes to a range, which outlasts lost connections. `reader` holds the place in
//! the feed, `listing` has the listing that may come first, and `event` is what both give.

mod event;
mod listing;
mod reader;

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::stream::{self, Stream};

pub use self::event::Event;
use self::listing::Listing;
use self::reader::FeedReader;
use crate::cluster::MemberRefusal;
use crate::options::DEFAULT_TIMEOUT;
use crate::{Client, Error, Feed, KeyOrder, Options, Result};

/// How long each request waits for a change. Only a reply brings a newer cursor, so with a long
/// wait a lost connection could leave one that is too old.
const BLOCK: Duration = Duration::from_secs(1);
/// The pause before a retry, which doubles from the first to the longest.
const FIRST_PAUSE: Duration = Duration::from_millis(10);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);
/// The starts of the error replies that may go away by themselves, beside a cluster's refusals.
const TRANSIENT: [&str; 2] = ["MISCONF", "ERR max number of clients"];

/// Following changes.
impl Client {
    /// The changes to a range or prefix, from now or [after a cursor](Feed::after).
    ///
    /// The follower has a connection of its own, with this one's settings and database.
    pub async fn follow(&self, feed: impl Into<Feed>) -> Result<Follower> {
        Follower::start(self.options(), feed.into(), None).await
    }

    /// Lists a range or prefix of any size, and then [follows](Self::follow) it.
    ///
    /// The listing comes a page at a time. Between pages come the changes to the keys that have
    /// been listed so far, so applying every event in turn gives an exact copy. The feed must have
    /// no cursor. The listing moves on only while the follower keeps up with the writes to its range.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), skipkv_client::Error> {
    /// # let server = skipkv_server::Server::start(["--port", "0"]).unwrap();
    /// # let mut client = skipkv_client::Client::connect(server.addr().to_string()).await?;
    /// use futures_util::TryStreamExt;
    /// use skipkv_client::{Event, Feed, Mirror};
    ///
    /// client.set("config:colour", "red").await?;
    ///
    /// let mut events = client.list_and_follow(Feed::prefix("config:")).await?;
    /// let mut config = Mirror::new(events.key_order());
    /// while let Some(event) = events.try_next().await? {
    ///     config.apply(&event);
    ///     match event {
    ///         Event::Listed => _ = client.append("config:colour", "dish").await?,
    ///         Event::Revision(_) => break,
    ///         _ => {}
    ///     }
    /// }
    /// assert_eq!(config.get("config:colour").unwrap(), b"reddish");
    /// # Ok(()) }
    /// ```
    pub async fn list_and_follow(&self, feed: impl Into<Feed>) -> Result<Follower> {
        let feed = feed.into();
        if feed.after.is_some() {
            return Err(Error::Invalid("a listing starts from now, and takes no cursor".into()));
        }
        Follower::start(self.options(), feed, Some(Listing::default())).await
    }
}

/// A [`Stream`] of [`Event`]s, with each change to a range exactly once and in order.
///
/// # Cancellation and lost connections
///
/// Waiting for the next event is safe to cancel, as in [`tokio::select!`]. A follower makes
/// requests only while it is being read, so one that is left for long may fall too far behind.
///
/// After a lost connection, a restart of the server, a fault of its disk or a cluster's failover, a
/// follower goes on from where it was. It gives [`Event::Interrupted`] for each try that fails, and
/// never gives up by itself. A server counts as lost when it is silent for the time-out of
/// [`Options`], or for 30 seconds if there is none.
///
/// The stream ends only after an error. [`Error::Compacted`] means that changes were missed, so
/// start again with [`Client::list_and_follow`] and an empty copy. A value or a revision that is
/// too large for the server's `--max-reply-size` ends it with the server's error.
#[must_use = "a follower does nothing until it is read"]
pub struct Follower {
    order: KeyOrder,
    /// Holds the request that is under way, so a cancelled wait does not drop it.
    events: Pin<Box<dyn Stream<Item = Result<Event>> + Send>>,
}

impl Follower {
    async fn start(options: &Options, feed: Feed, listing: Option<Listing>) -> Result<Self> {
        let timeout = options.timeout.unwrap_or(DEFAULT_TIMEOUT);
        let mut client = options.clone().timeout(timeout).connect().await?;
        let cursor = match &feed.after {
            Some(cursor) => cursor.clone(),
            None => client.changes(feed.clone()).await?.cursor,
        };
        let order = client.key_order().await?;
        let from_now = feed.after.is_none() && listing.is_none();
        let events = from_now.then(|| Event::Cursor(cursor.clone())).into_iter().collect();
        let reader = FeedReader { client, feed, order, cursor, events };
        let state = Following { reader, listing, pause: None };
        let events =
            stream::try_unfold(
                state,
                |mut state| async move { Ok(Some((state.next().await?, state))) },
            );
        Ok(Self { order, events: Box::pin(events) })
    }

    /// How the server sorts keys. If it comes back with another order, a range no longer means
    /// the same keys, and the stream ends with [`Error::Compacted`].
    pub fn key_order(&self) -> KeyOrder {
        self.order
    }
}

impl Stream for Follower {
    type Item = Result<Event>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<Option<Self::Item>> {
        self.events.as_mut().poll_next(cx)
    }
}

impl fmt::Debug for Follower {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Follower").field("order", &self.order).finish_non_exhaustive()
    }
}

struct Following {
    reader: FeedReader,
    /// `None` once the listing is complete, or if none was asked for.
    listing: Option<Listing>,
    /// `Some` if the last request failed.
    pause: Option<Duration>,
}

impl Following {
    async fn next(&mut self) -> Result<Event> {
        loop {
            if let Some(event) = self.reader.events.pop_front() {
                return Ok(event);
            }
            match self.step().await {
                Ok(()) => self.pause = None,
                Err(error) if is_transient(&error) => {
                    let longer = |pause| LONGEST_PAUSE.min(2 * pause);
                    self.pause = Some(self.pause.map_or(FIRST_PAUSE, longer));
                    return Ok(Event::Interrupted(error));
                }
                Err(error) => return Err(error),
            }
        }
    }

    /// Fetches more. A step that fails has changed nothing, so it can be tried again.
    async fn step(&mut self) -> Result<()> {
        let reader = &mut self.reader;
        if let Some(pause) = self.pause {
            tokio::time::sleep(pause).await;
            if reader.client.key_order().await? != reader.order {
                return Err(Error::Compacted("COMPACTED the server's key order changed".into()));
            }
        }
        if let Some(listing) = &mut self.listing {
            if !listing.step(reader).await? {
                return Ok(());
            }
            self.listing = None;
            reader.events.push_back(Event::Listed);
        } else {
            let changes = reader.client.changes_blocking(reader.unread(), BLOCK).await?;
            reader.events.extend(changes.revisions.into_iter().map(Event::Revision));
            reader.cursor = changes.cursor;
        }
        reader.events.push_back(Event::Cursor(reader.cursor.clone()));
        Ok(())
    }
}

fn is_transient(error: &Error) -> bool {
    match error {
        Error::Connect { .. } | Error::Io(_) | Error::Timeout(_) => true,
        Error::Server(message) => {
            MemberRefusal::in_message(message).is_some()
                || TRANSIENT.iter().any(|start| message.starts_with(start))
        }
        _ => false,
    }
}
