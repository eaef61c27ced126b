//! Stores the change feed's history, so that cursors outlive a restart.
//!
//! A log holds every revision anyway, so it only marks where the history starts and ends, and each frame's
//! time. A snapshot replaces the older logs, so it holds the revisions that the feed still remembers.

use std::io;

use super::writer::Frame;
use crate::blocking::Woken;
use crate::commit::record::{Checkpoint, Record};
use crate::feed::{Run, SavedHistory};
use crate::txn::keyspace::Keyspace;
use crate::value::codec::{put_number, take_number};

const FRAME_BYTES: usize = 256 << 10;

/// Encodes the record that starts a history.
pub(super) fn encode_start(history: &SavedHistory, out: &mut Vec<u8>) {
    let mut runs = Vec::new();
    history.runs.iter().flat_map(|run| [run.id, run.last]).for_each(|n| put_number(n, &mut runs));
    Record::History(history.floor, &runs).encode(out);
}

pub(super) fn decode_runs(mut runs: &[u8]) -> Vec<Run> {
    let run = || Some(Run { id: take_number(&mut runs)?, last: take_number(&mut runs)? });
    std::iter::from_fn(run).collect()
}

/// Adds a whole history to a snapshot that is made at `time`. `write` empties the frame each time it
/// has grown large.
pub(super) fn push_all(
    history: SavedHistory,
    time: u64,
    frame: &mut Frame,
    mut write: impl FnMut(&mut Frame) -> io::Result<()>,
) -> io::Result<()> {
    encode_start(&history, frame.buffer());
    let SavedHistory { floor, chunks, stamps, flushes, .. } = history;
    for (db, revision) in flushes.since(floor) {
        frame.push(Record::Flushed(revision, db));
    }
    let mut stamps = stamps.into_iter().peekable();
    let mut stamp_up_to = |last: u64, frame: &mut Frame| {
        while let Some(stamp) = stamps.next_if(|stamp| stamp.last <= last) {
            frame.push(Record::Time(stamp.time));
        }
    };
    for chunk in chunks {
        for (number, effects) in chunk.revisions().filter(|&(number, _)| number > floor) {
            stamp_up_to(number - 1, frame);
            frame.push(Record::Past(number, &flushes.redact(number, effects)));
        }
        if frame.payload().len() >= FRAME_BYTES {
            write(frame)?;
        }
    }
    stamp_up_to(u64::MAX, frame);
    frame.push(Record::Time(time));
    Ok(())
}

pub(super) fn begin_run(keyspace: &Keyspace, checkpoint: Checkpoint) {
    keyspace.inherit_order(checkpoint.order());
    keyspace.feed().begin_run(
        checkpoint.history,
        checkpoint.group,
        checkpoint.run,
        checkpoint.revision,
    );
}

/// Gives the feed its share of a payload that is being loaded.
pub fn load(keyspace: &Keyspace, payload: &[u8]) {
    let feed = keyspace.feed();
    for record in Record::decode(payload) {
        match record {
            Record::Revision(number, effects) | Record::Past(number, effects) => {
                feed.push(number, effects, &mut Woken::default());
            }
            Record::History(floor, runs) => feed.start(floor, Some(decode_runs(runs))),
            Record::Checkpoint(checkpoint) => begin_run(keyspace, checkpoint),
            Record::Time(time) => feed.stamp(time),
            Record::Flushed(revision, db) => feed.expect_flush(db, revision),
            Record::HistoryEnd => feed.stop(),
            Record::Keys(_) | Record::Members(_) | Record::Digest(_) | Record::Rules(_) => {}
        }
    }
}
