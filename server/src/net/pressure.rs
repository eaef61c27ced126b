//! How a connection keeps to `--max-client-memory`: when it counts what it holds, and when it reserves
//! room for more.

use std::sync::Arc;
use std::time::Instant;

use super::pace::PaceMeter;
use super::stream::Stream;
use crate::client_memory::{ALLOWANCE, SMALL_REPLY};
use crate::session::{Buffers, Holdings, Session, Stop, Turn};

/// What a connection would do next.
#[derive(Clone, Copy, PartialEq)]
pub enum NextStep {
    Answer,
    Read,
    /// It only waits for its client to take replies.
    Write,
}

/// Counts all that a connection holds as it begins to wait for its socket or for room, and measures its
/// client's pace. `buffers` is `None` if it has given them back.
#[inline]
pub fn count_parked(
    session: &Session,
    buffers: Option<&mut Buffers>,
    stream: &impl Stream,
    meter: &mut PaceMeter,
) {
    if buffers.is_some() || session.footprint.is_significant() {
        count_and_measure(session, buffers, stream, meter);
    } else {
        meter.reset();
    }
}

#[inline(never)]
fn count_and_measure(
    session: &Session,
    buffers: Option<&mut Buffers>,
    stream: &impl Stream,
    meter: &mut PaceMeter,
) {
    let Session { shared, client, footprint, .. } = session;
    let is_watched = shared.client_memory.is_watched();
    let mut holdings = session.holdings();
    if let Some(buffers) = buffers {
        if is_watched || footprint.waits_for_room() {
            buffers.shrink();
        }
        holdings = holdings_with(session, buffers, stream.buffered_bytes());
    }
    footprint.count(shared, &client.account, holdings);
    let queued = || stream.with_fd(skipkv_uring::unsent_bytes).flatten().unwrap_or(0);
    if footprint.waits_for_room() {
        client.account.set_has_unread_replies(queued() > 0);
        meter.reset();
    } else if is_watched && footprint.is_significant() {
        client.account.set_pace(meter.sample(Instant::now(), queued));
    } else {
        meter.reset();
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
    session.footprint.count(&session.shared, &session.client.account, holdings);
}

fn holdings_with(session: &Session, buffers: &Buffers, in_stream: usize) -> Holdings {
    let large_buffers = if buffers.is_worth_keeping() { 0 } else { buffers.allocated() };
    let bytes = buffers.resident() + buffers.held.written_bytes + in_stream;
    Holdings { buffers: bytes, large_buffers, ..session.holdings() }
}

/// Reserves the room that a step needs, and says whether the connection may take it. If not, the
/// connection is woken when it may.
#[inline(never)]
pub fn reserve_for(
    step: NextStep,
    session: &Session,
    buffers: &Buffers,
    unsent: usize,
    in_stream: usize,
) -> bool {
    let Session { shared, client, footprint, .. } = session;
    let holdings = holdings_with(session, buffers, in_stream);
    // Replies run ahead for a client that writes a whole pipeline before it reads. A blocked request
    // may be holding up others, and another try at it takes little memory.
    let runs_ahead = unsent >= ALLOWANCE && session.blocked().is_none();
    let growth = match step {
        NextStep::Answer => footprint.reply_room.get().max(if runs_ahead { ALLOWANCE } else { 0 }),
        NextStep::Read => buffers.growth_to_read(holdings.queued),
        NextStep::Write => 0,
    };
    let had_waited = footprint.waits_for_room();
    if growth == 0 {
        footprint.release(&shared.client_memory, &client.account);
    } else {
        let size = holdings.buffers + holdings.queued + growth;
        if !footprint.reserve(&shared.client_memory, &client.account, size) {
            client.mark_waiting();
            return false;
        }
    }
    if had_waited {
        client.mark_active(Instant::now());
    }
    true
}

/// Answers one request on the blocking pool if there is room for its reply, and otherwise notes how
/// much room the connection must wait for.
///
/// Jobs can wait long for a thread, so this check cannot be made before they are queued.
pub fn answer_if_room(
    session: &mut Session,
    buffers: &mut Buffers,
    turn: Turn,
    in_stream: usize,
) -> Stop {
    let (memory, client) = (Arc::clone(&session.shared.client_memory), Arc::clone(&session.client));
    let mut reply_room = SMALL_REPLY;
    if memory.begin_reply(&client.account, buffers.next_only_reads()) {
        let stop = session.answer(buffers, turn);
        let Some(refused) =
            memory.take_refused_reply(&client.account).filter(|_| stop == Stop::Busy)
        else {
            session.footprint.reply_room.set(0);
            count_answered(session, buffers, || in_stream);
            memory.release(&client.account);
            return stop;
        };
        buffers.shrink();
        reply_room = refused;
    }
    session.footprint.reply_room.set(reply_room);
    session.give_up_turn();
    Stop::Paused
}
