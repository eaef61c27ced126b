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

/// Tells whether a client is reading its replies or, if it has none, sending its requests.
#[derive(Default)]
pub struct StallDetector {
    /// The bytes written to the socket, and those read from it while no reply waited.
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
        let mut has_replies = false;
        if let Some(buffers) = buffers {
            if is_full {
                buffers.shrink_output();
            }
            holdings = holdings_with(session, buffers);
            holdings.buffers += stream.buffered_bytes();
            has_replies = !buffers.output.is_empty();
        }
        session.footprint.count(&session.shared, &session.client, holdings);
        let waits_for_room = session.footprint.waits_in_line() && !has_replies;
        if is_full && !waits_for_room && session.footprint.is_significant() {
            // The socket takes more only after megabytes have left, so a slow reader shows only here.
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
/// they are usually given back within microseconds.
#[inline]
pub fn count_answered(session: &Session, buffers: &Buffers) {
    let holdings = match buffers.is_small() {
        true => session.holdings(),
        false => holdings_with(session, buffers),
    };
    session.footprint.count(&session.shared, &session.client, holdings);
}

fn holdings_with(session: &Session, buffers: &Buffers) -> Holdings {
    let bytes = buffers.allocated();
    let large_buffers = if buffers.is_worth_keeping() { 0 } else { bytes };
    let with_writes = bytes + buffers.held.written_bytes;
    Holdings { buffers: with_writes, large_buffers, ..session.holdings() }
}

/// Whether a connection with this many unsent bytes of replies may read and answer more.
#[inline(never)]
pub fn has_room(session: &Session, buffers: &Buffers, unsent: usize) -> bool {
    let Session { shared, client, footprint, .. } = session;
    // Others may be in line behind a blocked request, and another try at it takes little memory.
    if session.blocked().is_some() && !footprint.needs_room() {
        return true;
    }
    let had_waited = footprint.waits_in_line();
    let room = footprint.ask_for_room(
        &shared.client_memory,
        client,
        (buffers, unsent),
        session.holdings().queued,
    );
    if room == Admission::InLine {
        client.mark_waiting();
    } else if had_waited {
        client.mark_active(Instant::now());
    }
    room == Admission::Granted
}

/// Answers one request on the blocking pool if there is room for its reply, and otherwise joins the line.
///
/// Jobs can wait long for a thread, so this check cannot be made before they are queued.
pub fn answer_if_room(session: &mut Session, buffers: &mut Buffers, turn: Turn) -> Stop {
    let memory = Arc::clone(&session.shared.client_memory);
    let has_turn = session.footprint.has_turn(&memory);
    if has_turn || !memory.is_full() {
        let may_give_up = !has_turn && buffers.next_only_reads();
        session.client.reply_meter.may_give_up.store(may_give_up, Relaxed);
        let stop = session.answer(buffers, turn);
        if !memory.finish_reply(&session.client.reply_meter) || stop != Stop::Busy {
            count_answered(session, buffers);
            return stop;
        }
        buffers.shrink_output();
    }
    session.footprint.wait_for_room(&memory, &session.client, buffers);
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
