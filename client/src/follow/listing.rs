//! A listing in pages that joins the feed exactly.
//!
//! Invariant: the events so far add up to the listed part of the range, as it was at the reader's
//! cursor. Each page is read in a transaction with a cursor of its own. The page is held back while
//! the reader catches up with that cursor, and passes on only the changes to the listed part: the
//! others are already in this page, or will be in a later one.

use bytes::Bytes;

use super::event::Event;
use super::reader::FeedReader;
use crate::paging::PageSize;
use crate::reply::FromReply;
use crate::{Change, Error, Pipeline, Result};

#[derive(Default)]
pub(super) struct Listing {
    /// Where the listed part ends.
    last_key: Option<Bytes>,
    size: PageSize,
    held: Option<ListingPage>,
}

struct ListingPage {
    entries: Vec<(Bytes, Bytes)>,
    cursor: String,
    is_last: bool,
}

impl Listing {
    /// Makes one round trip, and says whether the listing is complete.
    pub(super) async fn step(&mut self, reader: &mut FeedReader) -> Result<bool> {
        let caught_up = match (&self.held, &self.last_key) {
            (Some(page), Some(last_key)) => catch_up(reader, &page.cursor, last_key).await?,
            _ => {
                let asked = self.size.keys();
                match fetch(reader, self.last_key.as_ref(), asked).await {
                    Err(error) if self.size.shrink(asked, &error) => {}
                    page => self.held = Some(page?),
                }
                // Before the first page there is nothing that could have changed.
                self.last_key.is_none()
            }
        };
        let Some(page) = self.held.take_if(|_| caught_up) else { return Ok(false) };
        self.size.fit(page.entries.iter().map(|(key, value)| key.len() + value.len()));
        self.last_key = page.entries.last().map(|(key, _)| key.clone());
        reader.events.extend(page.entries.into_iter().map(|(key, value)| Event::Entry(key, value)));
        reader.cursor = page.cursor;
        Ok(page.is_last)
    }
}

async fn fetch(reader: &mut FeedReader, after: Option<&Bytes>, asked: u64) -> Result<ListingPage> {
    let query = after.into_iter().fold(reader.feed.query().limit(asked), |all, key| all.after(key));
    let mut requests = Pipeline::new();
    let with_values = reader.feed.with_values;
    let listing = requests.push(query.command().args(with_values.then_some("WITHVALUES")));
    let now = requests.changes(reader.feed.clone());
    let Some(replies) = reader.client.transaction(&requests).await? else {
        return Err(Error::Protocol("a transaction that watched no key did not run".into()));
    };
    let listing = replies.get(listing)?;
    let entries: Vec<_> = if with_values {
        Vec::from_reply(listing)?
    } else {
        Vec::from_reply(listing)?.into_iter().map(|key| (key, Bytes::new())).collect()
    };
    let is_last = (entries.len() as u64) < asked;
    Ok(ListingPage { entries, cursor: replies.get(now)?.cursor, is_last })
}

/// Passes on a batch of the changes from before `goal`, and says whether those were the last.
///
/// Cursors cannot be compared, so the goal is found as the first revision after it. That is asked
/// for second: if there is none even then, the whole batch is from before the goal.
async fn catch_up(reader: &mut FeedReader, goal: &str, last_key: &Bytes) -> Result<bool> {
    let mut requests = Pipeline::new();
    let batch = requests.changes(reader.unread());
    let beyond = requests.changes(reader.feed.clone().keys_only().after(goal).limit(1));
    let replies = reader.client.run(&requests).await?;
    let (batch, beyond) = (replies.get(batch)?, replies.get(beyond)?);
    let end = beyond.revisions.first().map_or(u64::MAX, |first| first.number);
    let caught_up = batch.revisions.last().is_none_or(|last| last.number >= end);
    let (order, last) = (reader.order, reader.order.rank(last_key));
    let is_listed = |change: &Change| change.key().is_none_or(|key| order.rank(key) <= last);
    for mut revision in batch.revisions.into_iter().take_while(|revision| revision.number < end) {
        revision.changes.retain(is_listed);
        if !revision.changes.is_empty() {
            reader.events.push_back(Event::Revision(revision));
        }
    }
    reader.cursor = batch.cursor;
    Ok(caught_up)
}
