//! A script that passes a limit, or is killed, is stopped and leaves nothing.

use rustix::process::Signal;
use skipkv_testkit::{Connection, Process, on_every_backend, start};

use super::{SPIN, assert_has};

/// One write of each kind, and a message.
const WRITES: &str = "redis.call('SET', 'new', 1) redis.call('APPEND', 'text', '!') \
    redis.call('PERSIST', 'brief') redis.call('DEL', 'gone') redis.call('DELPREFIX', 'row:') \
    redis.call('PUBLISH', 'news', 'x') redis.call('SELECT', 1) redis.call('FLUSHDB') ";

/// Checks that each script, after [`WRITES`], is stopped with an error that has `cause` in it.
#[track_caller]
fn assert_undone(server: &skipkv_server::Server, cause: &str, scripts: &[&str]) {
    let [mut db, mut watcher, mut subscriber] = [(); 3].map(|()| Connection::to(server.addr()));
    let setup =
        "SELECT 1;SET far 1;SELECT 0;MSET text a gone b row:1 c;SET brief d PXAT 9000000000000";
    db.ask_all(setup.split(';'));
    let dump = "RANGE - + WITHVALUES;PEXPIRETIME brief;SELECT 1;KEYS *;SELECT 0";
    let before = db.ask_all(dump.split(';'));
    watcher.check("WATCH new text row:1 => OK");
    subscriber.ask("SUBSCRIBE news");
    for script in scripts {
        let reply = db.eval(&format!("{WRITES}{script}"));
        assert!(reply.contains(cause) && reply.ends_with("undone"), "{script} gave {reply:.300}");
        assert_eq!(db.ask_all(dump.split(';')), before, "{script}");
    }
    watcher.check("MULTI => OK\n EXEC => []");
    subscriber.check("PING => [pong, ]");
    assert_eq!(db.eval("return redis.call('GET', 'text')"), "a");
}

#[test]
fn a_script_that_runs_too_long_is_undone_on_every_backend() {
    on_every_backend(&["--script-timeout", "30ms"], |server| {
        assert_undone(server, "longer than 30ms (--script-timeout)", &[SPIN]);
    });
}

#[test]
fn no_way_of_running_long_escapes_the_timeout() {
    let scripts = [
        "while true do pcall(function() while true do end end) end",
        "pcall(function() while true do end end) return 'caught'",
        "return xpcall(function() while true do end end, function() while true do end end)",
        "return coroutine.resume(coroutine.create(function() while true do end end))",
        "local function again() return pcall(again), pcall(again) end return again()",
        "while true do redis.pcall('INCR', 'n') end",
        "return pcall(string.find, ('a'):rep(9999), ('a*'):rep(30) .. 'b')",
        "return ('a'):rep(9999):gsub(('a-'):rep(30) .. 'b', '')",
        "return ('('):rep(9e6):match('%b()')",
        "local long, all = ('a'):rep(2e7), {} local two = {long .. 1, long .. 2} \
         for i = 1, 1e5 do all[i] = two[i % 2 + 1] end table.sort(all)",
        "for _ in ('a'):rep(9999):gmatch(('a*'):rep(30) .. 'b') do end",
        "return ('a'):rep(4e6):match('[' .. ('b'):rep(1e6) .. 'a]*b')",
        "return ('a'):gsub('a', function() while true do end end)",
        "while true do coroutine.wrap(function() pcall(function() while true do end end) end)() end",
        "local function fork() coroutine.resume(coroutine.create(fork)) \
         coroutine.resume(coroutine.create(fork)) end fork()",
        "xpcall(error, function() while true do end end)",
        "local function fork() for _ = 1, 2 do coroutine.resume(coroutine.create(fork)) end end \
         coroutine.wrap(function() local large = ('x'):rep(3e7) fork() end)()",
        "return ('a'):rep(999):find('(a*)(a*)(a*)(a*)%1b')",
        "return ('a'):rep(1e5):gsub('(b*)', ('%1'):rep(1e6))",
        "local empty, all = {}, {} for i = 1, 1e5 do empty[i] = 1 end \
         for i = 1, 1e5 do empty[i], all[i] = nil, empty end while true do cjson.encode(all) end",
        "table.insert({}, -2^31, 1)",
        "local both = {} for _ = 1, 100 do both = {both, both} end return both",
        "local both = {} for _ = 1, 100 do both = {both, both} end return cjson.encode(both)",
    ];
    assert_undone(&start(&["--script-timeout", "100ms"]), "--script-timeout", &scripts);
}

/// With Lua's stack of calls full, the error that stops a script turns into text, which `pcall` catches.
#[test]
fn a_full_stack_does_not_let_a_stopped_script_go_on() {
    let server = Process::start(&["--script-timeout", "200ms"]);
    let script = "redis.log(redis.LOG_WARNING, 'has begun') \
        local function spin() while true do end end \
        local function try() pcall(spin) end \
        local function dive() \
            if select(2, pcall(type, 1)) == 'error in error handling' then return 0 end \
            local room = dive() \
            if room == 2 then pcall(try) redis.log(redis.LOG_WARNING, 'has gone on') end \
            return room + 1 \
        end \
        return dive()";
    assert_has(&Connection::to(server.addr).eval(script), "--script-timeout");
    server.signal(Signal::TERM);
    let logs = server.wait().1;
    assert!(logs.contains("has begun") && !logs.contains("has gone on"), "{logs}");
}

/// Without a check soon after each slow instruction, these would run for minutes.
#[test]
fn slow_instructions_do_not_put_off_the_timeout() {
    let doubled = "local s = '1' for _ = 1, 25 do s = s .. s end";
    let straight = format!("{doubled} local r {}", "r = s + 1 ".repeat(20_000));
    let scripts = [
        "local s = string.rep('1', 5e6) local r for _ = 1, 20000 do r = s + 1 end",
        &straight,
        &format!("{doubled} coroutine.wrap(function() while true do local r = -s end end)()"),
        &format!("{doubled} local t = s .. 'x' while s < t do end"),
        &format!("{doubled} while true do local joined = s .. 'x' end"),
        &format!("{doubled} while true do s:upper() end"),
        &format!("{doubled} while true do redis.sha1hex(s) end"),
        &format!("{doubled} local t = {{}} for i = 1, 7000 do t[i] = s end math.max(unpack(t))"),
        "while true do string.rep('x', 3e7) end",
        "while true do collectgarbage() end",
    ];
    assert_undone(&start(&["--script-timeout", "200ms"]), "--script-timeout", &scripts);
}

#[test]
fn a_table_with_few_keys_and_a_great_length_does_not_escape_the_timeout() {
    let keys: String = (0..30).map(|power| format!("[{}] = 1, ", 1 << power)).collect();
    let scripts = [
        "table.insert(t, 1, 1)",
        "table.remove(t, 1)",
        "table.sort(t, rawequal)",
        "table.foreachi(t, math.randomseed)",
    ]
    .map(|work| {
        format!(
            "local t = {{{keys}}} assert(#t == 2^29) while true do pcall(function() {work} end) end"
        )
    });
    let scripts = scripts.each_ref().map(String::as_str);
    assert_undone(&start(&["--script-timeout", "100ms"]), "--script-timeout", &scripts);
}

#[test]
fn a_script_whose_memory_leaps_takes_effect_once() {
    let server = start(&["--script-timeout", "600"]);
    let mut db = Connection::to(server.addr());
    let leap = "local n = redis.call('INCR', 'n') local s = ('x'):rep(1e5) \
        local ok, long = pcall(string.format, ('%s'):rep(10), s, s, s, s, s, s, s, s, s, s) \
        return {n, #(long .. long .. long .. long .. long .. long .. long .. long)}";
    assert_eq!(db.eval(leap), "[:1, :8000000]");
    let queued = format!("EVAL {leap:?} 0");
    let replies = db.ask_all(["MULTI", "INCR n", &queued, &queued, "EXEC"]);
    assert_eq!(replies[4].to_string(), "[:2, [:3, :8000000], [:4, :8000000]]");
}

#[test]
fn large_garbage_is_collected_in_time() {
    let server = start(&["--script-memory", "32MiB", "--script-timeout", "600"]);
    let script = "local kept, text = {}, ('x'):rep(1e6) for i = 1, 5e4 do kept[i] = {} end \
        for i = 1, 300 do local garbage = text .. i end return #kept";
    assert_eq!(Connection::to(server.addr()).eval(script), ":50000");

    let server = start(&["--script-memory", "2MiB", "--script-timeout", "600"]);
    let script = "local s = ('x'):rep(2e5) for i = 1, 500 do s = s .. 'y' end return #s";
    assert_eq!(Connection::to(server.addr()).eval(script), ":200500");
}

#[test]
fn a_long_needle_or_class_does_not_multiply_a_search() {
    let server = start(&["--script-timeout", "600"]);
    let mut db = Connection::to(server.addr());
    let find = "return {(('a'):rep(4e6) .. 'b'):find(('a'):rep(2e6) .. 'b', -3e6)}";
    assert_eq!(db.eval(find), "[:2000001, :4000001]");
    let class = "return #('a'):rep(4e6):match('[' .. ('b'):rep(1e6) .. 'a]*')";
    assert_eq!(db.eval(class), ":4000000");
    let deep = "return #('a'):rep(5e5):match(('a?'):rep(5e5))";
    assert_has(&db.eval(deep), "pattern too complex");
    assert_eq!(db.eval("return #('a'):rep(5e3):match(('a?'):rep(5e3))"), ":5000");
}

#[test]
fn no_way_of_taking_memory_escapes_the_limit() {
    let scripts = [
        "local text = ('x'):rep(1e8)",
        "pcall(string.rep, 'x', 1e8) return 'caught'",
        "pcall(string.rep, 'xx', 2e9) return 'caught'",
        "xpcall(function() return ('x'):rep(1e8) end, tostring) return 'caught'",
        "coroutine.resume(coroutine.create(function() return ('x'):rep(1e8) end)) return 'caught'",
        "pcall(coroutine.wrap(function() return ('x'):rep(1e8) end)) return 'caught'",
        "pcall(string.gsub, 'a', 'a', function() return ('x'):rep(1e8) end) return 'caught'",
        "xpcall(error, function() local s = 'x' while true do s = s .. s end end) return 'caught'",
        "local text, n = ('x'):rep(1e5), 0 local function nest(letter) n = n + 1 \
         return letter == 'x' and text .. n or (('xxxxy'):gsub('.', nest)) end pcall(nest) return 'caught'",
        "pcall(string.gsub, ('x'):rep(1e4), '', ('y'):rep(1e4)) return 'caught'",
        "pcall(string.match, ('x'):rep(1e6), ('('):rep(30) .. '.*' .. ('.)'):rep(30)) return 'caught'",
        "local text, many = ('x'):rep(1e5), {} for i = 1, 999 do many[i] = text end \
         pcall(table.concat, many) return 'caught'",
        "local text, many = ('x'):rep(1e5), {} for i = 1, 999 do many[i] = text end \
         pcall(cjson.encode, many) return 'caught'",
        "pcall(function() local list while true do list = {list} end end) return 'caught'",
        "local text, many = ('x'):rep(1e6), {} for i = 1, 999 do many[i] = text end \
         pcall(redis.pcall, 'MGET', unpack(many)) return 'caught'",
        "local text, many = ('x'):rep(1e6), {} for i = 1, 999 do many[i] = text end \
         pcall(cmsgpack.pack, many) return 'caught'",
        "redis.call('SETRANGE', 'big', 4e6, 'x') pcall(redis.call, 'MGET', 'big', 'big', 'big') \
         local kept = {} for i = 1, 9 do redis.call('APPEND', 'big', i) \
         kept[i] = select(2, pcall(redis.call, 'GET', 'big')) end return 'caught'",
        "local text = ('x'):rep(1e5) for i = 1, 1e9 do redis.pcall('SET', i, text) end",
        "redis.call('SELECT', 2) local key = ('k'):rep(6e4) \
         for i = 1, 1e9 do redis.pcall('GET', i .. key) end",
        "local key = ('k'):rep(6e4) redis.call('DBSIZE') \
         for i = 1, 1e9 do redis.call('SET', i .. key, 1) redis.call('DEL', i .. key) end",
        "local text = ('x'):rep(1e5) while true do redis.pcall('PUBLISH', 'news', text) end",
    ];
    let server = start(&["--script-memory", "8MiB", "--script-timeout", "600"]);
    assert_undone(&server, "more than 8 MiB (--script-memory)", &scripts);
    let own = "return select(2, pcall(error, 'not enough memory'))";
    assert_eq!(Connection::to(server.addr()).eval(own), "not enough memory");
}

#[test]
fn a_reply_is_bounded_in_depth_and_size() {
    let server = start(&["--max-reply-size", "64KiB"]);
    let nested = |depth| format!("local t = 7 for _ = 1, {depth} do t = {{t}} end return t");
    let cycle = "local t = {} t[1] = {map = {t}} return t";
    assert_undone(&server, "nested more than 128 deep", &[&nested(129), cycle]);
    let wide = "local t = {} for i = 1, 20000 do t[i] = i end return t";
    assert_undone(&server, "64 KiB (--max-reply-size)", &["return ('x'):rep(65536)", wide]);
    let deepest = Connection::to(server.addr()).eval(&nested(128));
    assert_eq!(deepest, format!("{}:7{}", "[".repeat(128), "]".repeat(128)));
}

#[test]
fn in_a_transaction_only_the_stopped_script_is_undone() {
    let server = start(&["--script-timeout", "50ms"]);
    let mut db = Connection::to(server.addr());
    let incr = |then: &str| format!(r#"EVAL "local n = redis.call('INCR', 'n') {then}" 0"#);
    let (stopped, sound) = (incr(SPIN), incr("return n"));
    let replies = db.ask_all(["MULTI", "INCR n", &stopped, &sound, &stopped, "INCR n", "EXEC"]);
    let replies = replies[6].texts();
    assert_eq!([&replies[0], &replies[2], &replies[4]], [":1", ":2", ":3"]);
    [1, 3].into_iter().for_each(|at| assert_has(&replies[at], "--script-timeout"));
    assert_eq!(db.stat("cmd_incr"), 3);

    // The first script is known only to the second try.
    let run = "EVALSHA e0e1f9fabfc9d4800c877a703b823ac0578ff8db 0";
    let replies = db.ask_all(["MULTI", run, "SCRIPT LOAD 'return 1'", &stopped, "EXEC"])[4].texts();
    assert!(!replies[0].contains("--script-timeout"), "{replies:?}");
    assert_has(&replies[2], "--script-timeout");
}

#[test]
fn a_script_that_has_written_can_be_killed_and_so_can_its_client() {
    let server = start(&["--script-timeout", "600"]);
    let (mut db, mut runner) = (Connection::to(server.addr()), Connection::to(server.addr()));
    let (id, script) =
        (runner.ask("CLIENT ID").integer(), format!("redis.call('INCR', 'n') {SPIN}"));
    db.check("SCRIPT KILL => -NOTBUSY...");
    runner.send_words(&["EVAL", &script, "0"]);
    db.await_running(1);
    db.check("SCRIPT KILL => OK\n GET n => nil");
    assert_has(&runner.next_reply(), "-ERR Script killed by user with SCRIPT KILL");

    runner.send_words(&["EVAL", &script, "0"]);
    db.await_running(1);
    db.check(&format!("CLIENT KILL ID {id} => :1\n GET n => nil\n SCRIPT KILL => -NOTBUSY..."));
    assert_eq!(runner.read_to_end(), "");
}

#[test]
fn a_script_of_slow_instructions_can_be_killed() {
    let server = start(&["--script-timeout", "600"]);
    let (mut db, mut runner) = (Connection::to(server.addr()), Connection::to(server.addr()));
    let script = "local s, r = string.rep('1', 5e6) for _ = 1, 1e6 do r = s + 1 end";
    runner.send_words(&["EVAL", script, "0"]);
    db.await_running(1);
    db.check("SCRIPT KILL => OK");
    assert_has(&runner.next_reply(), "-ERR Script killed by user with SCRIPT KILL");
}

#[test]
fn a_stop_does_not_wait_for_an_endless_script() {
    let server = Process::start(&["--script-timeout", "86400"]);
    let (mut db, mut runner) = (Connection::to(server.addr), Connection::to(server.addr));
    runner.send_words(&["EVAL", SPIN, "0"]);
    db.await_running(1);
    db.send_words(&["SHUTDOWN"]);
    assert!(server.wait().0.success());
}

#[test]
fn the_flags_are_checked() {
    for time in ["0", "-1", "nan", "5m", "1e99", ""] {
        let started = skipkv_server::Server::start([format!("--script-timeout={time}")]);
        assert_has(&started.err().unwrap().to_string(), "give a time");
    }
    let server = start(&["--no-scripts"]);
    let mut db = Connection::to(server.addr());
    for request in ["EVAL x 0", "EVALSHA_RO x 0", "SCRIPT LOAD x", "SCRIPT EXISTS x", "SCRIPT KILL"]
    {
        assert_has(&db.ask(request).to_string(), "(--no-scripts)");
    }
}

#[test]
fn a_script_that_held_much_leaves_the_next_one_room_for_garbage() {
    let server = start(&["--threads", "1", "--script-memory", "8MiB", "--script-timeout", "600"]);
    let mut db = Connection::to(server.addr());
    let hoard = "local list while true do list = {list} end";
    let litter = "for i = 1, 1000 do local text = ('x'):rep(1e5) .. i end return 'collected'";
    for _ in 0..5 {
        assert_has(&db.eval(hoard), "--script-memory");
        assert_eq!(db.eval(litter), "collected");
    }
}
