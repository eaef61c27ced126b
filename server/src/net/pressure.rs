//! How a connection keeps to `--max-client-memory`: when it counts what it holds, when it waits for
//! room, and when it counts as stalled.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::stream::Stream;
use crate::session::{Admission, Buffers, Holdings, Session, Stop, Turn};

/// A client is stalled if it moves less than `LEAST_PROGRESS` bytes in `STALL_TIME`.
pub const STALL_TIME: Duration = Duration::from_secs(2);
const LEAST_PROGRESS: u64 = 16 << 10;
/// While the total is full, the evictor wakes every connection that holds memory this often.
pub const SAMPLE_EVERY: Duration = Duration::from_millis(200);

/// A client that waits for a turn can count as stalled only with more replies unread than this.
const MOST_UNREAD_IN_LINE: usize = 1 << 20;

/// Tells whether a client is reading its replies or sending its requests.
#[derive(Default)]
pub struct StallDetector {
    /// The bytes written to the socket, and those read from it.
    pub transferred: u64,
    watch: Option<Box<Observation>>,
}

struct Observation {
    /// The bytes that the client had moved at the time `since`.
    progress: u64,
    since: Instant,
    last_sample: Instant,
}

impl StallDetector {
    /// Counts all that a connection holds as it begins to wait for its socket, and says whether it is
    /// stalled. `buffers` is `None` if it has given them back.
    #[inline]
    pub fn park(&mut self, session: &Session, buffers: Option<&mut Buffers>, stream: &impl Stream) {
        if buffers.is_some() || session.footprint.is_significant() {
            self.park_with_memory(session, buffers, stream);
        }
    }

    #[inline(never)]
    fn park_with_memory(
        &mut self,
        session: &Session,
        buffers: Option<&mut Buffers>,
        stream: &impl Stream,
    ) {
        let is_full = session.shared.client_memory.is_full();
        let mut holdings = session.holdings();
        let mut replies = 0;
        if let Some(buffers) = buffers {
            if is_full {
                buffers.shrink_output();
            }
            holdings = holdings_with(session, buffers, stream.buffered_bytes());
            replies = buffers.output.len();
        }
        session.footprint.count(&session.shared, &session.client, holdings);
        let waits_for_room = session.footprint.waits_in_line() && replies <= MOST_UNREAD_IN_LINE;
        if is_full && !waits_for_room && session.footprint.is_significant() {
            // A full socket accepts no write until megabytes have drained from it. A slow reader's
            // progress therefore shows only in the length of the socket's queue.
            let queued = stream.with_fd(skipkv_uring::unsent_bytes).flatten().unwrap_or(0);
            let progress = self.transferred.saturating_sub(queued);
            session.client.is_stalled.store(self.sample(progress, Instant::now()), Relaxed);
        } else if waits_for_room || !session.footprint.is_significant() {
            // A moment with room does not end the observation, or each closing would start it anew.
            self.watch = None;
        }
    }

    fn sample(&mut self, progress: u64, now: Instant) -> bool {
        // A gap between samples is time in which the connection waited for the server.
        let goes_on = |watch: &Observation| {
            progress.abs_diff(watch.progress) < LEAST_PROGRESS
                && now - watch.last_sample < STALL_TIME / 2
        };
        let fresh = || Box::new(Observation { progress, since: now, last_sample: now });
        let mut watch = self.watch.take().filter(|watch| goes_on(watch)).unwrap_or_else(fresh);
        watch.last_sample = now;
        now - self.watch.insert(watch).since >= STALL_TIME
    }
}

/// Counts what a connection holds after it has answered requests. Small buffers are left out, since
/// they are usually given back within microseconds. `in_stream` gives what its stream holds.
#[inline]
pub fn count_answered(session: &Session, buffers: &Buffers, in_stream: impl FnOnce() -> usize) {
    let holdings = match buffers.is_small() {
        true => session.holdings(),
        false => holdings_with(session, buffers, in_stream()),
    };
    session.footprint.count(&session.shared, &session.client, holdings);
}

fn holdings_with(session: &Session, buffers: &Buffers, in_stream: usize) -> Holdings {
    let large_buffers = if buffers.is_worth_keeping() { 0 } else { buffers.allocated() };
    let bytes = buffers.resident() + buffers.held.written_bytes + in_stream;
    Holdings { buffers: bytes, large_buffers, ..session.holdings() }
}

/// Whether a connection with this many unsent bytes of replies may read and answer more.
#[inline(never)]
pub fn admit(session: &Session, buffers: &Buffers, unsent: usize, must_read: bool) -> Admission {
    let Session { shared, client, footprint, .. } = session;
    // A blocked request may be holding up others who wait for the same key or lock, and another try
    // at it takes little memory.
    if session.blocked().is_some() && !footprint.needs_room() {
        return Admission::Granted;
    }
    let had_waited = footprint.waits_in_line();
    let demand = buffers.demand(unsent, session.holdings().queued);
    let admission = footprint.ask_for_room(&shared.client_memory, client, demand, must_read);
    if admission == Admission::InLine {
        client.mark_waiting();
    } else if had_waited {
        client.mark_active(Instant::now());
    }
    admission
}

/// Passes on what a connection no longer needs of its turn, before it waits for the disk or a task.
#[inline(never)]
pub fn pass_turn_on(session: &Session, buffers: &Buffers, unsent: usize, stop: Stop) {
    let (footprint, memory) = (&session.footprint, &session.shared.client_memory);
    if stop == Stop::Waiting {
        footprint.let_others_pass(memory);
    } else {
        footprint.release_unused(memory, buffers.demand(unsent, session.holdings().queued));
    }
}

/// Answers one request on the blocking pool if there is room for its reply, and otherwise joins the line.
///
/// Jobs can wait long for a thread, so this check cannot be made before they are queued.
pub fn answer_if_room(
    session: &mut Session,
    buffers: &mut Buffers,
    turn: Turn,
    in_stream: usize,
) -> Stop {
    let memory = Arc::clone(&session.shared.client_memory);
    let demand = buffers.demand(buffers.output.len(), session.holdings().queued);
    let ask = |session: &Session| session.footprint.ask_to_reply(&memory, &session.client, demand);
    let is_full = memory.is_full();
    let has_turn = (is_full || session.footprint.is_in_line()) && ask(session);
    if has_turn || !is_full {
        let may_give_up = !has_turn && buffers.next_only_reads();
        session.client.reply_meter.may_give_up.store(may_give_up, Relaxed);
        let stop = session.answer(buffers, turn);
        if !memory.finish_reply(&session.client.reply_meter) || stop != Stop::Busy {
            session.footprint.set_needs_room(false);
            count_answered(session, buffers, || in_stream);
            return stop;
        }
        buffers.shrink_output();
        ask(session);
    }
    session.footprint.set_needs_room(true);
    session.give_up_turn();
    Stop::Paused
}

#[cfg(test)]
mod tests {
    use super::*;

    /// When a client that moves this many bytes between samples is first found stalled, if ever.
    fn first_stall(bytes_each: u64, interval: Duration) -> Option<Duration> {
        let (mut detector, start) = (StallDetector::default(), Instant::now());
        let mut is_stalled =
            |n: u32| detector.sample(u64::from(n) * bytes_each, start + n * interval);
        (0..100).find(|&n| is_stalled(n)).map(|n| n * interval)
    }

    #[test]
    fn a_trickle_is_a_stall_and_a_wait_for_the_server_is_not() {
        assert_eq!(first_stall(0, SAMPLE_EVERY), Some(STALL_TIME));
        assert_eq!(first_stall(100, SAMPLE_EVERY), Some(STALL_TIME));
        assert_eq!(first_stall(2 << 10, SAMPLE_EVERY), None);
        assert_eq!(first_stall(0, 5 * STALL_TIME), None);
    }
}
