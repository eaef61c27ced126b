//! Readers that race with writers. The keys are counters, so a lost change shows as a gap.

use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::SeqCst;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use skipkv_testkit::{Change, Connection, Page, Reply, beside, effort};

use super::{serve, with_and_without_a_log};

/// A counter's value; 0 for nil.
fn count(value: &Reply) -> i64 {
    if *value == Reply::Nil { 0 } else { value.to_string().parse().unwrap() }
}

/// The counter `n`, and the cursor that continues it.
fn list(db: &mut Connection) -> (i64, String) {
    let replies = db.ask_all(["MULTI", "RANGE n n WITHVALUES", "CHANGES n n", "EXEC"]);
    let [listing, page] = replies[3].items() else { panic!("{replies:?}") };
    (listing.items().get(1).map_or(0, count), Page::of(page).cursor)
}

/// Checks that the changes count up from `last`, and gives the new last value.
#[track_caller]
fn count_on<'a>(last: i64, changes: impl IntoIterator<Item = &'a Change>) -> i64 {
    changes.into_iter().fold(last, |last, change| {
        assert_eq!(count(&change.fields[1]), last + 1, "{}", change.text());
        last + 1
    })
}

#[test]
fn a_cursor_never_runs_ahead_of_its_changes() {
    with_and_without_a_log(&["--threads", "4"], |db| {
        let (addr, acknowledged) = (db.socket().peer_addr().unwrap(), AtomicI64::new(0));
        let noise = format!("MSET{}", String::from_iter((0..200).map(|n| format!(" {n} x"))));
        let alone = |client: &mut Connection| {
            acknowledged.fetch_max(client.ask("INCR n").integer(), SeqCst);
            // The reader then has much to pass over, and the next change may come meanwhile.
            client.run(&noise);
        };
        let together = |client: &mut Connection| client.run(&format!("MULTI;INCR n;{noise};EXEC"));
        let (mut last, mut cursor) = list(db);
        let follow = || {
            for options in ["", "BLOCK 1", "", "LIMIT 2", "BLOCK 0"].repeat(70 * effort()) {
                let least = acknowledged.load(SeqCst);
                let page = db.page(&format!("CHANGES n n AFTER {cursor} WITHVALUES {options}"));
                (last, cursor) = (count_on(last, &page.changes), page.cursor);
                assert!(last >= least || !page.changes.is_empty(), "{least} is missing");
            }
        };
        beside(addr, alone, || beside(addr, together, follow));
    });
}

#[test]
fn a_slow_reader_gets_every_change_or_is_compacted() {
    with_and_without_a_log(&["--threads", "3", "--history-size", "4KiB"], |db| {
        let (addr, mut random) = (db.socket().peer_addr().unwrap(), SmallRng::seed_from_u64(4));
        let (mut last, mut cursor) = list(db);
        let (mut changes, mut compactions) = (0, 0);
        let follow = || {
            for _ in 0..600 {
                if random.random_ratio(1, 8) {
                    db.flood(random.random_range(1..6));
                }
                let reply =
                    db.ask(&format!("CHANGES n n AFTER {cursor} WITHVALUES LIMIT 2 BLOCK 0"));
                (last, cursor) = match Page::unless_compacted(&reply) {
                    Some(page) => {
                        changes += page.changes.len();
                        (count_on(last, &page.changes), page.cursor)
                    }
                    None => {
                        compactions += 1;
                        list(db)
                    }
                };
            }
        };
        beside(addr, |client| client.run("INCR n;INCR n;INCR n"), follow);
        assert!(changes > 0 && compactions > 0, "{changes} changes, {compactions} compactions");
    });
}

/// Until the first `CHANGES`, a server in memory records nothing.
#[test]
fn the_first_cursor_misses_no_write_that_is_under_way() {
    const KEYS: [&str; 5] = ["script:2", "n", "multi:2", "multi:1", "script:1"];
    const SCRIPT: &str = r#"EVAL "redis.call('INCR', 'script:1') for _ = 1, 3e4 do end
        redis.call('INCR', 'script:2')" 0"#;
    for round in 0..14 * effort() {
        let (server, mut db) = serve(&["--threads", "4"]);
        let alone = |client: &mut Connection| drop(client.ask_all(["INCR n"; 50]));
        let together = |client: &mut Connection| client.run("MULTI;INCR multi:1;INCR multi:2;EXEC");
        let first_cursor = || {
            while db.ask("EXISTS n multi:1 script:2").integer() < 3 {}
            let (listed, cursor) = if round % 2 == 0 {
                let (listed, cursor) = list(&mut db);
                (Some(listed), cursor)
            } else {
                (None, db.cursor())
            };
            (listed, cursor, KEYS.map(|key| count(&db.ask_words(&["GET", key]))))
        };
        let addr = server.addr();
        let (listed, cursor, read) = beside(addr, alone, || {
            beside(addr, together, || beside(addr, |client| client.run(SCRIPT), first_cursor))
        });

        let mut page = db.since(&cursor).unwrap();
        while let Some(more) = db.since(&page.cursor).filter(|more| !more.changes.is_empty()) {
            page.changes.extend(more.changes);
            page.cursor = more.cursor;
        }
        // Each counter's value at the cursor, going by the feed.
        let starts = KEYS.map(|key| {
            let of_key = |change: &&Change| change.fields[0].bytes() == key.as_bytes();
            let changes: Vec<_> = page.changes.iter().filter(of_key).collect();
            let start = count(&db.ask_words(&["GET", key])) - changes.len() as i64;
            count_on(start, changes);
            start
        });
        assert!(starts.iter().zip(read).all(|(&start, read)| start <= read), "{starts:?} {read:?}");
        assert_eq!((starts[0], starts[2]), (starts[4], starts[3]), "half of a revision");
        assert!(listed.is_none_or(|listed| listed == starts[1]), "{listed:?} {starts:?}");
    }
}
