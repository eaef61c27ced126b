//! The holes that Redis's advisories have published for scripts, each tried in its plainest form.

use skipkv_testkit::{Connection, start};

use super::assert_has;

/// Each line is `script => part of its reply`. The server must go on serving afterwards.
#[track_caller]
fn assert_replies(cases: &str) {
    let server = start(&["--threads", "1", "--script-timeout", "600"]);
    let mut db = Connection::to(server.addr());
    for case in cases.lines() {
        let (script, part) = case.trim().split_once(" => ").unwrap();
        assert_has(&db.eval(script), part);
    }
    assert_eq!(db.eval("collectgarbage() return ('a'):upper()"), "A");
}

/// CVE-2015-4335 (bytecode), CVE-2022-0543 (`package`), CVE-2025-49844 (a collection from the reader
/// of `load`). `sandbox` tries bytecode as a script's text.
#[test]
fn nothing_loads_code() {
    assert_replies(
        "loadstring('return 1') => nonexistent global variable 'loadstring'
        load(collectgarbage) => nonexistent global variable 'load'
        return package.loadlib => nonexistent global variable 'package'
        string.dump(function() end) => attempt to call field 'dump'",
    );
}

/// CVE-2025-49844: the parser's objects outlive collections that are due while it runs.
#[test]
fn a_script_that_is_compiled_amid_garbage_keeps_its_name() {
    let server = start(&["--threads", "1"]);
    let mut db = Connection::to(server.addr());
    for round in 0..100 {
        let functions: String =
            (0..round).map(|n| format!("_ = function() return 'a{n}' end ")).collect();
        let script = format!("local _ {functions} _ = ('x'):rep({round}e3) error('end')");
        assert_has(&db.eval(&script), "-ERR user_script:1: end");
    }
}

/// CVE-2025-46817
#[test]
fn unpack_does_not_overflow() {
    assert_replies(
        "return {unpack({1}, -2^31, 2^31 - 1)} => too many results to unpack
        return {unpack({1}, 0, 2^31 - 1)} => too many results to unpack
        return {unpack({1}, '-2', '2147483647')} => too many results to unpack
        return {unpack({1}, 2^31, 2^32 + 5)} => too many results to unpack
        return {unpack({1}, -2^31)} => too many results to unpack
        return {unpack({1}, 1, 2^31 - 1)} => too many results to unpack
        return {unpack({[2^31 - 1] = 7}, 2^31 - 1, 2^31 - 1)} => [:7]
        return {unpack({1, [-2^31] = 7}, -2^31, -2^31)} => [:7]",
    );
}

/// CVE-2025-46818, CVE-2022-24735
#[test]
fn no_script_can_plant_code_for_another() {
    assert_replies(
        "getmetatable('').__index = function() end => readonly table
        getmetatable('').__index.upper = nil => readonly table
        getmetatable(_G).__index = nil => readonly table
        rawset(_G, 'tostring', 1) => readonly table
        setmetatable(_G, nil) => readonly table
        setmetatable(1, {}) => table expected
        return getfenv(0) => nonexistent global variable 'getfenv'
        setfenv(0, {}) => nonexistent global variable 'setfenv'
        newproxy(true) => nonexistent global variable 'newproxy'
        debug.setmetatable(1, {}) => nonexistent global variable 'debug'",
    );
}

/// CVE-2025-46819. The count of `=` overflows only in a text of 2 GiB.
#[test]
fn a_long_bracket_is_read_or_refused() {
    let server = start(&[]);
    let mut db = Connection::to(server.addr());
    let quoted = |level| format!("return [{0}[text]{0}]", "=".repeat(level));
    assert_eq!(db.eval(&quoted(1 << 20)), "text");
    assert_has(&db.eval(&quoted(3 << 20)), "larger than the limit of 4 MiB");
}

/// CVE-2024-46981, CVE-2022-24736
#[test]
fn a_script_cannot_steer_the_collector_or_what_a_flush_frees() {
    let server = start(&["--threads", "1", "--script-memory", "8MiB", "--script-timeout", "600"]);
    let mut db = Connection::to(server.addr());
    let script = "collectgarbage('stop') collectgarbage('setpause', 1e6) \
        collectgarbage('setstepmul', 1) local finalized = 0 \
        for i = 1, 200 do \
            setmetatable({('x'):rep(1e5) .. i}, {__gc = function() finalized = 1 end}) \
        end return finalized";
    for _ in 0..2 {
        assert_eq!(db.eval(script), ":0");
        db.check("SCRIPT FLUSH => OK");
    }
}

/// CVE-2024-31449 (`bit`), CVE-2018-11219 and CVE-2020-14147 (`struct`), CVE-2018-11218 (`cmsgpack`),
/// CVE-2022-24834 (`cjson` and `cmsgpack`).
#[test]
fn the_libraries_check_their_sizes() {
    assert_replies(
        r"return bit.tohex(65535, -2147483648) => 0000FFFF
        return struct.unpack('bc0', '\255') => data string too short
        return struct.unpack('b', 'a', -2^31) => data string too short
        return struct.pack('>I2147483648', 1) => integral size overflow
        local t = {} for i = 1, 7000 do t[i] = 1 end return #cmsgpack.pack(unpack(t)) => :7000
        return cmsgpack.unpack(('\1'):rep(1e5)) => too many return values
        return cmsgpack.unpack('\219\255\255\255\255') => Missing bytes
        local t, s = {}, ('x'):rep(1e7) for i = 1, 500 do t[i] = s end cmsgpack.pack(t) => --script-memory
        cjson.encode_sparse_array(false, 0) return #cjson.encode{[1e5] = 1} => :499998",
    );
}

/// CVE-2021-32626 (deep replies and many arguments), CVE-2014-5461 (a vararg function with many
/// parameters, called with few arguments at the end of the stack).
#[test]
fn the_lua_stack_does_not_overflow() {
    let parameters: String = (0..190).map(|n| format!("p{n}, ")).collect();
    assert_replies(&format!(
        "local t = {{}} t[1] = t return t => nested more than 128 deep
        local function f(n, ...) if n == 0 then return redis.call('DEL', ...) end \
            return f(n - 1, 'a', 'b', 'c', 'd', ...) end return f(2500) => stack
        local function f({parameters}...) return select('#', ...) end \
            local function deep(n) return n == 0 and f() or deep(n - 1) + 0 end local sum = 0 \
            for n = 0, 300 do sum = sum + coroutine.wrap(deep)(n) + 1 end return sum => :301"
    ));
}

/// The collector calls a finalizer for each error that came from Rust. At the limit on nested calls
/// that call fails, which must not happen inside a function that is only allocating.
#[test]
fn a_finalizer_that_overflows_the_stack_does_no_harm() {
    assert_replies(
        "local function work() for i = 1, 50 do pcall(redis.call) end end \
            local function deep(n) \
                if n > 0 then return pcall(deep, n - 1) end \
                for i = 1, 30 do redis.call('ECHO', ('x'):rep(1e4 + i)) end \
            end \
            for n = 185, 200 do work() coroutine.wrap(deep)(n) end \
            return redis.call('ECHO', 'sound') => sound",
    );
}

/// CVE-2025-67733
#[test]
fn a_line_break_in_an_error_or_a_status_adds_no_reply() {
    assert_replies(
        r"return redis.error_reply('ERR a\r\n+b') => -ERR a  +b
        error('a\r\n+b', 0) => -ERR a  +b
        error{err = 'ERR a\r\n+b'} => -ERR a  +b
        return redis.status_reply('a\r\n+b') => a  +b
        error{} => -ERR unknown error",
    );
}
