//! A script is one step, whichever keys it touches, and holds up only those.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use skipkv_testkit::{Connection, Reply, on_every_backend, start};

use super::{SPIN, assert_has};

#[test]
fn a_script_may_use_undeclared_keys_ranges_and_other_databases() {
    on_every_backend(&[], |server| {
        let mut db = Connection::to(server.addr());
        db.check("MSET job:1 a job:2 b job:3 c other x => OK");
        let script = "local job = redis.call('POP', 'job:', 'job:9', 'WITHVALUES') \
            redis.call('SET', 'taken:' .. job[1], job[2]) \
            redis.call('SELECT', 1) redis.call('INCR', 'taken') redis.call('SELECT', 0) \
            local gone = redis.call('DELPREFIX', 'job:') \
            redis.call('SELECT', 2) \
            return {gone, redis.call('DBSIZE')}";
        assert_eq!(db.eval(script), "[:2, :0]");
        db.check("RANGE - + => [other, taken:job:1]\n SELECT 1 => OK\n GET taken => 1");
    });
}

#[test]
fn slow_scripts_run_side_by_side_and_hold_up_only_their_keys() {
    let server = start(&["--threads", "1", "--script-timeout", "600"]);
    let connect = || Connection::to(server.addr());
    let mut db = connect();
    db.check("MSET declared 1 undeclared 1 row:1 1 other 1 => OK");
    let (mut first, mut second) = (connect(), connect());
    first.send_words(&["EVAL", SPIN, "1", "declared"]);
    let script = format!("redis.call('INCR', 'undeclared') redis.call('DELPREFIX', 'row:') {SPIN}");
    second.send_words(&["EVAL", &script, "0"]);
    db.await_running(2);

    let waiting = ["GET declared", "GET undeclared", "RANGE row: row:9 WITHVALUES"].map(|line| {
        let mut waiter = connect();
        waiter.send_words(&line.split(' ').collect::<Vec<_>>());
        waiter
    });
    db.check("INCR other => :2\n MSET a 1 b 2 => OK\n RANGE a c => [a, b]");
    assert_eq!(db.eval("return redis.call('INCR', 'other')"), ":3");
    assert_eq!(db.info("running_scripts"), "2");

    db.check("SCRIPT KILL => OK");
    [first, second].iter_mut().for_each(|killed| assert_has(&killed.next_reply(), "killed"));
    assert_eq!(waiting.map(|mut waiter| waiter.next_reply()), ["1", "1", "[row:1, 1]"]);
}

/// Each takes the keys in its own order, so that they would deadlock if they waited for each other.
#[test]
fn scripts_that_cross_lose_no_update_and_no_reader_sees_half_of_one() {
    const TRANSFER: &str = "redis.call('DECR', ARGV[1]) \
        for _ = 1, tonumber(ARGV[3]) do end \
        redis.call('INCR', ARGV[2]) \
        redis.call('PUBLISH', 'moves', '') \
        return redis.call('INCR', 'moves')";
    let server = start(&["--threads", "4"]);
    let (mut db, mut subscriber) = (Connection::to(server.addr()), Connection::to(server.addr()));
    db.check("MSET a:0 0 a:1 0 a:2 0 a:3 0 => OK");
    subscriber.check("SUBSCRIBE moves => [subscribe, moves, :1]");
    let is_done = AtomicBool::new(false);
    let transfer = |client: usize| {
        let mut db = Connection::to(server.addr());
        let moves = (0..150).map(|round| {
            let [from, to] = [client, client + 1 + round % 3].map(|at| format!("a:{}", at % 4));
            let pause = if round % 25 == 0 { "100000" } else { "20" };
            db.ask_words(&["EVAL", TRANSFER, "0", &from, &to, pause]).integer()
        });
        moves.collect::<Vec<_>>()
    };
    let audit = |request: &str| {
        let mut db = Connection::to(server.addr());
        while !is_done.load(Relaxed) {
            let texts = db.ask(request).texts();
            assert_eq!(texts.iter().filter_map(|text| text.parse::<i64>().ok()).sum::<i64>(), 0);
        }
    };
    let mut moves = thread::scope(|scope| {
        for request in ["PREFIX a: WITHVALUES", "MGET a:0 a:1 a:2 a:3"] {
            scope.spawn(move || audit(request));
        }
        let moves =
            [0, 1, 2, 3].map(|client| scope.spawn(move || transfer(client))).map(|c| c.join());
        is_done.store(true, Relaxed);
        moves.map(Result::unwrap).concat()
    });
    moves.sort_unstable();
    assert_eq!(moves, Vec::from_iter(1..=600));
    assert_eq!([db.stat("cmd_decr"), db.stat("cmd_publish")], [600, 600]);
    subscriber.send_words(&["PING"]);
    let replies = std::iter::repeat_with(|| subscriber.next_reply());
    assert_eq!(replies.take_while(|reply| reply != "[pong, ]").count(), 600);
}

#[test]
fn a_script_may_lock_many_keys_one_by_one() {
    let server = start(&["--script-timeout", "600"]);
    let mut db = Connection::to(server.addr());
    let script = "for i = 1, 50000 do redis.call('SET', 'k' .. i * 7919 % 50000, i) end \
        return redis.call('COUNT', '-', '+')";
    assert_eq!(db.eval(script), ":50000");
}

#[test]
fn one_that_raises_an_error_keeps_its_writes_and_breaks_a_watch() {
    let server = start(&[]);
    let (mut db, mut watcher) = (Connection::to(server.addr()), Connection::to(server.addr()));
    watcher.check("WATCH kept => OK");
    assert_has(&db.eval("redis.call('SET', 'kept', 1) error('oops')"), "-ERR user_script:1: oops");
    watcher.check("MULTI => OK\n PING => QUEUED\n EXEC => nil\n GET kept => 1");
}

#[test]
fn the_log_has_a_whole_script_or_none_of_it() {
    let folder = tempfile::tempdir().unwrap();
    let flags = ["--data-dir", folder.path().to_str().unwrap(), "--script-timeout", "100ms"];
    let log = folder.path().join("log-00000001.skv");
    let size = || std::fs::metadata(&log).unwrap().len() as usize;
    let server = start(&flags);
    let mut db = Connection::to(server.addr());
    db.check("MSET old:1 a old:2 b => OK");
    assert_has(&db.eval(&format!("redis.call('FLUSHALL') {SPIN}")), "undone");
    let script = "redis.call('DELPREFIX', 'old:') redis.call('SET', 'new', math.random(9)) \
        redis.call('SELECT', 1) return redis.call('INCR', 'elsewhere')";
    assert_eq!(db.eval(script), ":1");
    let dump = |db: &mut Connection| db.ask_all(["RANGE - + WITHVALUES", "SELECT 1", "KEYS *"]);
    let whole = dump(&mut db);
    drop((db, server));

    let bytes = std::fs::read(&log).unwrap();
    assert_eq!(dump(&mut Connection::to(start(&flags).addr())), whole);
    // As if the power had failed before the script's last byte.
    std::fs::write(&log, &bytes[..size() - 1]).unwrap();
    let server = start(&flags);
    let cut = dump(&mut Connection::to(server.addr()));
    assert_eq!(Reply::Array(cut).to_string(), "[[old:1, a, old:2, b], OK, []]");
}

#[test]
fn at_the_memory_limit_only_a_first_write_is_refused() {
    let server = start(&[]);
    let mut db = Connection::to(server.addr());
    db.check("MSET a 1 b 2 => OK\n CONFIG SET maxmemory 1 => OK");
    assert_eq!(db.eval("return redis.call('GET', 'a')"), "1");
    assert_has(&db.eval("return redis.call('SET', 'c', 3)"), "-OOM");
    assert_has(&db.eval("#!lua\nreturn 1"), "-OOM");
    assert_eq!(db.eval("#!lua flags=allow-oom\nreturn redis.call('INCR', 'b')"), ":3");
    assert_eq!(db.eval("redis.call('DEL', 'a') return redis.call('SET', 'c', 3)"), "OK");
}

#[test]
fn a_cache_evicts_for_the_writes_of_scripts() {
    let server = start(&["--max-memory", "2MiB", "--evict", "all"]);
    let mut db = Connection::to(server.addr());
    let set = |key| format!(r#"EVAL "return redis.call('SET', {key}, ('x'):rep(4000))" 0"#);
    assert!(db.ask_all((0..2000).map(set)).iter().all(|reply| reply.to_string() == "OK"));
    assert!(db.stat("memory_bytes") < 5 << 19 && db.stat("evicted_keys") > 1000);
}

#[test]
fn each_command_counts_its_calls_time_refusals_and_failures() {
    let server = start(&[]);
    let mut db = Connection::to(server.addr());
    db.ask_all(["SET text x", "INCR text", "INCR", "MULTI", "INCR n", "INCR text", "EXEC"]);
    db.eval("redis.pcall('INCR') redis.pcall('INCR', 'text') for _ = 1, 500 do redis.call('INCR', 'n') end");
    db.eval("error('oops')");
    for (command, calls, ends) in
        [("incr", 504, "=2,failed_calls=3"), ("eval", 2, "=0,failed_calls=1")]
    {
        let line = db.info(&format!("cmdstat_{command}"));
        let fields: Vec<_> = line.split(',').map(|field| field.split_once('=').unwrap()).collect();
        let [("calls", ran), ("usec", micros), ("usec_per_call", each), ("rejected_calls", _), _] =
            fields[..]
        else {
            panic!("{line}");
        };
        let [ran, micros, each] = [ran, micros, each].map(|number| number.parse::<f64>().unwrap());
        assert!(ran == f64::from(calls) && line.ends_with(ends), "{line}");
        assert!(micros > 0.0 && (micros / ran - each).abs() < 0.6, "{line}");
    }
}
