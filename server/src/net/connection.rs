//! One client's loop: read what has arrived, answer it, write the replies.
//!
//! A client that does not read its replies is paused, but its requests are still taken in, up to
//! `--max-backlog`, since many libraries send a whole pipeline before they read. While it is paused,
//! replies may take only as much memory as the requests they replace.
//!
//! Connections that are ready together work in step: each reads and parses, the first locates the
//! keys of all, and each answers and writes. Only the order of the run queue arranges that.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::io;
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use skipkv_engine::Caller;
use skipkv_engine::schedule::after_ready_tasks;
use tokio::io::AsyncReadExt;

use super::blocking_pool::BlockingPool;
use super::linger::linger;
use super::pace::PaceMeter;
use super::pressure::{NextStep, count_answered, count_parked, reserve_for};
use super::spare_buffers::SpareBuffers;
use super::stream::{Stream, has_hung_up};
use crate::clients::{Client, Ending};
use crate::exec::{Release, Shared};
use crate::session::{Buffers, Prefetcher, Session, Stop, Turn};

/// How long one connection may keep its thread from the others.
const TIME_SLICE: Duration = Duration::from_micros(500);

/// What a worker's connections share.
pub struct Home {
    pub index: usize,
    pub blocking_pool: Arc<BlockingPool>,
    pub spare_buffers: RefCell<SpareBuffers>,
    pub prefetcher: RefCell<Prefetcher>,
    /// A request has come since the worker last looked.
    pub active: Cell<bool>,
}

impl Home {
    pub fn new(index: usize, blocking_pool: Arc<BlockingPool>) -> Home {
        let (spare_buffers, prefetcher, active) = Default::default();
        Home { index, blocking_pool, spare_buffers, prefetcher, active }
    }
}

pub(super) struct Connection<S> {
    pub stream: S,
    pub home: Rc<Home>,
    /// `None` while nothing is under way.
    pub buffers: Option<Box<Buffers>>,
    /// How much of the output has been written.
    pub sent: usize,
    /// How far replies may run ahead: the bytes of requests answered, less those of replies written since.
    pub credit: usize,
    pub input: Input,
    /// How many bytes the latest read brought.
    pub last_read: usize,
    /// The bytes of messages that came before the next request, and are still in the inbox.
    pub messages_due: usize,
    pub pace_meter: PaceMeter,
    /// When this task last began to run without a break.
    pub running_since: Option<Instant>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Input {
    /// Every whole request has been answered.
    Wanted,
    /// There may be requests to answer.
    Waiting,
    /// Nothing more will be answered.
    Over,
}

pub async fn serve(stream: impl Stream, mut session: Box<Session>, home: Rc<Home>) {
    session.client.attach(poll_fn(|cx| Poll::Ready(cx.waker().clone())).await);
    let mut connection = Connection {
        stream,
        home,
        buffers: None,
        sent: 0,
        credit: 0,
        input: Input::Wanted,
        last_read: 0,
        messages_due: 0,
        pace_meter: PaceMeter::default(),
        running_since: None,
    };
    loop {
        match poll_fn(|cx| connection.poll_transfer(cx, &session)).await {
            Ok(true) => {}
            Ok(false) => break,
            Err(_) => return,
        }
        match connection.running_since {
            None => connection.join_batch(&mut session).await,
            Some(since) if since.elapsed() > TIME_SLICE => {
                connection.running_since = None;
                // It yields once for the others to read their requests, and once for their replies to leave.
                connection.stream.yield_now().await;
                connection.stream.yield_now().await;
            }
            Some(_) => {}
        }
        // It may have been killed while the others ran.
        if session.client.ending() == Some(Ending::Now) {
            return;
        }
        if let Some(blocked) = session.blocked_mut().filter(|blocked| blocked.takes_keys())
            && connection.stream.with_fd(has_hung_up) == Some(true)
        {
            blocked.release = Some(Release::Disconnected);
        }
        let mut stop = connection.answer(&mut session);
        if connection.may_run_ahead(&session, stop, 0) {
            stop = Box::pin(connection.run_ahead(&mut session, stop)).await;
        }
        if matches!(stop, Stop::Busy | Stop::Locked) {
            let Some(returned) = Box::pin(connection.retry(session, stop)).await else { return };
            (session, stop) = returned;
        }
        if stop == Stop::Waiting {
            session.wait().await;
            connection.pace_meter.reset();
            connection.running_since = None;
        }
        if stop == Stop::Blocked && session.is_locked_out() && !connection.is_settled(&session) {
            // Those behind it in the lock's queue must not wait for the log too.
            session.step_aside();
            stop = Stop::Paused;
        }
        if !connection.settle(&session.shared, &session.client).await {
            session.give_up_turn();
            connection.input = Input::Over;
            continue;
        }
        if stop == Stop::Blocked {
            let Ok(release) = Box::pin(connection.block(&session)).await else { return };
            if let Some(blocked) = session.blocked_mut() {
                blocked.release = release.or(blocked.release);
            }
            session.expect_newer_data();
        }
    }
    drop(session);
    Box::pin(linger(connection.stream)).await;
}

impl<S: Stream> Connection<S> {
    /// Writes and reads until there is something to answer (true) or the connection is done.
    fn poll_transfer(&mut self, cx: &mut Context, session: &Session) -> Poll<io::Result<bool>> {
        let ending = session.client.ending();
        if ending == Some(Ending::Now) {
            return Poll::Ready(Err(io::ErrorKind::ConnectionAborted.into()));
        }
        let mut buffers =
            self.buffers.take().unwrap_or_else(|| self.home.spare_buffers.borrow_mut().take());
        let mut polled = self.poll_both_ways(cx, &mut buffers, session);
        if polled.is_pending() {
            self.running_since = None;
            if buffers.is_empty() {
                if ending.is_some() {
                    polled = self.poll_finish(cx);
                }
                self.home.spare_buffers.borrow_mut().give_back(buffers);
                count_parked(session, None, &self.stream, &mut self.pace_meter);
                return polled;
            }
            count_parked(session, Some(&mut buffers), &self.stream, &mut self.pace_meter);
        }
        self.buffers = Some(buffers);
        polled
    }

    fn poll_both_ways(
        &mut self,
        cx: &mut Context,
        buffers: &mut Buffers,
        session: &Session,
    ) -> Poll<io::Result<bool>> {
        let flushed = self.poll_output(cx, &mut buffers.output, session)?;
        let (unsent, most) = (buffers.output.len() - self.sent, session.most_backlog());
        let may_answer = unsent == 0 || unsent < send_at(session) + self.credit.min(most);
        let jammed =
            self.input == Input::Waiting && !may_answer && unsent + buffers.unread() >= most;
        session.client.jammed.store(jammed, Relaxed);
        let has_messages_due =
            session.inbox().is_some_and(|inbox| self.has_messages_due(inbox, session));
        let step = match self.input {
            Input::Over => NextStep::Write,
            // A blocked request is tried again even if its client is not reading, since it may be
            // holding up others who wait for the same key or lock.
            Input::Waiting if !has_messages_due && (may_answer || session.blocked().is_some()) => {
                NextStep::Answer
            }
            _ if jammed || buffers.input_ended => NextStep::Write,
            _ if has_messages_due && buffers.unread() >= most => NextStep::Write,
            _ => NextStep::Read,
        };
        if session.footprint.is_significant()
            && !reserve_for(step, session, buffers, unsent, self.stream.buffered_bytes())
        {
            return Poll::Pending;
        }
        match step {
            NextStep::Answer => Poll::Ready(Ok(true)),
            NextStep::Write if self.input == Input::Over && flushed.is_ready() => {
                self.poll_finish(cx)
            }
            NextStep::Write => Poll::Pending,
            NextStep::Read => {
                ready!(self.poll_read(cx, buffers, session))?;
                // While room is short, a client gets no more replies until it has taken those it has.
                if has_messages_due || !may_answer && session.shared.client_memory.is_watched() {
                    cx.waker().wake_by_ref();
                    return Poll::Pending;
                }
                Poll::Ready(Ok(true))
            }
        }
    }

    #[inline(always)]
    pub(super) fn poll_read(
        &mut self,
        cx: &mut Context,
        buffers: &mut Buffers,
        session: &Session,
    ) -> Poll<io::Result<()>> {
        let read = ready!(pin!(self.stream.read_buf(buffers.room_to_read())).poll(cx));
        let len = read_len(read, session)?;
        self.pace_meter.transferred += len as u64;
        (buffers.input_ended, self.last_read) = (len == 0, len);
        self.input = Input::Waiting;
        Poll::Ready(Ok(()))
    }

    /// Lets the other connections that are ready read their requests, and locates the keys of all.
    async fn join_batch(&mut self, session: &mut Session) {
        let Some(buffers) = &mut self.buffers else { return };
        let (prefetcher, unread) = (&self.home.prefetcher, buffers.unread());
        let ticket = session.prefetch(buffers, &mut prefetcher.borrow_mut());
        self.credit += unread - buffers.unread();
        let Some(ticket) = ticket else { return };
        after_ready_tasks().await;
        prefetcher.borrow_mut().locate(ticket, &session.shared.keyspace);
    }

    /// Answers requests for one time slice at most.
    pub(super) fn answer(&mut self, session: &mut Session) -> Stop {
        let Some(buffers) = &mut self.buffers else { return Stop::Starved };
        let now = Instant::now();
        session.client.mark_active(now);
        self.home.active.set(true);
        let turn = Turn {
            caller: Caller::Worker(self.home.index),
            began: now,
            ends: *self.running_since.get_or_insert(now) + TIME_SLICE,
            output_ends: self.sent + send_at(session) + self.credit.min(session.most_backlog()),
        };
        let unread = buffers.unread();
        let stop = session.answer(buffers, turn);
        if stop != Stop::Busy {
            session.footprint.reply_room.set(0);
        }
        count_answered(session, buffers, || self.stream.buffered_bytes());
        self.credit += unread - buffers.unread();
        self.note(stop);
        stop
    }

    fn is_settled(&self, session: &Session) -> bool {
        self.buffers.as_ref().is_none_or(|buffers| buffers.held.is_settled(&session.client))
    }

    /// Waits until no reply in the output acknowledges or shows a write that could still be lost.
    /// It gives false if the connection must close, because the fate of a write is uncertain.
    async fn settle(&mut self, shared: &Arc<Shared>, client: &Client) -> bool {
        match self.buffers.as_deref_mut().filter(|buffers| !buffers.held.is_settled(client)) {
            Some(buffers) => {
                self.pace_meter.reset();
                buffers.held.settle(shared, client, &mut buffers.output).await
            }
            None => true,
        }
    }

    pub(super) fn note(&mut self, stop: Stop) {
        self.input = match stop {
            Stop::Starved => Input::Wanted,
            Stop::Close => Input::Over,
            _ => Input::Waiting,
        };
    }
}

/// Replies are sent, and must be taken, once there are this many bytes of them.
#[inline]
pub(super) fn send_at(session: &Session) -> usize {
    session.shared.client_memory.largest_unreserved_reply().min(64 << 10)
}

/// Counts the bytes that a read has brought. 0 is the end of the input.
#[inline]
pub(super) fn read_len(read: io::Result<usize>, session: &Session) -> io::Result<usize> {
    session.expect_newer_data();
    match read {
        // A TLS client has closed without `close_notify`. A request that was cut off is still not run.
        Err(cause) if cause.kind() == io::ErrorKind::UnexpectedEof => Ok(0),
        read => read.inspect(|&len| session.shared.stats.bytes_in.add(len as i64)),
    }
}
