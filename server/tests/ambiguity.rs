//! Ranges that could mean numbers or bytes, and paging past any mix of keys.

use skipkv_testkit::{Connection, Folder, eventually, on_every_backend, start};

const DATES: &str = "MSET 2025-12-31 a 2026-07-01 b 2027-01-01 c => OK";

#[test]
fn a_range_that_the_two_orders_read_differently_is_refused() {
    on_every_backend(&[], |server| {
        let mut db = Connection::to(server.addr());
        db.check(DATES);
        db.check(
            "RANGE [2026 (2027 => -AMBIGUOUS the key '2026-07-01' is outside this range if...
             DELRANGE [2027 + => -AMBIGUOUS the key '2025-12-31' is inside this range if...
             COUNT - (2026 => -AMBIGUOUS ...
             POP [2027 + => -AMBIGUOUS ...
             POP [2026 (2027 BLOCK 0 => -AMBIGUOUS ...
             CHANGES [2026 (2027 BLOCK 0 => -AMBIGUOUS ...
             RANGE [2026- (2027- => [2026-07-01]
             DBSIZE => :3
             FLUSHALL => OK
             MSET 1a x 20 x 2b x => OK
             RANGE [1a [2f => -AMBIGUOUS the key '20' is outside...
             DELRANGE - [1f => -AMBIGUOUS the key '20' is inside...
             RANGE [2a [2f => [2b]
             DEL 20 => :1
             RANGE [1a [2f => [1a, 2b]",
        );
    });
}

#[test]
fn hex_ids_are_removed_by_their_bytes_or_not_at_all() {
    let ids =
        Vec::from_iter((0..20_000u32).map(|n| format!("{:08x}", n.wrapping_mul(0x9e37_79b9))));
    let nines = ids.iter().filter(|id| id.starts_with('9')).count();
    let folder = Folder::new();
    let (running, mut db) = folder.serve(&["--fsync", "never"]);
    db.ask_all(ids.iter().map(|id| format!("ADD {id}")));
    let refusal = db.ask("DELRANGE [9 (a").to_string();
    assert!(refusal.starts_with("-AMBIGUOUS the key '"), "{refusal}");
    assert!(refusal.contains("--key-order bytes") && refusal.contains("--key-order numeric"));
    drop((db, running));
    folder.serve(&[]).1.check("COUNT [9 (a => -AMBIGUOUS ...\n DBSIZE => :20000");
    folder.serve(&["--key-order", "bytes"]).1.check(&format!("DELRANGE [9 (a => :{nines}"));
}

#[test]
fn integers_go_by_value_beside_other_keys() {
    let server = start(&[]);
    Connection::to(server.addr()).check(
        "MSET -5 x 9 x 42 x 100 x 1000 x user:1 x => OK
         RANGE 1 100 => [9, 42, 100]
         RANGE (42 + => [100, 1000, user:1]
         RANGE - 9 => [-5, 9]
         RANGE - (m => [-5, 9, 42, 100, 1000]
         RANGE [user: (user; => [user:1]
         SET 7up x => OK
         RANGE 1 100 => [9, 42, 100]
         SET 1-old x PXAT 1 => OK
         DELRANGE 1 100 => :3",
    );
}

#[test]
fn an_infinity_is_refused_unless_it_is_marked_as_a_key() {
    let server = start(&[]);
    Connection::to(server.addr()).check(
        "MSET 1 x 20 x #tag x => OK
         COUNT -inf +inf => -AMBIGUOUS -inf is an ordinary key here. Write - and + for...
         DELRANGE 10 +inf => -AMBIGUOUS +inf is...
         POP 10 Infinity => -AMBIGUOUS Infinity is...
         COUNT (-inf (+inf => -AMBIGUOUS -inf is...
         COUNT (-inf 10 => -AMBIGUOUS -inf is...
         DELRANGE (10 (inf => -AMBIGUOUS inf is...
         RANGE 0.5 100 => -AMBIGUOUS the bound '0.5' is text...
         DELRANGE 10 1e9 => -AMBIGUOUS the bound '1e9' is text...
         DBSIZE => :3
         SET -inf x => OK
         RANGE [-inf [-inf => [-inf]",
    );
}

#[test]
fn transactions_and_scripts_are_refused_too() {
    let server = start(&[]);
    let mut db = Connection::to(server.addr());
    let replies = db.ask_all(["MULTI", "MSET 2025-1 a 2027-1 b", "DELRANGE [2027 +", "EXEC"]);
    assert!(replies[3].to_string().starts_with("[OK, -AMBIGUOUS "), "{}", replies[3]);
    db.check(
        r#"EVAL "return redis.call('DELRANGE', '[2027', '+')" 0 => -AMBIGUOUS ...
           DBSIZE => :2"#,
    );
}

#[test]
fn a_blocked_pop_takes_no_key_that_makes_its_range_ambiguous() {
    let server = start(&[]);
    let [mut waiter, mut db] = [(); 2].map(|()| Connection::to(server.addr()));
    waiter.send_all(["POP [2027 + BLOCK 0"]).unwrap();
    eventually(|| db.info("blocked_clients") == "1");
    db.check("SET 2025-12-31 a => OK");
    assert!(waiter.next_reply().starts_with("-AMBIGUOUS "));
    db.check("DBSIZE => :1");

    waiter.send_all(["POP [2026 (2027 BLOCK 0"]).unwrap();
    eventually(|| db.info("blocked_clients") == "1");
    db.check("SET 2026-07-01 b => OK");
    // A server that stops answers its blocked clients as if their time had run out.
    drop(server);
    assert!(waiter.next_reply().starts_with("-AMBIGUOUS the key '2026-07-01'"));
}

#[test]
fn a_server_that_was_given_an_order_refuses_nothing() {
    for (order, in_2026) in [("numeric", "[]"), ("bytes", "[2026-07-01]")] {
        let server = start(&["--key-order", order]);
        let mut db = Connection::to(server.addr());
        db.check(DATES);
        db.check(&format!("RANGE [2026 (2027 => {in_2026}\n COUNT -inf +inf => :0"));
    }
}

#[test]
fn data_that_was_served_bytewise_is_not_read_by_value_unasked() {
    let folder = Folder::new();
    let (running, mut db) = folder.serve(&["--key-order", "bytes"]);
    db.check("MSET 20251231 a 20260701 b 20270101 c => OK\n COUNT [2027 + => :1");
    let restored = Folder::restored(&db.backup());
    drop((db, running));
    for folder in [folder, restored] {
        for chore in ["SET 20251231 a => OK", "SAVE => OK", "DBSIZE => :3"] {
            let (_running, mut db) = folder.serve(&[]);
            db.check("DELRANGE [2027 + => -AMBIGUOUS the key '20251231' is inside...");
            db.check(chore);
        }
        folder.serve(&["--key-order", "numeric"]).1.check("DELRANGE 20270000 + => :1");
        folder.serve(&[]).1.check("COUNT [2027 + => :2");
    }
}

#[test]
fn after_pages_through_any_mix_of_keys() {
    let server = start(&[]);
    let mut db = Connection::to(server.addr());
    db.check(r#"MSET -7 x 9 x 20 x "" x #tag x -inf x 007 x 1a x 2026-07-01 x a x => OK"#);
    for direction in [&[][..], &["REV"]] {
        let all = db.ask_words(&[&["RANGE", "-", "+"], direction].concat()).texts();
        for (place, key) in all.iter().enumerate() {
            let request = [&["RANGE", "-", "+", "AFTER", key, "LIMIT", "2"], direction].concat();
            assert_eq!(db.ask_words(&request).texts(), all[place + 1..all.len().min(place + 3)]);
        }
    }
    db.check(
        "RANGE 9 20 AFTER -100 => [9, 20]
         RANGE 9 20 AFTER a => []
         RANGE 9 20 AFTER => -ERR AFTER needs a key
         POP - + AFTER 9 => -ERR syntax error at 'AFTER'...",
    );
}
