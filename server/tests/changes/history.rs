//! How much history is kept, and who is compacted away.

use skipkv_testkit::{Connection, Page, eventually};

use super::{serve, with_and_without_a_log};

const KIB: usize = 64;
const SMALL: [&str; 2] = ["--history-size", "64KiB"];

#[test]
fn a_reader_that_polls_a_quiet_range_is_not_compacted() {
    with_and_without_a_log(&SMALL, |db| {
        let first = db.cursor();
        let mut cursor = first.clone();
        for _ in 0..40 {
            db.flood(KIB / 4);
            let page = db.page(&format!("PREFIXCHANGES quiet AFTER {cursor}"));
            assert_eq!(page.changes, []);
            assert!((1..=KIB << 10).contains(&db.history_bytes()));
            cursor = page.cursor;
        }
        db.run("SET quiet 1");
        assert_eq!(db.since(&cursor).unwrap().text(), "set quiet 1 nil");
        db.assert_compacted(&first);
    });
}

#[test]
fn a_reader_that_is_blocked_on_a_quiet_range_is_not_compacted() {
    with_and_without_a_log(&SMALL, |db| {
        let first = db.cursor();
        let mut reader = db.waiter(&format!("PREFIXCHANGES quiet AFTER {first} BLOCK 0"));
        db.flood(10 * KIB);
        db.run(&format!("SET noise {}", "x".repeat(2048 * KIB)));
        assert!(db.history_bytes() <= KIB << 10);
        db.assert_compacted(&first);
        db.run("SET quiet 1");
        let page = reader.next_page();
        assert_eq!(page.text(), "set quiet");
        db.run("DEL quiet");
        assert_eq!(db.since(&page.cursor).unwrap().text(), "del quiet");
    });
}

#[test]
fn a_reader_that_times_out_gets_a_current_cursor() {
    with_and_without_a_log(&SMALL, |db| {
        // The wait doubles until all the writes fall within it.
        let cursor = (7..17).find_map(|power| {
            let mut reader = db.another();
            reader
                .send_all([&format!("PREFIXCHANGES quiet BLOCK {}", 1 << power), "ADD done"])
                .unwrap();
            eventually(|| db.blocked() == 1 || db.ask("CONTAINS done").integer() == 1);
            db.flood(10 * KIB);
            let within = db.blocked() == 1;
            let page = reader.next_page();
            assert_eq!((page.text(), reader.next_reply()), (String::new(), ":1".into()));
            db.run("DEL done");
            within.then_some(page.cursor)
        });
        assert_eq!(db.since(&cursor.unwrap()).unwrap().text(), "set done  nil; del done");
    });
}

/// Requests, and their changes. Most are deletes, and the lengths vary.
fn step(number: usize) -> (String, Vec<String>) {
    let key = format!("k{}", "y".repeat(number / 6 * 7 % 23));
    let (request, changes) = match number % 6 {
        0 => ("MSET @1 v @2 v @3 v @4 v @5 v", "set @1,set @2,set @3,set @4,set @5"),
        1 => ("DEL @1", "del @1"),
        2 => ("POP [@2 [@3 LIMIT 2", "del @2,del @3"),
        3 => ("DELRANGE [@4 [@4", "delrange [@4 [@4"),
        4 => ("RENAME @5 @6", "set @6,del @5"),
        _ => ("FLUSHDB", "delrange - +"),
    };
    (request.replace('@', &key), changes.split(',').map(|text| text.replace('@', &key)).collect())
}

#[test]
fn a_reader_that_asks_again_after_a_time_out_has_missed_nothing() {
    let (_server, mut db) = serve(&["--history-size", "16KiB"]);
    let _keeps_history = db.waiter("PREFIXCHANGES other BLOCK 0");
    let poll = |db: &mut Connection, prefix: &str, cursor: &str| {
        let reply = db.ask(&format!("PREFIXCHANGES {prefix} AFTER {cursor} BLOCK 1"));
        Page::unless_compacted(&reply)
    };
    let first = Page::of(&db.ask("PREFIXCHANGES quiet BLOCK 1")).cursor;
    db.flood(64);
    let second = poll(&mut db, "quiet", &first).unwrap().cursor;
    db.flood(64);
    db.run("SET quiet 1");
    let third = poll(&mut db, "quiet", &second).unwrap();
    assert_eq!(third.changes.len(), 1);

    // That holds only for the same range of the same database, and the same cursor.
    for (select, prefix, is_latest) in [(0, "noise", true), (1, "quiet", true), (0, "quiet", false)]
    {
        db.run("SELECT 0");
        let latest = Page::of(&db.ask("PREFIXCHANGES quiet BLOCK 1")).cursor;
        db.flood(64);
        db.run(&format!("SELECT {select}"));
        assert!(poll(&mut db, prefix, if is_latest { &latest } else { &third.cursor }).is_none());
    }
}

#[test]
fn a_connection_that_has_stopped_asking_keeps_no_history() {
    let (_server, mut db) = serve(&["--history-size", "16KiB"]);
    let cursor = Page::of(&db.ask("PREFIXCHANGES quiet BLOCK 1")).cursor;
    db.flood(64);
    eventually(|| db.history_bytes() == 0);
    db.run("SET quiet 1");
    db.another().run("CHANGES - +");
    db.check(&format!("PREFIXCHANGES quiet AFTER {cursor} BLOCK 1 => -COMPACTED ..."));
}

#[test]
fn every_cursor_gets_all_its_deletes_or_is_compacted() {
    for size in [64, 300, 1024] {
        with_and_without_a_log(&["--history-size", &size.to_string()], |db| {
            // The cursors that are still good, and how many changes came before each.
            let (mut cursors, mut all) = (Vec::new(), Vec::new());
            let (mut honoured, mut compacted) = (0, Vec::new());
            for (request, changes) in (0..120).map(step) {
                cursors.push((db.cursor(), all.len()));
                db.run(&request);
                all.extend(changes);
                assert!(db.history_bytes() <= size);
                let mut older_is_good = false;
                let reads = cursors.iter().map(|(cursor, _)| format!("CHANGES - + AFTER {cursor}"));
                let mut replies = db.ask_all(reads).into_iter();
                cursors.retain(|(cursor, before)| {
                    let reply = replies.next().unwrap();
                    let Some(page) = Page::unless_compacted(&reply) else {
                        assert!(!older_is_good, "a cursor is compacted before an older one");
                        compacted.push(cursor.clone());
                        return false;
                    };
                    let texts = Vec::from_iter(page.changes.iter().map(|change| change.text()));
                    assert_eq!(texts, all[*before..], "--history-size {size}");
                    (older_is_good, honoured) = (true, honoured + 1);
                    true
                });
            }
            assert!(honoured > 0 && !compacted.is_empty(), "{honoured} with {size} bytes");
            compacted.iter().for_each(|cursor| db.assert_compacted(cursor));
        });
    }
}

#[test]
fn a_change_larger_than_the_history_is_given_or_compacts_its_reader() {
    with_and_without_a_log(&SMALL, |db| {
        let (cursor, mut reader) = (db.cursor(), db.waiter("CHANGES - + BLOCK 0"));
        db.run(&format!("SET large {};DEL large", "x".repeat(2048 * KIB)));
        let page = Page::unless_compacted(&reader.read().unwrap());
        assert!(page.is_none_or(|page| page.text().starts_with("set large")));
        db.assert_compacted(&cursor);
        assert!(db.history_bytes() <= KIB << 10);
    });
}

#[test]
fn history_is_kept_only_while_a_cursor_can_use_it() {
    with_and_without_a_log(&SMALL, |db| {
        db.flood(KIB / 4);
        let mut consumer = db.waiter("POP job job BLOCK 0");
        db.run("ADD job");
        assert_eq!(consumer.next_reply(), "[job]");
        let mut old: Vec<String> = Vec::new();
        for _ in 0..3 {
            eventually(|| db.history_bytes() == 0);
            // No history has this write, so a later one must not pass for the whole of it.
            db.run("INCR unrecorded");
            let cursor = db.cursor();
            db.run("SET a 1");
            old.iter().for_each(|cursor| db.assert_compacted(cursor));
            let page = db.since(&cursor).unwrap();
            assert_eq!(page.text(), "set a 1 nil");
            assert!(db.history_bytes() > 0);
            old.extend([cursor, page.cursor]);
            db.flood(3 * KIB);
        }
    });
}

#[test]
fn a_reader_that_reads_no_replies_holds_neither_writers_nor_history() {
    let (_server, mut db) = serve(&["--history-size", "1MiB"]);
    let (cursor, mut stalled) = (db.cursor(), db.another());
    db.flood(512);
    stalled.send_all(vec![format!("CHANGES - + AFTER {cursor} WITHVALUES"); 40]).unwrap();
    stalled.socket().peek(&mut [0]).unwrap();
    db.flood(2048);
    assert!(db.history_bytes() <= 1 << 20);
    db.assert_compacted(&cursor);
    assert!(stalled.next_page().changes.len() >= 512);
}
