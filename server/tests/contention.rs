//! Many clients on few keys: they take turns, hold no threads, and keep nobody else waiting.

use std::fs;
use std::num::NonZero;
use std::thread::available_parallelism;

use rustix::net::{RecvFlags, recv};
use rustix::process::Signal;
use skipkv_testkit::{Connection, Process, assert_says, eventually, start};

const FOR_EVER: [&str; 2] = ["--script-timeout", "600"];

fn pool_size() -> usize {
    2 * (available_parallelism().map_or(1, NonZero::get) + 2)
}

fn pool_threads(server: &Process) -> usize {
    let threads = fs::read_dir(format!("/proc/{}/task", server.id())).unwrap();
    let names = threads.filter_map(|thread| fs::read(thread.ok()?.path().join("comm")).ok());
    names.filter(|name| name == b"blocking\n").count()
}

fn peak_mib(server: &Process) -> usize {
    let status = fs::read_to_string(format!("/proc/{}/status", server.id())).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    line.trim().trim_end_matches(" kB").parse::<usize>().unwrap() >> 10
}

/// Connections that have each sent the requests between the semicolons.
fn crowd(db: &Connection, clients: usize, requests: impl Fn(usize) -> String) -> Vec<Connection> {
    let send = |number| {
        let mut client = db.another();
        client.send_all(requests(number).split(';')).unwrap();
        client
    };
    (0..clients).map(send).collect()
}

fn has_reply(client: &Connection) -> bool {
    recv(client.socket(), &mut [0], RecvFlags::PEEK | RecvFlags::DONTWAIT).is_ok()
}

fn await_commands(db: &mut Connection, name: &str, clients: usize) {
    let pattern = format!("cmd={name} ");
    eventually(|| db.ask("CLIENT LIST").to_string().matches(&pattern).count() == clients);
}

#[test]
fn clients_on_a_hot_key_wait_for_slow_commands_without_threads() {
    // A thread that loses its core just after a job is not yet idle, so the next job starts another.
    assert!((0..4).any(|_| threads_after_a_crowd() <= 3), "the waiters have gone to the pool");
}

fn threads_after_a_crowd() -> usize {
    let server = Process::start(&["--threads", "2"]);
    let mut db = Connection::to(server.addr);
    let mut clients = crowd(&db, 300, |_| "INCRBY hot 1;".repeat(20) + "PING");
    let mut mset = vec!["MSET".to_owned(), "busy".into(), "1".into()];
    mset.extend((0..5000).flat_map(|key| [format!("k{key}"), "v".into()]));
    for _ in 0..4 {
        db.run("MULTI;GET hot");
        db.ask_words(&mset);
        db.ask("EXEC");
    }
    for client in &mut clients {
        while client.next_reply() != "PONG" {}
    }
    db.check("GET hot => 6000");

    let (holder, _script) = db.hold("hot");
    clients.iter_mut().for_each(|client| client.send("INCR hot"));
    await_commands(&mut db, "incr", 300);
    assert!(!clients.iter().any(has_reply), "one has passed the lock");
    db.check(&format!("CLIENT KILL ID {holder} => :1"));
    let mut counts = Vec::from_iter(clients.iter_mut().map(|c| c.read().unwrap().integer()));
    counts.sort_unstable();
    assert!(counts.into_iter().eq(6001..=6300));
    pool_threads(&server)
}

#[test]
fn consumers_on_several_threads_take_each_job_once() {
    let server = Process::start(&["--threads", "4"]);
    let mut db = Connection::to(server.addr);
    db.ask_all((0..2000).map(|job| format!("SET job:{job:04} v")));
    let mut consumers = crowd(&db, 200, |_| "POP job: job:~ BLOCK 0;".repeat(10) + "PING");
    let mut jobs = Vec::new();
    for consumer in &mut consumers {
        jobs.extend((0..10).map(|_| consumer.next_reply()));
    }
    jobs.sort();
    assert!(jobs.into_iter().eq((0..2000).map(|job| format!("[job:{job:04}]"))));
    assert_eq!(pool_threads(&server), 0);
}

#[test]
fn scripts_that_meet_on_undeclared_keys_all_finish() {
    let server = start(&["--threads", "4"]);
    let mut db = Connection::to(server.addr());
    let script = "for i=0,39 do local k = 'k:'..((i+ARGV[1])%40) \
        redis.call('SET', k, (redis.call('GET', k) or 0) + 1) end";
    let requests = |client: usize| {
        let each = (0..5).map(|run| format!(r#"EVAL "{script}" 0 {};"#, client * 7 + run * 11));
        each.collect::<String>() + "PING"
    };
    for mut client in crowd(&db, 32, requests) {
        assert!((0..5).all(|_| client.next_reply() == "nil"));
    }
    assert!((0..40).all(|key| db.ask(&format!("GET k:{key}")).to_string() == "160"));
}

#[test]
fn a_count_of_keys_beside_slow_scripts_is_answered_and_holds_up_nobody() {
    let server = start(&FOR_EVER);
    let mut db = Connection::to(server.addr());
    db.run("SET other 1");
    let (mut held, mut counter) = (db.hold("a"), db.another());
    counter.send("DBSIZE");
    await_commands(&mut db, "dbsize", 1);
    // Each script begins before the last one ends, so the database is never free.
    let is_answered = ["b", "a"].iter().cycle().take(200).any(|key| {
        let (ending, _connection) = std::mem::replace(&mut held, db.hold(key));
        db.check(&format!("CLIENT KILL ID {ending} => :1"));
        db.await_running(1);
        db.check("GET other => 1");
        has_reply(&counter)
    });
    assert!(is_answered && counter.next_reply() == ":1");
}

#[test]
fn slow_scripts_leave_threads_for_other_work() {
    let server = Process::start(&FOR_EVER);
    let mut db = Connection::to(server.addr);
    let (threads, spin) =
        (pool_size(), |text, key| format!(r#"EVAL "while {text} do end" 1 k{key}"#));
    let _alike = crowd(&db, 2 * threads, |key| spin(1, key));
    db.await_running(threads / 2);
    assert_eq!(db.eval("for i=1,300000 do end return 7"), ":7");
    let _various = crowd(&db, 2 * threads, |key| spin(key + 2, key + 1000));
    db.await_running(threads * 3 / 4);
    db.check("KEYS nothing*????????????????? => []");
    // The pool also has two spare threads and one for trials, which start only if they are needed.
    assert!(pool_threads(&server) <= threads + 3);
}

#[test]
fn a_quick_call_of_a_script_does_not_wait_behind_slow_calls_of_it() {
    let server = start(&FOR_EVER);
    let mut db = Connection::to(server.addr());
    let call =
        |key, slow| format!(r#"EVAL "while ARGV[1] == 'y' do end return 7" 1 k{key} {slow}"#);
    let _slow = crowd(&db, 2 * pool_size(), |key| call(key, "y"));
    await_commands(&mut db, "eval", 2 * pool_size());
    db.await_running(pool_size() / 2);
    db.check(&format!("{} => :7", call(1000, "n")));
}

#[test]
fn a_request_that_waits_for_a_thread_does_not_keep_others_from_a_free_key() {
    let server = start(&FOR_EVER);
    let (mut db, mut script) = (Connection::to(server.addr()), Connection::to(server.addr()));
    let (keys, spin) = (["a", "b", "c"], |key: &str| format!(r#"EVAL "while 1 do end" 1 {key}"#));
    let holder = script.ask("CLIENT ID").integer();
    script.send(r#"EVAL "while true do end" 3 a b c"#);
    db.await_running(1);
    // Once the script is known to be slow, its calls wait for their keys as jobs of the pool.
    let _first = crowd(&db, 1, |_| spin("first"));
    db.await_running(2);
    let _waiters = crowd(&db, 3, |key| spin(keys[key]));
    await_commands(&mut db, "eval", 5);
    let _others = crowd(&db, pool_size(), |key| spin(&format!("k{key}")));
    db.await_running(1 + pool_size() / 2);
    let readers = crowd(&db, 3, |key| format!("GET {}", keys[key]));
    await_commands(&mut db, "get", 3);
    // The spare threads take two of the waiters at most, so one key at least stays free.
    db.check(&format!("CLIENT KILL ID {holder} => :1"));
    eventually(|| readers.iter().any(has_reply));
}

#[test]
fn a_request_that_waits_for_a_lock_can_be_killed() {
    let server = start(&FOR_EVER);
    let mut db = Connection::to(server.addr());
    let ((holder, _script), mut waiter) = (db.hold("k"), db.another());
    let id = waiter.ask("CLIENT ID").integer();
    waiter.send("INCR k");
    await_commands(&mut db, "incr", 1);
    db.check(&format!("CLIENT KILL ID {id} => :1"));
    assert_eq!(waiter.read_to_end(), "");
    db.check(&format!("CLIENT KILL ID {holder} => :1\n GET k => nil"));
}

#[test]
fn a_transaction_of_many_scripts_ends_at_once_when_it_is_killed() {
    for by_signal in [false, true] {
        let server = Process::start(&FOR_EVER);
        let (mut db, mut client) = (Connection::to(server.addr), Connection::to(server.addr));
        let id = client.ask("CLIENT ID").integer();
        let sha = db.ask(r#"SCRIPT LOAD "return redis.call('INCR','n')""#);
        client.run(r#"MULTI;INCR n;EVAL "while true do end" 0"#);
        client.ask_all((0..4000).map(|_| format!("EVALSHA {sha} 0")));
        client.send("EXEC");
        db.await_running(1);
        if by_signal {
            server.signal(Signal::TERM);
            assert!(server.wait().0.success());
        } else {
            db.check(&format!("CLIENT KILL ID {id} => :1\n GET n => nil"));
        }
    }
}

#[test]
fn a_transaction_with_many_stopped_scripts_is_discarded() {
    let server = start(&["--script-timeout", "2ms"]);
    let mut db = Connection::to(server.addr());
    let mut exec = |scripts| {
        db.run("MULTI;INCR n");
        db.ask_all((0..scripts).map(|_| r#"EVAL "while true do end" 0"#));
        (db.ask("EXEC").to_string(), db.ask("GET n").to_string())
    };
    let (reply, count) = exec(16);
    assert_eq!((reply.matches("--script-timeout").count(), &*count), (16, "1"));
    let (reply, count) = exec(1000);
    assert_says(reply, &["-EXECABORT", "more than 16", "--script-timeout"]);
    assert_eq!(count, "1");
}

#[test]
fn a_script_sees_both_or_neither_of_two_keys_that_expire_together() {
    let server = start(&[]);
    let mut db = Connection::to(server.addr());
    // It runs until well after the sweeper has had its chance at `b`.
    let script = "local a = redis.call('EXISTS','a') \
        repeat local t = redis.call('TIME') until t[1] * 1000 + t[2] / 1000 > ARGV[1] + 300 \
        return a - redis.call('EXISTS','b')";
    let time = skipkv_engine::unix_millis() + 100;
    db.run(&format!("SET a 1 PXAT {time};SET b 1 PXAT {time}"));
    db.check(&format!(r#"EVAL "{script}" 0 {time} => :0"#));
}

#[test]
fn a_transaction_frees_the_large_values_that_it_replaces_as_it_goes() {
    const MIB: usize = 2;
    let growth = |_| {
        let server = Process::start(&[]);
        let mut db = Connection::to(server.addr);
        for key in ["a", "b"] {
            db.ask_words(&["SET", key, &key.repeat(MIB << 20)]);
        }
        let before = peak_mib(&server);
        db.run(&format!("MULTI;{}EXEC", "BITOP XOR acc a b;".repeat(40)));
        peak_mib(&server) - before
    };
    // A thread that loses its core while it is pinned holds garbage back too.
    let mut tries = (0..3).map(growth).inspect(|mib| println!("it grew by {mib} MiB"));
    assert!(tries.any(|growth| growth < 15 * MIB));
}
