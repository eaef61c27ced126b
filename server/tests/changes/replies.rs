//! What each write reports, how it is encoded, and what the arguments do.

use skipkv_testkit::{Change, Connection, Page, eventually};

use super::{serve, with_and_without_a_log};

/// Checks each `requests => changes` line, with the changes as [`Page::text`] gives them.
#[track_caller]
fn check(db: &mut Connection, command: &str, script: &str) {
    let (mut writer, mut cursor) = (db.another(), db.cursor());
    for line in script.lines().map(str::trim) {
        let (requests, expected) = line.split_once(" =>").unwrap();
        writer.ask_all(requests.split(';'));
        let page = db.page(&format!("{command} AFTER {cursor}"));
        assert_eq!(page.text(), expected.trim(), "{requests}");
        cursor = page.cursor;
    }
}

#[test]
fn each_write_reports_what_it_changed() {
    let script = "SET a 1 => set a 1 nil
        INCR a => set a 2 nil
        SET a text PXAT 9000000000000 => set a text :9000000000000
        SET a word KEEPTTL => set a word :9000000000000
        APPEND a s => patch a :4 s
        SETRANGE a 1 ar => patch a :1 ar
        SETRANGE a 9 far => patch a :9 far
        PERSIST a => ttl a nil
        EXPIREAT a 9000000001 => ttl a :9000000001000
        APPEND b new => set b new nil
        RENAME b c => set c new nil, del b
        COPY c d => set d new nil
        MOVE d 1 => del d
        MSET e 1 f 2;DEL e f g => set e 1 nil, set f 2 nil; del e, del f
        POP - + LIMIT 2 => del a, del c
        ADD user:1;DELPREFIX user: => set user:1  nil; delrange [user: (user;
        SET 5 x;DELRANGE (4 9 => set 5 x nil; delrange (4 [9
        SET a 1 => set a 1 nil
        FLUSHDB => delrange - +
        SET a 1 => set a 1 nil
        FLUSHALL => delrange - +";
    with_and_without_a_log(&[], |db| check(db, "CHANGES - + WITHVALUES", script));
}

#[test]
fn a_write_that_changes_nothing_reports_nothing() {
    let script = r#"SET a text => set a
        SET a other NX;ADD a;SET b 1 XX;MSETNX b 1 a 2 =>
        DEL b;DELRANGE [x [y;PERSIST a;EXPIRE b 9;DELIFEQ a other;POP [x [y =>
        INCR a;RENAME b c;GET a =>
        MULTI;SET b 1;DISCARD =>
        WATCH a;SET a 2;MULTI;SET b 1;EXEC => set a
        EVAL "redis.call('DEL', 'a') local t = {} t[1] = t return t" 0 =>"#;
    with_and_without_a_log(&[], |db| check(db, "CHANGES - +", script));
}

#[test]
fn a_transaction_is_one_revision_of_net_changes() {
    let script = r#"MULTI;SET a 1;INCR a;SET b 1;EXEC => set a 2 nil, set b 1 nil
        MULTI;SET c 1;DEL c;EXEC =>
        MULTI;SET c 1;DELRANGE [a [c;SET b 2;EXEC => delrange [a [c, set b 2 nil
        MSET d 1 e 1;MULTI;DEL d;DELRANGE [d [e;EXEC => set d 1 nil, set e 1 nil; del d, delrange [d [e
        EVAL "redis.call('DEL', 'b') redis.call('INCR', 'c') error('failed')" 0 => del b, set c 1 nil"#;
    with_and_without_a_log(&[], |db| check(db, "CHANGES - + WITHVALUES", script));
}

#[test]
fn a_reader_gets_only_its_range_of_its_database() {
    let (_server, mut db) = serve(&[]);
    let script = "MSET 4 x 5 x 40 x 41 x 300 x => set 5, set 40
        SELECT 1;SET 5 x;FLUSHDB;SELECT 0 =>
        DELRANGE - 4;DELRANGE (40 + =>
        DELRANGE 40 + => delrange [40 +";
    check(&mut db, "CHANGES (4 [40", script);
    let script = "SET 4 x;SET 5 x;SET 42 x;SET 4x x;SET -4 x;SET 04 x => set 4; set 42; set 4x
        DELRANGE 5 39 =>
        DELRANGE 5 42 => delrange [5 [42";
    check(&mut db, "PREFIXCHANGES 4", script);
    check(&mut db, "CHANGES 9 1", "SET 5 x =>");
    check(&mut db, "PREFIXCHANGES ''", "SET 5 x;SET a x => set 5; set a");
}

#[test]
fn a_cursor_is_good_for_any_range_database_and_connection_and_for_a_retry() {
    let (_server, mut db) = serve(&[]);
    let cursor = db.page("PREFIXCHANGES other").cursor;
    db.run("SET a 1;MOVE a 1");
    let mut other = db.another();
    other.run("SELECT 1");
    for _ in 0..2 {
        let [here, there] = [&mut db, &mut other].map(|client| client.since(&cursor).unwrap());
        assert_eq!([here.text(), there.text()], ["set a 1 nil; del a", "set a 1 nil"]);
        assert_eq!(here.changes[1].revision, there.changes[0].revision);
    }
}

#[test]
fn a_transactions_own_writes_come_after_its_cursor() {
    with_and_without_a_log(&[], |db| {
        let replies = db.ask_all(["SET a 1", "MULTI", "SET b 1", "CHANGES - +", "SET c 1", "EXEC"]);
        let cursor = Page::of(&replies[5].items()[1]).cursor;
        assert_eq!(db.since(&cursor).unwrap().text(), "set b 1 nil, set c 1 nil");
    });
}

#[test]
fn an_expiry_is_reported_once_whoever_notices_it() {
    with_and_without_a_log(&[], |db| {
        let cursor = db.cursor();
        db.run("SET a 1 PX 1");
        let set = db.page(&format!("CHANGES - + AFTER {cursor} LIMIT 1"));
        let expired = db.page(&format!("CHANGES - + AFTER {} BLOCK 0 WITHVALUES", set.cursor));
        assert_eq!([set.text(), expired.text()], ["set a", "expired a"]);

        db.run("SET a 2 PX 1");
        while db.ask("SETNX a 3").integer() == 0 {}
        let page = db.page(&format!("CHANGES - + AFTER {}", expired.cursor));
        assert_eq!(page.text().replace(',', ";"), "set a; expired a; set a");
    });
}

#[test]
fn every_kind_of_change_in_each_dialect() {
    let (_server, mut db) = serve(&["--max-memory", "1MiB", "--evict", "expiring"]);
    let cursor = db.cursor();
    db.run(r#"SET a "\x00";APPEND a bc;PEXPIREAT a 9000000000000;PERSIST a;DEL a;SET b 1 PX 1"#);
    eventually(|| db.stat("expired_keys") == 1);
    db.run("SET c 1 EX 9000;CONFIG SET maxmemory 1");
    eventually(|| db.stat("evicted_keys") == 1);
    db.run("CONFIG SET maxmemory 0;SET d 1;DELRANGE (c +");
    let page = db.since(&cursor).unwrap();
    let [b, c] = [5, 7].map(|at| page.changes[at].fields[2].integer());

    // A word after `=` is a string.
    let changes = format!(
        "*5 =set =a $1 \0 $-1|*5 =patch =a :1 =bc|*4 =ttl =a :9000000000000|*4 =ttl =a $-1|\
         *3 =del =a|*5 =set =b =1 :{b}|*3 =expired =b|*5 =set =c =1 :{c}|*3 =evicted =c|\
         *5 =set =d =1 $-1|*4 =delrange =(c =+"
    );
    let mut words = format!("*2 ={} *11", page.cursor);
    for (change, Change { revision, .. }) in changes.split('|').zip(&page.changes) {
        words += &format!(" {}", change.replacen(' ', &format!(" :{revision} "), 1));
    }
    let encode = |string: fn(&str) -> String| -> String {
        let line = |word: &str| word.strip_prefix('=').map_or(word.into(), string) + "\r\n";
        words.split(' ').map(line).collect::<String>() + "+OK\r\n"
    };
    let resp2 = encode(|text| format!("${}\r\n{text}", text.len()));

    let request = format!("CHANGES - + AFTER {cursor} WITHVALUES");
    for (version, expected) in [(2, resp2.clone()), (3, resp2.replace("$-1", "_"))] {
        let mut client = db.another();
        client.run(&format!("HELLO {version}"));
        client.send_all([&request, "QUIT"]).unwrap();
        assert_eq!(client.read_to_end(), expected, "RESP{version}");
    }
    db.send_bytes(format!("{request}\nquit\n").as_bytes());
    assert_eq!(db.read_to_end(), encode(|text| format!("+{text}")));
}

#[test]
fn without_values_a_change_has_only_its_key() {
    let script = "SET a 1 EX 9000;APPEND a 2;PERSIST a;DEL a => set a; patch a; ttl a; del a
        SET a 1;DELRANGE [a (b => set a; delrange [a (b";
    check(&mut serve(&[]).1, "changes - +", script);
}

#[test]
fn limit_ends_a_reply_between_revisions() {
    let (_server, mut db) = serve(&[]);
    let cursor = db.cursor();
    db.run("SET a 1;SET z 1;MSET b 1 c 1 z 1 d 1;SET e 1");
    for (limit, first, rest) in [
        (1, "set a", "set b, set c, set d; set e"),
        (2, "set a; set b, set c, set d", "set e"),
        (4, "set a; set b, set c, set d", "set e"),
        (5, "set a; set b, set c, set d; set e", ""),
        (i64::MAX, "set a; set b, set c, set d; set e", ""),
    ] {
        let page = db.page(&format!("CHANGES a e LIMIT {limit} AFTER {cursor}"));
        let next = db.page(&format!("CHANGES a e AFTER {}", page.cursor));
        assert_eq!([page.text(), next.text()], [first, rest], "LIMIT {limit}");
    }
    let cursor = db.cursor();
    db.ask_all(["INCR n"; 1001]);
    let page = db.since(&cursor).unwrap();
    assert_eq!(page.changes.len(), 1000);
    assert_eq!(db.since(&page.cursor).unwrap().text(), "set n 1001 nil");
}

#[test]
fn a_reply_without_changes_means_that_the_reader_has_caught_up() {
    let (_server, mut db) = serve(&[]);
    let cursor = db.cursor();
    for _ in 0..20 {
        db.ask_all(["INCR noise"; 1000]);
    }
    db.run("SET quiet 1");
    assert_eq!(db.page(&format!("PREFIXCHANGES quiet AFTER {cursor} LIMIT 1")).text(), "set quiet");
}

#[test]
fn the_largest_reply_size_ends_a_reply_between_revisions() {
    let (_server, mut db) = serve(&["--max-reply-size", "16KiB"]);
    let mut cursor = db.cursor();
    db.ask_all((0..20).map(|n| format!("MSET a {n:01500} b {n:01500}")));
    for _ in 0..4 {
        let page = db.since(&cursor).unwrap();
        assert_eq!(page.changes.len(), 10);
        cursor = page.cursor;
    }
    // One revision that does not fit is an error, and is not skipped.
    db.run(&format!("SET a {:020000};SET b 1", 0));
    let refusal = db.ask(&format!("CHANGES - + AFTER {cursor} WITHVALUES BLOCK 0")).to_string();
    assert!(refusal.starts_with("-ERR") && refusal.contains("--max-reply-size"), "{refusal:.200}");
    assert_eq!(db.page(&format!("CHANGES - + AFTER {cursor}")).text(), "set a; set b");
}

#[test]
fn a_reply_ends_with_the_revision_that_brings_it_to_a_megabyte() {
    let (_server, mut db) = serve(&[]);
    let (start, value) = (db.cursor(), "v".repeat(150_000));
    for _ in 0..9 {
        db.ask_words(&["MSET", "k:a", &value, "k:b", &value]);
    }
    for command in ["CHANGES - +", "PREFIXCHANGES k:"] {
        let mut cursor = start.clone();
        let sizes = [(); 4].map(|()| {
            let page = db.page(&format!("{command} AFTER {cursor} LIMIT 9999 WITHVALUES"));
            cursor = page.cursor;
            page.changes.len()
        });
        assert_eq!(sizes, [8, 8, 2, 0]);
    }
    // In a transaction, each command has a megabyte of its own.
    let request = format!("CHANGES - + AFTER {start} WITHVALUES");
    let replies = db.ask_all(["MULTI", &request, &request, "EXEC"]);
    let sizes = replies[3].items().iter().map(|reply| Page::of(reply).changes.len());
    assert_eq!(Vec::from_iter(sizes), [8, 8]);
}

#[test]
fn bad_arguments_are_refused() {
    let (_server, mut db) = serve(&[]);
    db.check(
        "CHANGES - => -ERR wrong number of arguments...
         PREFIXCHANGES => -ERR wrong number of arguments...
         RANGE - + BLOCK 1 => -ERR ...
         ADD job => :1",
    );
    let waits = ["BLOCK", "BLOCK -1", "BLOCK 1.5", "BLOCK soon", "BLOCK 99999999999999999999"];
    let others = ["LIMIT", "LIMIT 0", "LIMIT -1", "LIMIT x", "REV", "x", "AFTER", "AFTER ''"];
    let cursors = ["AFTER 0", "AFTER $", r#"AFTER "\xff\x00""#, &format!("AFTER {:09000}", 1)];
    for options in waits.iter().chain(&others).chain(&cursors) {
        db.check(&format!(
            "CHANGES - + {options} => -ERR ...\nPREFIXCHANGES a {options} => -ERR ..."
        ));
    }
    waits.iter().for_each(|options| db.check(&format!("POP - + {options} => -ERR ...")));
    db.check(&format!("POP - + BLOCK {} => [job]", i64::MAX));
    let mut waiter = db.waiter(&format!("POP - + BLOCK {}", i64::MAX));
    db.run("ADD job");
    assert_eq!(waiter.next_reply(), "[job]");
    assert!(skipkv_testkit::refusal(&["--history-size", "63"]).contains("--history-size"));
}
