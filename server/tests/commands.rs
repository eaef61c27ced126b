//! What the commands answer, on every backend.

use skipkv_testkit::{Connection, on_every_backend, start};

fn check_everywhere(script: &str) {
    on_every_backend(&[], |server| Connection::to(server.addr()).check(script));
}

#[test]
fn a_set_of_keys() {
    check_everywhere(
        r#"
        add 42 => :1
        add 42 other => :0
        ADD 9 nine => :1
        get 9 => nine
        strlen 42 => :0
        contains 42 => :1
        remove 42 => :1
        remove 42 => :0
        contains 42 => :0
        add "" => :1
        add -9223372036854775808 => :1
        add 9223372036854775807 => :1
        dbsize => :4
        add a b c => -ERR wrong number of arguments for 'add' command
        "#,
    );
}

#[test]
fn ranges() {
    let script = r#"
        mset user:9 a apple b 100 c "" d -7 e 007 f 42 g user:10 h 9 i => OK
        range - + => [-7, 9, 42, 100, , 007, apple, user:10, user:9]
        range 9 100 => [9, 42, 100]
        range (9 [100 => [42, 100]
        range [9 (100 withvalues => [9, i, 42, g]
        range -7 + rev limit 2 => [user:9, user:10]
        range - + limit 0 => []
        range 100 9 => []
        range + - => []
        range ( (apple => [007]
        count - + => :9
        count (-7 (100 => :2
        range - + limit -1 => -ERR LIMIT needs a whole number, 0 or more
        range - + after 9 limit 1 => [42]
        range - + before 9 => -ERR syntax error at 'before'; use RANGE from to...
        pop - + => [-7]
        pop - + rev limit 2 withvalues => [user:9, a, user:10, h]
        pop 1000 2000 => []
        delrange 9 (100 => :2
        range - + => [100, , 007, apple]
        "#;
    on_every_backend(&["--key-order=numeric"], |server| {
        Connection::to(server.addr()).check(script)
    });
}

#[test]
fn prefixes() {
    check_everywhere(
        r#"
        mset 4 a 42 b 4x c 5 d 400 e -4 f 39 g -x h => OK
        prefix 4 => [4, 42, 400, 4x]
        prefix 4 rev => [4x, 400, 42, 4]
        prefix 4 after 42 => [400, 4x]
        prefix 4 after 400 rev limit 1 withvalues => [42, b]
        prefix - => [-4, -x]
        prefix "" limit 2 => [-4, 4]
        keys 4? => [42, 4x]
        keys 42 => [42]
        scan 0 match 4* count 4 => [0, [4, 42, 400, 4x]]
        delprefix "" => -ERR an empty prefix would remove every key; FLUSHALL does that
        delprefix 4 => :4
        keys * => [-4, 5, 39, -x]
        flushall => OK
        dbsize => :0
        "#,
    );
}

#[test]
fn bytewise_order() {
    let server = start(&["--key-order", "bytes"]);
    Connection::to(server.addr()).check(
        "mset 9 a 42 b 100 c -7 d => OK
         range - + => [-7, 100, 42, 9]
         prefix 4 => [42]",
    );
}

#[test]
fn strings() {
    check_everywhere(
        "set k v xx => nil
         set k v nx get => nil
         set k w ifeq x => nil
         set k w ifeq v => OK
         set k x ifeq w get => w
         set k x ifeq x nx => -ERR syntax error
         delifeq k w => :0
         append k yz => :3
         setrange k 1 abc => :4
         getrange k 1 -2 => ab
         rename k l => OK
         delifeq l xabc => :1
         incrby n 41 => :41
         incr n => :42
         msetnx m 1 n 2 => :0
         mget m n => [nil, 42]
         exists n n m => :2
         getdel n => 42",
    );
}

#[test]
fn a_key_past_its_deadline_is_gone_for_every_command() {
    check_everywhere(
        "set old v pxat 1 => OK
         set new v exat 99999999999 => OK
         range - + => [new]
         count - + => :1
         dbsize => :1
         keys * => [new]
         mget old new => [nil, v]
         ttl old => :-2
         expiretime new => :99999999999
         append new w => :2
         pexpiretime new => :99999999999000
         set old v pxat 1 => OK
         pop - + rev => [new]
         add old => :1
         ttl old => :-1",
    );
}

#[test]
fn a_transaction_sees_its_own_writes() {
    check_everywhere(
        "set b 0 => OK
         multi => OK
         set a 1 => QUEUED
         del b => QUEUED
         incr a => QUEUED
         rename b c => QUEUED
         range - + withvalues => QUEUED
         dbsize => QUEUED
         exec => [OK, :1, :2, -ERR no such key, [a, 2], :1]
         multi => OK
         set a 3 => QUEUED
         nonsense => -ERR unknown command 'nonsense'...
         exec => -EXECABORT Transaction discarded because of previous errors.
         get a => 2",
    );
}

#[test]
fn watch_fails_exec_after_any_change() {
    let server = start(&[]);
    let [mut watcher, mut other] = [(); 2].map(|()| Connection::to(server.addr()));
    for (change, outcome) in [
        ("set k v", "nil"),
        ("del k", "nil"),
        ("pop - +", "nil"),
        ("delprefix k", "nil"),
        ("flushall", "nil"),
        ("expire k 100", "nil"),
        ("rename k l", "nil"),
        ("add k", "[PONG]"),
        ("set l v", "[PONG]"),
    ] {
        watcher.check("flushall => OK\n set k v => OK\n watch k => OK");
        other.ask(change);
        watcher.check(&format!("multi => OK\n ping => QUEUED\n exec => {outcome}"));
    }
}

#[test]
fn a_scan_resumes_on_any_connection_and_can_be_retried() {
    let server = start(&[]);
    let keys: Vec<_> = (0..95).map(|n| format!("k{n:02}")).collect();
    Connection::to(server.addr()).ask_all(keys.iter().map(|key| format!("add {key}")));
    let (mut cursor, mut found) = ("0".to_owned(), Vec::new());
    loop {
        let [page, again] =
            [(); 2].map(|()| Connection::to(server.addr()).ask(&format!("scan {cursor}")));
        assert_eq!(page.items()[1], again.items()[1]);
        found.extend(page.items()[1].texts());
        cursor = page.items()[0].to_string();
        assert!(cursor.parse::<u64>().unwrap() < 1 << 53);
        if cursor == "0" {
            break;
        }
    }
    assert_eq!(found, keys);
    Connection::to(server.addr()).check("scan 17 => -ERR invalid cursor: it is unknown...");
}

#[test]
fn stats_count_what_happened() {
    let server = start(&["--stats-threshold", "2"]);
    let mut client = Connection::to(server.addr());
    client.ask_all(["add 1", "add 2", "add 3", "remove 3", "get 1", "mget 2 3 4"]);
    let figures =
        ["keys", "cmd_add", "hits", "misses", "connections"].map(|name| client.stat(name));
    assert_eq!(figures, [2, 3, 2, 2, 1]);
}

#[test]
fn no_short_request_ends_the_connection() {
    let server = start(&[]);
    let mut client = Connection::to(server.addr());
    let words = ["", "0", "-1", "k", "9223372036854775807", "-9223372036854775808", "get"];
    for name in client.ask("command list").texts() {
        if matches!(&*name, "quit" | "shutdown") {
            continue;
        }
        for count in 0..4 {
            client.ask_all_words((0..words.len().pow(count)).map(|choice| {
                let arguments =
                    (0..count).map(|at| words[choice / words.len().pow(at) % words.len()]);
                Vec::from_iter(name.split('|').chain(arguments))
            }));
        }
        // Subscribing has a reply for each name.
        let mut reply = client.ask("reset").to_string();
        while name.ends_with("subscribe") && reply != "RESET" {
            reply = client.read().unwrap().to_string();
        }
        assert_eq!(reply, "RESET");
        client.check("set k 1 => OK");
    }
}

#[test]
fn each_database_has_its_own_keys() {
    on_every_backend(&["--databases", "3"], |server| {
        let mut client = Connection::to(server.addr());
        client.check(
            "config get databases => [databases, 3]
             mset a 0 b 0 c 0 => OK
             pexpireat a 9000000000000 => :1
             select 3 => -ERR DB index is out of range
             move a 3 => -ERR DB index is out of range
             move a 0 => -ERR source and destination objects are the same
             move a 2 => :1
             move a 2 => :0
             select 2 => OK
             pexpiretime a => :9000000000000
             set b 2 => OK
             move b 0 => :0
             range - + withvalues => [a, 0, b, 2]
             dbsize => :2",
        );
        let lines = "db0:keys=2,expires=0,avg_ttl=0\r\ndb2:keys=2,expires=1,avg_ttl=0\r\n";
        assert_eq!(client.ask("info keyspace").to_string(), format!("# Keyspace\r\n{lines}"));
        assert!(client.ask("client list").to_string().contains(" db=2 "));
        assert_eq!(client.stat("keys"), 4);
        client.check(
            "delprefix b => :1
             flushdb => OK
             set c 2 => OK
             reset => RESET
             keys * => [b, c]
             flushall => OK
             select 2 => OK
             dbsize => :0",
        );
    });
}

#[test]
fn a_transaction_gives_the_same_replies_wherever_its_batches_end() {
    let server = start(&[]);
    let mut db = Connection::to(server.addr());
    let requests = "DEL a b;MULTI;INCR a;WATCH w;MSET a 5 b 6;MULTI;MGET a b;WATCH x;EXEC;\
        MULTI;EXEC;GET a;MULTI;INCR b;INCR a;EXEC";
    let requests = Vec::from_iter(requests.split(';'));
    for split in 1..=requests.len() {
        let mut replies = db.ask_all(&requests[..split]);
        replies.extend(db.ask_all(&requests[split..]));
        let execs = [8, 10, 15].map(|place| replies[place].to_string());
        assert_eq!(execs, ["[:1, OK, [5, 6]]", "[]", "[:7, :6]"], "split at {split}");
    }
}
