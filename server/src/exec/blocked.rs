//! Commands with `BLOCK`. One that has nothing to give leaves a [`Blocked`] in its connection's state
//! and fails with [`Fail::Busy`]. The connection waits, holding no thread, and then runs it again.

use std::task::Poll;
use std::time::{Duration, Instant};

use skipkv_engine::{FeedTicket, Place};
use skipkv_protocol::parse_integer;

use super::fail::{Fail, Outcome, error};

/// The wait of the request that a connection runs next.
#[derive(Default)]
pub struct Blocked {
    /// `None` if it waits for ever.
    pub deadline: Option<Instant>,
    /// Why the wait is over, if it is.
    pub release: Option<Release>,
    /// The try that has just failed is to wait for a key or a change, and not for a lock or a thread.
    pub is_parked: bool,
    /// Asks the socket. It is set for a try on the blocking pool, which may wait long for a thread.
    pub has_hung_up: Option<Box<dyn Fn() -> bool + Send + Sync>>,
    /// For `POP`.
    pub place: Option<Place>,
    /// For `CHANGES`.
    pub ticket: Option<FeedTicket>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Release {
    /// It has one more try.
    TimedOut,
    /// The client has gone, so it must take nothing.
    Disconnected,
}

impl Blocked {
    /// For a request that does not wait.
    pub fn over() -> Blocked {
        Blocked { release: Some(Release::TimedOut), ..Blocked::default() }
    }

    pub fn poll_woken(&self) -> Poll<()> {
        let is_woken = self.place.as_ref().is_some_and(Place::is_woken)
            || self.ticket.as_ref().is_some_and(FeedTicket::is_woken);
        if is_woken { Poll::Ready(()) } else { Poll::Pending }
    }

    /// Whether answering it removes keys, so that its client must still be there.
    pub fn takes_keys(&self) -> bool {
        self.place.is_some()
    }

    /// Ends a try, to wait.
    pub fn park(&mut self) -> Outcome {
        self.is_parked = true;
        Err(Fail::Busy)
    }
}

/// The word after `BLOCK`.
pub fn parse_time(word: Option<&[u8]>) -> Outcome<Duration> {
    let millis = word.and_then(parse_integer).and_then(|millis| millis.try_into().ok());
    let invalid = || error("ERR BLOCK needs a whole number of milliseconds, or 0 for no limit");
    millis.map(Duration::from_millis).ok_or_else(invalid)
}
