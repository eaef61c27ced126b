//! The change feed beside writers that race, or are stopped half way.

use std::thread;

use super::*;

fn keys(name: &str) -> LockSet {
    LockSet::of_keys(0, [&encode(name)[..]])
}

fn cursor(space: &Keyspace) -> Cursor {
    as_worker(space, 2, |reader| reader.current_cursor().unwrap())
}

/// The keys of each revision after the cursor, with `*` for a range.
fn since(space: &Keyspace, cursor: Cursor) -> Vec<String> {
    let (feed, mut revisions) = (space.feed(), Vec::new());
    let read = feed.read::<()>((0, 0), feed.revision(cursor).unwrap(), |_, effects, _| {
        let keys = Effect::decode(effects).map(|effect| effect.op.key().unwrap_or(b"*"));
        revisions.push(String::from_utf8(keys.collect::<Vec<_>>().concat()).unwrap());
        Continue(())
    });
    assert!(read.is_ok());
    revisions
}

#[test]
fn the_first_cursor_waits_for_a_write_under_way_and_the_next_is_recorded() {
    let (space, key) = (&default_keyspace(), encode("a"));
    thread::scope(|scope| {
        as_worker(space, 0, |writer| {
            let mut asking = None;
            let written = writer.update(&Probe::new(&key), |_| {
                asking = Some(scope.spawn(|| {
                    (cursor(space), as_worker(space, 2, |reader| exists(reader, "a").unwrap()))
                }));
                eventually(|| space.feed().is_recording());
                thread::sleep(std::time::Duration::from_millis(20));
                Edit::set(&key, &b""[..], None)
            });
            let (cursor, has_seen_write) = asking.unwrap().join().unwrap();
            assert!(written.unwrap() && has_seen_write);
            set(writer, "b", b"", None);
            assert_eq!(since(space, cursor), ["b"]);
        });
    });
}

#[test]
fn a_transaction_comes_before_the_first_cursor_only_if_it_has_all_its_locks() {
    for (has_written, grows) in [(true, false), (true, true), (false, true)] {
        let space = &default_keyspace();
        as_worker(space, 0, |script| {
            script.lock(keys("a"), Undoable::Yes).unwrap();
            if has_written {
                set(script, "a", b"", None);
            }
            let cursor = cursor(space);
            let grown = if grows { script.extend_lock(&keys("b")) } else { Ok(()) };
            assert_eq!(grown.is_err(), has_written && grows);
            if grown.is_err() {
                script.abort();
                script.lock(keys("a"), Undoable::Yes).unwrap();
            }
            set(script, "a", b"", None);
            script.commit();
            assert_eq!(since(space, cursor), ["a"][..usize::from(grows)]);
        });
    }
}

#[test]
fn a_key_that_a_listing_has_shown_as_gone_does_not_expire_after_its_cursor() {
    let space = &default_keyspace();
    let first = cursor(space);
    as_worker(space, 0, |access| {
        set(access, "a", b"", Some(1));
        lock_all(access, Undoable::Yes);
        assert!(!exists(access, "a").unwrap());
        let listed = access.current_cursor().unwrap();
        set(access, "b", b"", None);
        access.commit();
        assert_eq!(since(space, first), ["a", "a", "b"]);
        assert_eq!(since(space, listed), ["b"]);
    });
}

#[test]
fn a_key_is_removed_before_the_range_around_it() {
    let space = &default_keyspace();
    as_worker(space, 0, |access| {
        for (key, expires) in [("a", None), ("b", Some(1)), ("c", None)] {
            set(access, key, b"", expires);
        }
        let cursor = access.current_cursor().unwrap();
        lock_all(access, Undoable::Yes);
        access.remove(&Probe::new(&encode("a"))).unwrap();
        access.remove_range(Selection::ALL).unwrap();
        set(access, "b", b"", None);
        access.commit();
        assert_eq!(since(space, cursor), ["ab*b"]);
    });
}

#[test]
fn racing_writes_to_one_key_reach_the_feed_in_the_order_that_they_took_effect() {
    const EACH: usize = 20_000;
    let (space, key) = (&default_keyspace(), &encode("a"));
    as_worker(space, 0, |writer| set(writer, "a", b"", None));
    let start = space.feed().revision(cursor(space)).unwrap();
    let append = |record: Option<Record>| Edit::Patch(record.unwrap().value.len(), b"x");
    thread::scope(|scope| {
        for worker in 0..3 {
            scope.spawn(move || {
                as_worker(space, worker, |writer| {
                    for _ in 0..EACH {
                        writer.begin_command();
                        writer.update(&Probe::new(key), append).unwrap();
                    }
                });
            });
        }
    });
    let mut len = 0;
    let read = space.feed().read::<()>((0, 0), start, |_, effects, _| {
        for Effect { op, .. } in Effect::decode(effects) {
            assert!(matches!(op, Op::Patch { offset, .. } if offset == len), "at {len}");
            len += 1;
        }
        Continue(())
    });
    assert!(read.is_ok());
    assert_eq!(len, 3 * EACH);
}

#[test]
fn a_reader_that_an_undone_revision_woke_goes_on_from_before_the_undo() {
    let (space, waker) = (&default_keyspace(), std::task::Waker::noop().clone());
    let (feed, only_b) = (space.feed(), Selection::Prefix(b"b").intervals(space.order));
    cursor(space);
    as_worker(space, 0, |writer| {
        set(writer, "a", b"", None);
        let (ticket, committed) = feed.wait(0, &only_b, waker).unwrap();
        ["a", "a", "b"].into_iter().for_each(|key| set(writer, key, b"", None));
        assert!(
            matches!(ticket.progress(), TicketProgress::ChangedAfter(at) if at == committed + 2)
        );
        feed.truncate(committed);
        assert!(matches!(ticket.progress(), TicketProgress::ChangedAfter(at) if at == committed));
    });
}
