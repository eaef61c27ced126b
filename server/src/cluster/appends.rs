//! The leader's stream of entries to one member.

use std::io;
use std::ops::ControlFlow::{Break, Continue};
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use futures_util::{Stream, StreamExt, stream};
use openraft::raft::{AppendEntriesRequest, AppendError, AppendResult, ConflictHint};
use skipkv_engine::disk::raft::{LogId, Types};
use tokio::time::timeout_at;

use super::peers::{Peer, Peers};
use super::pipelining::Reply;
use super::timing::Timing;
use super::wire::{Appended, Request, Response, malformed};

type Append = AppendEntriesRequest<Types>;

/// While appends follow each other this closely, news of a commit waits this long for the next.
const COMMIT_DELAY: Duration = Duration::from_millis(5);
/// A member that has served a read within this time hears of each commit at once.
const READING_TIME: Duration = Duration::from_secs(1);

/// What a leader knows of its appends to a member.
#[derive(Default)]
pub struct Appender {
    /// The last entry that the member has said it has.
    matched: Option<LogId>,
    /// It has worked on the next append before, and has not finished. So that is no progress.
    is_repeating: bool,
}

/// The leader hears here, and only here, that a member lacks an entry which it had acknowledged.
///
/// openraft assumes that this never happens, so it is told only that the member cannot be reached.
fn log_has_gone_back(peers: &Peers, peer: &Peer, lost: LogId) -> io::Error {
    let cause = format!("member {} has lost entry {}, which it had stored", peer.id, lost.index);
    peers.warn(cause.clone());
    io::Error::other(cause)
}

impl Appender {
    /// Sends a heartbeat. Its `prev_log_id` is the last entry that the member has acknowledged.
    pub async fn beat(
        peers: &Peers,
        peer: &Peer,
        heartbeat: Append,
    ) -> io::Result<AppendResult<Types>> {
        let matched = heartbeat.prev_log_id;
        match peers.call(peer, Request::Heartbeat(heartbeat), peers.timing.answer_time()).await? {
            // openraft takes from a heartbeat only that the member is there.
            Response::Append(Appended::Busy) => Ok(Ok(matched)),
            response => Appender { matched, ..Appender::default() }.interpret(
                peers,
                peer,
                (matched, matched),
                response,
            ),
        }
    }

    /// Sends `appends` until they end or one is rejected, and shows `acknowledge` how far the member is.
    pub async fn send(
        &mut self,
        peers: &Peers,
        peer: &Peer,
        appends: impl Stream<Item = Append> + Unpin,
        mut acknowledge: impl FnMut(Option<LogId>),
    ) -> io::Result<Option<AppendError<Types>>> {
        let requests = merge_commits(appends, peer).map(|append| {
            // openraft purges nothing that it is still sending, until the sending fails.
            let overdue = peers.overdue_index.load(Relaxed);
            if append.entries.first().is_some_and(|first| first.log_id.index < overdue) {
                return Err(io::Error::other("it is two snapshots behind"));
            }
            let previous = append.prev_log_id;
            let last = append.entries.last().map(|entry| entry.log_id).or(previous);
            Ok((Request::Append(append), (previous, last)))
        });
        let mut is_working = false;
        let heed = |reply| {
            is_working = matches!(reply, Reply::Working);
            let Reply::Final(range, response) = reply else {
                if !self.is_repeating {
                    peer.note_progress();
                }
                return Ok(Continue(()));
            };
            Ok(match self.interpret(peers, peer, range, response)? {
                Ok(last) => {
                    if last > self.matched {
                        *self = Appender { matched: last, is_repeating: false };
                        peer.note_progress();
                    }
                    acknowledge(last);
                    Continue(())
                }
                Err(rejection) => Break(rejection),
            })
        };
        let connection = peers.take_connection(peer).await?;
        let outcome = peers.pipeline((peer, connection), requests, Timing::store_time, heed).await;
        self.is_repeating |= is_working;
        outcome
    }

    /// What a response says of the append whose entries follow `previous` and end with `last`.
    fn interpret(
        &self,
        peers: &Peers,
        peer: &Peer,
        (previous, last): (Option<LogId>, Option<LogId>),
        response: Response,
    ) -> io::Result<AppendResult<Types>> {
        match (response, previous) {
            (Response::Append(Appended::All), _) => Ok(Ok(last)),
            (Response::Append(Appended::Conflict(_)), Some(lost)) if previous <= self.matched => {
                Err(log_has_gone_back(peers, peer, lost))
            }
            (Response::Append(Appended::Conflict(hint)), Some(log_id)) => {
                Ok(Err(AppendError::Conflict { log_id, hint: Some(ConflictHint::new(hint)) }))
            }
            (Response::Append(Appended::HigherVote(vote)), _) => {
                Ok(Err(AppendError::HigherVote(vote)))
            }
            _ => Err(malformed()),
        }
    }
}

/// Under load, lets the next entries carry the news of a commit. That saves a message each way, and the
/// member then applies one batch while it syncs the next.
fn merge_commits(
    appends: impl Stream<Item = Append> + Unpin,
    peer: &Peer,
) -> impl Stream<Item = Append> {
    let start = (appends.fuse(), None::<Instant>, false);
    stream::unfold(start, move |(mut appends, mut entries_at, mut is_busy)| async move {
        let mut append = appends.next().await?;
        let is_reading = || peer.read_at.lock().is_some_and(|at| at.elapsed() < READING_TIME);
        if append.entries.is_empty() && is_busy && !is_reading() {
            let deadline = (Instant::now() + COMMIT_DELAY).into();
            while append.entries.is_empty()
                && let Ok(Some(later)) = timeout_at(deadline, appends.next()).await
            {
                append = later;
            }
        }
        if !append.entries.is_empty() {
            let before = entries_at.replace(Instant::now());
            is_busy = before.is_some_and(|before| before.elapsed() < 2 * COMMIT_DELAY);
        }
        Some((append, (appends, entries_at, is_busy)))
    })
}
