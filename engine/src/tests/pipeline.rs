//! The commit pipeline under racing writers, with a sink of the test's own.

use std::collections::VecDeque;
use std::ops::ControlFlow::Continue;
use std::task::Waker;
use std::thread;
use std::time::Duration;

use super::default_keyspace;
use crate::commit::record::Record;
use crate::{ChunkedBytes, Effect, Journal, Op, Pipeline, Selection, Span, Undo, Value};

fn push(pipeline: &Pipeline, key: &[u8], len: usize) -> u64 {
    let mut effects = ChunkedBytes::default();
    let op = Op::Set { key, value: Value::Flat(&vec![0; len]), expires: None };
    Effect { db: 0, op }.encode(effects.tail());
    pipeline.push(&mut effects, Undo::default())
}

fn key_of(effects: &[u8]) -> u8 {
    Effect::decode(effects).next().unwrap().op.key().unwrap()[0]
}

#[test]
fn the_sink_and_the_feed_get_each_revision_once_and_in_order() {
    const EACH: usize = 10_000;
    let space = default_keyspace();
    let pipeline = &*space.pipeline;
    let watermark = pipeline.attach_sink(0);
    pipeline.start_history();
    let (mut made, mut stored) = (Vec::new(), Vec::new());
    thread::scope(|scope| {
        let write = |writer: u8| {
            // A few are too large for a lane.
            let len = |count: usize| if count % 3500 == 3000 { 70_000 } else { 1 };
            Vec::from_iter((0..EACH).map(|count| (push(pipeline, &[writer], len(count)), writer)))
        };
        let writers = [0, 1, 2].map(|writer| scope.spawn(move || write(writer)));
        let mut in_flight = VecDeque::new();
        while stored.len() < 3 * EACH {
            let Some(batch) = pipeline.next_batch() else {
                thread::yield_now();
                continue;
            };
            assert_eq!(batch.after, stored.len() as u64);
            let records = batch.records.to_vec();
            stored.extend(Record::revisions(&records).map(|(n, effects)| (n, key_of(effects))));
            in_flight.push_back(batch.last);
            if in_flight.len() > 3 {
                let oldest = in_flight.pop_front().unwrap();
                pipeline.report_durable(oldest);
                assert!(watermark.is_durable(oldest) && !watermark.is_settled(oldest + 1));
            }
        }
        made.extend(writers.into_iter().flat_map(|writer| writer.join().unwrap()));
    });
    made.sort_unstable();
    assert!(stored == made);
    let mut fed = Vec::new();
    let read = space.feed.read::<()>((0, 0), 0, |number, effects, _| {
        fed.push((number, key_of(effects)));
        Continue(())
    });
    assert!(read.is_ok() && fed == made);
}

#[test]
fn a_loss_spares_what_was_durable_and_what_comes_after_it() {
    let space = default_keyspace();
    let pipeline = &*space.pipeline;
    let watermark = pipeline.attach_sink(10);
    let [durable, in_flight] = [(); 2].map(|()| {
        push(pipeline, b"k", 1);
        pipeline.next_batch().unwrap().last
    });
    let in_lane = push(pipeline, b"k", 1);
    pipeline.report_durable(durable);
    assert_eq!(pipeline.report_lost("lost".into(), &mut |_| ()), 2);

    let read_after = Span::at(pipeline.last_revision());
    let later = push(pipeline, b"k", 1);
    assert!(watermark.is_settled(read_after.after) && !watermark.is_settled(later));
    let is_lost = |span| watermark.loss(span).is_some();
    let writes = [durable, in_flight, in_lane, later].map(Span::of_write);
    assert_eq!(writes.map(is_lost), [false, true, true, false]);
    let across = Span { before: durable, after: later };
    assert_eq!([Span::at(durable), across, read_after].map(is_lost), [false, true, false]);
}

#[test]
fn a_reader_that_begins_to_wait_during_a_write_is_woken_by_it_or_is_told_of_it() {
    let space = default_keyspace();
    let range = Selection::Prefix(b"k").intervals(space.order);
    space.pipeline.start_history();
    thread::scope(|scope| {
        // The reader collects the lanes and then stops at this lock, so the write is left in its lane.
        let locked = space.feed.state.lock();
        let reader = scope.spawn(|| space.feed.wait(0, &range, Waker::noop().clone()).unwrap());
        thread::sleep(Duration::from_millis(50));
        let written = push(&space.pipeline, b"k", 1);
        drop(locked);
        let (ticket, known) = reader.join().unwrap();
        assert!(known == written || ticket.is_woken());
    });
}
