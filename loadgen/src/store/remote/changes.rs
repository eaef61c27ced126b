//! Readers of skipkv's change feed: one that follows every key, and many that wait in vain.

use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use skipkv_protocol::{Token, encode_request};

use super::Remote;
use super::connection::{Connection, Endpoint, ErrorReply, PATIENCE};
use crate::interrupt;
use crate::output::printable;
use crate::store::{Pace, Records};

/// The element of a reply that comes next.
#[derive(Clone, Copy, Debug, Default)]
enum Next {
    #[default]
    Reply,
    Cursor,
    Changes,
    Change,
    Revision,
    Kind,
    Key,
    Value,
    Expiry,
}

/// Checks replies an element at a time, without allocating. Each change must be a plain `SET`'s.
#[derive(Default)]
struct ReplyChecker {
    next: Next,
    cursor: Vec<u8>,
    revision: i64,
    /// The changes still to come in this reply.
    owed: usize,
    count: u64,
}

impl ReplyChecker {
    /// Returns whether this element ends its reply.
    #[inline]
    fn accept(
        &mut self,
        token: Token<'_>,
        records: &Records,
        visit_key: &mut impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<bool> {
        self.next = match (self.next, token) {
            (Next::Reply, Token::Array(2)) => Next::Cursor,
            (Next::Cursor, Token::Bulk(cursor)) => {
                cursor.clone_into(&mut self.cursor);
                Next::Changes
            }
            (Next::Changes, Token::Array(count)) => self.owe(count),
            (Next::Change, Token::Array(5)) => Next::Revision,
            (Next::Revision, Token::Integer(revision)) => {
                ensure!(revision > self.revision, "check failed: a change came twice or late");
                self.revision = revision;
                Next::Kind
            }
            (Next::Kind, Token::Bulk(b"set")) => Next::Key,
            (Next::Key, Token::Bulk(key)) => visit_key(key).map(|()| Next::Value)?,
            (Next::Value, Token::Bulk(value)) => {
                records.check_value(value).map(|()| Next::Expiry)?
            }
            (Next::Expiry, Token::Null) => {
                self.count += 1;
                self.owe(self.owed - 1)
            }
            (_, Token::Error(message)) => bail!(ErrorReply(printable(message))),
            _ => bail!("check failed: a wrong reply to CHANGES"),
        };
        Ok(matches!(self.next, Next::Reply))
    }

    fn owe(&mut self, changes: usize) -> Next {
        self.owed = changes;
        if changes == 0 { Next::Reply } else { Next::Change }
    }
}

/// Reads every change from its start on, with values.
pub struct Follower<'a> {
    store: &'a Remote,
    connection: Connection,
    progress: ReplyChecker,
    output: Vec<u8>,
}

impl<'a> Follower<'a> {
    /// The limit is well above what the writers have in flight, so that one reply can catch up with
    /// them.
    const LIMIT: &'static [u8] = b"10000";
    const BLOCK_MILLIS: &'static [u8] = b"100";

    pub fn start(store: &'a Remote) -> Result<Follower<'a>> {
        let mut connection = store.endpoint.connect()?;
        let cursor = current_cursor(&mut connection)?;
        let progress = ReplyChecker { cursor, ..ReplyChecker::default() };
        Ok(Follower { store, connection, progress, output: Vec::new() })
    }

    /// How many changes it has had.
    pub fn count(&self) -> u64 {
        self.progress.count
    }

    /// Waits briefly for more changes, and returns whether there were any.
    pub fn read(&mut self) -> Result<bool> {
        let before = self.count();
        self.ask()?;
        while !self.parse(|_| Ok(()))? {
            self.connection.await_input()?;
        }
        Ok(self.count() > before)
    }

    /// Sends the paced writes from a second connection, and notes when each change arrives.
    ///
    /// One thread spins over both sockets. Two would wait for each other on the load's one core.
    pub fn time_writes(mut self, pace: &mut Pace) -> Result<()> {
        let Remote { endpoint, records, .. } = self.store;
        let (mut writer, mut output) = (endpoint.connect()?, Vec::new());
        for connection in [&writer, &self.connection] {
            connection.stream.socket.set_nonblocking(true)?;
        }
        self.ask()?;
        while !pace.is_done()? {
            if let Some(key) = pace.next_due() {
                encode_request(&mut output, &[b"SET", &records.key(key)[..], &records.value]);
            }
            writer.stream.send(&mut output)?;
            self.connection.fill()?;
            if self.parse(|key| pace.arrived(records.number(key)?))? {
                self.ask()?;
            }
            writer.fill()?;
            while let Some(token) = writer.token()? {
                if let Token::Error(message) = token {
                    bail!(ErrorReply(printable(message)));
                }
            }
        }
        Ok(())
    }

    fn ask(&mut self) -> Result<()> {
        let (cursor, limit, block) = (&self.progress.cursor[..], Self::LIMIT, Self::BLOCK_MILLIS);
        let words: [&[u8]; _] = [
            b"CHANGES",
            b"-",
            b"+",
            b"AFTER",
            cursor,
            b"LIMIT",
            limit,
            b"BLOCK",
            block,
            b"WITHVALUES",
        ];
        encode_request(&mut self.output, &words);
        self.connection.send(&mut self.output)
    }

    /// Takes in what has been read, and returns whether that completes the reply.
    fn parse(&mut self, mut visit_key: impl FnMut(&[u8]) -> Result<()>) -> Result<bool> {
        while let Some(token) = self.connection.token()? {
            if self.progress.accept(token, &self.store.records, &mut visit_key)? {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

fn current_cursor(connection: &mut Connection) -> Result<Vec<u8>> {
    let reply = connection.call(&["CHANGES", "-", "+"])?;
    reply.into_iter().next().context("CHANGES returned no cursor")
}

/// Connections that each wait, with no time limit, for a change under a prefix of their own.
#[derive(Default)]
pub struct BlockedReaders(Vec<Connection>);

impl BlockedReaders {
    /// Returns once the server counts them all as blocked.
    pub fn start(endpoint: &Endpoint, prefixes: &[Vec<u8>]) -> Result<BlockedReaders> {
        let block = |prefix: &Vec<u8>| {
            interrupt::check()?;
            let (mut connection, mut output) = (endpoint.connect()?, Vec::new());
            let cursor = current_cursor(&mut connection)?;
            let words: [&[u8]; _] =
                [b"PREFIXCHANGES", prefix, b"AFTER", &cursor, b"BLOCK", b"0", b"WITHVALUES"];
            encode_request(&mut output, &words);
            connection.send(&mut output)?;
            connection.stream.socket.set_nonblocking(true)?;
            Ok(connection)
        };
        let mut readers = BlockedReaders(prefixes.iter().map(block).collect::<Result<_>>()?);
        let started = Instant::now();
        while !readers.are_blocked(endpoint)? {
            interrupt::check()?;
            ensure!(started.elapsed() < PATIENCE, "the readers are not blocked after {PATIENCE:?}");
            sleep(Duration::from_millis(10));
        }
        Ok(readers)
    }

    /// Whether the server counts them all as blocked. It is an error if one has had a reply.
    pub fn are_blocked(&mut self, endpoint: &Endpoint) -> Result<bool> {
        for connection in &mut self.0 {
            ensure!(!connection.fill()?, "check failed: a reader of another range was woken");
        }
        Ok(endpoint.connect()?.statistic("blocked_clients")? == self.0.len() as u64)
    }
}

#[cfg(test)]
mod tests {
    use Token::{Array, Bulk, Error, Integer, Null};

    use super::*;

    /// How many changes there are in a reply with these revisions and values.
    fn count(changes: &[(i64, &[u8])]) -> Result<u64> {
        let (mut progress, records) = (ReplyChecker::default(), Records::text("p:", 0));
        let change = |&(revision, value)| {
            [Array(5), Integer(revision), Bulk(b"set"), Bulk(b"p:1"), Bulk(value), Null]
        };
        let head = [Array(2), Bulk(b"cursor"), Array(changes.len())];
        let mut ended = false;
        for token in head.into_iter().chain(changes.iter().flat_map(change)) {
            assert!(!ended);
            ended = progress.accept(token, &records, &mut |_| Ok(()))?;
        }
        assert!(ended && progress.cursor == b"cursor");
        Ok(progress.count)
    }

    #[test]
    fn a_reply_ends_with_its_last_change() {
        assert_eq!(count(&[]).unwrap(), 0);
        assert_eq!(count(&[(1, b""), (5, b"")]).unwrap(), 2);
    }

    #[test]
    fn a_repeated_change_a_wrong_value_or_an_error_fails_the_check() {
        assert!(count(&[(1, b""), (1, b"")]).is_err());
        assert!(count(&[(1, b"other")]).is_err());
        let (error, records) = (Error(b"COMPACTED too old"), Records::text("p:", 0));
        let error = ReplyChecker::default().accept(error, &records, &mut |_| Ok(())).unwrap_err();
        assert_eq!(error.to_string(), "the server replied: COMPACTED too old");
    }
}
