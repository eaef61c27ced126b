//! A follower's connection and its place in the feed.

use std::collections::VecDeque;

use super::event::Event;
use crate::{Client, Feed, KeyOrder};

/// A place in the feed, and the events before it that have yet to be given out.
pub(super) struct FeedReader {
    pub(super) client: Client,
    pub(super) feed: Feed,
    pub(super) order: KeyOrder,
    pub(super) cursor: String,
    pub(super) events: VecDeque<Event>,
}

impl FeedReader {
    pub(super) fn unread(&self) -> Feed {
        self.feed.clone().after(&self.cursor)
    }
}
