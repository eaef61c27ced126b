//! A script reaches nothing but the data, and leaves nothing for the next.

use rustix::process::Signal;
use skipkv_testkit::{Connection, Process, start};

use super::assert_has;

#[test]
fn these_are_all_the_globals() {
    let server = start(&[]);
    let script = "local names = {} for name in pairs(_G) do names[#names + 1] = name end \
        table.sort(names) return table.concat(names, ' ')";
    assert_eq!(
        Connection::to(server.addr()).eval(script),
        "ARGV KEYS _G _VERSION assert bit cjson cmsgpack collectgarbage coroutine error gcinfo getmetatable \
         ipairs math next pairs pcall rawequal rawget rawset redis select server setmetatable \
         string struct table tonumber tostring type unpack xpcall"
    );
}

#[test]
fn no_table_that_a_script_can_find_takes_a_change() {
    let server = start(&[]);
    let script = "local seen, changed = {}, {} \
        local function try(t, path) \
            if type(t) ~= 'table' or seen[t] or t == KEYS or t == ARGV then return end \
            seen[t] = true \
            for way, change in pairs{ \
                assign = function() t.x = 1 end, raw = function() rawset(t, 'x', 1) end, \
                insert = function() table.insert(t, 1) end, meta = function() setmetatable(t, {}) end, \
                place = function() table.insert(t, -20, 1) end, \
                replace = function() t[next(t)] = nil end, \
                inherit = function() setmetatable({}, {__newindex = t}).x = 1 end, \
            } do if pcall(change) then changed[#changed + 1] = path .. ' ' .. way end end \
            try(getmetatable(t), path .. '^') \
            try(select(2, pairs(t)), path .. ' state') \
            table.sort(t) table.remove(t) table.remove(t, 1) \
            for name, inner in pairs(t) do \
                try(inner, path .. '.' .. name) try(rawget(t, name), path .. ' raw ' .. name) \
            end \
            table.foreach(t, function(name, inner) try(inner, path .. ' each ' .. name) end) \
        end \
        try(_G, '_G') \
        for _, value in pairs{'', 1, true, type, cjson.null, coroutine.create(function() end)} do \
            try(getmetatable(value), type(value)) \
        end \
        local tables = 0 for _ in pairs(seen) do tables = tables + 1 end \
        return {tables, changed}";
    assert_eq!(Connection::to(server.addr()).eval(script), "[:12, []]");
}

#[test]
fn settings_last_for_one_script() {
    let server = start(&["--threads", "1"]);
    let mut db = Connection::to(server.addr());
    db.check("SET here 1 => OK");
    let change = "math.randomseed(1) cjson.encode_number_precision(2) redis.setresp(3) \
        KEYS[1], ARGV[1] = 1, 1 collectgarbage('stop') redis.call('SELECT', 1) \
        return tostring(math.random())";
    let look = "return {tostring(math.random()), cjson.encode(1.234), #KEYS + #ARGV, \
        type(redis.call('GET', 'nothing')), redis.call('GET', 'here')}";
    let seen = [(); 2].map(|()| (db.eval(change), db.ask_words(&["EVAL", look, "0"]).texts()));
    assert_eq!(seen[0].0, seen[1].0);
    assert_ne!(seen[0].1[0], seen[1].1[0]);
    assert_eq!(seen[1].1[1..], ["1.234", ":0", "boolean", "1"]);
}

#[test]
fn a_json_setting_that_is_meant_for_later_scripts_is_refused() {
    let server = start(&[]);
    let mut db = Connection::to(server.addr());
    for setting in ["encode_sparse_array(true)", "decode_max_depth(5)"] {
        assert_has(&db.eval(&format!("cjson.{setting}")), "lasts only until this script ends");
    }
    let own_use = "cjson.encode_sparse_array(true) return cjson.encode{[20] = 1}";
    assert_eq!(db.eval(own_use), r#"{"20":1}"#);
}

#[test]
fn nothing_is_left_in_keys_or_argv() {
    let server = start(&["--threads", "1"]);
    let mut db = Connection::to(server.addr());
    let look = "local n = 0 for _, t in ipairs{KEYS, ARGV} do for _ in pairs(t) do n = n + 1 end end \
        return {n, #KEYS, ARGV[#ARGV], type(getmetatable(KEYS) or getmetatable(ARGV))}";
    for change in [
        "setmetatable(KEYS, {}) setmetatable(ARGV, {__mode = 'v'})",
        "KEYS.x, ARGV[0] = 1, 1",
        "KEYS[4], ARGV[4] = 1, 1",
        "for i = 1, 999 do KEYS[i], ARGV[i] = i, {} end",
    ] {
        // A long list of words takes another way into the script.
        for (keys, words) in [(3, 6), (0, 1), (1, 64), (1, 65), (70, 100)] {
            db.check(&format!("EVAL {change:?} 3 a b c d e f => nil"));
            let numbers: String = (1..=words).map(|n| format!(" w{n}")).collect();
            let seen = db.ask(&format!("EVAL {look:?} {keys}{numbers}")).texts();
            let expected =
                [format!(":{words}"), format!(":{keys}"), format!("w{words}"), "nil".into()];
            assert_eq!(seen, expected, "{change}");
        }
    }
}

/// Up to 64 words and 16 KiB go through a buffer, and anything more takes another way.
#[test]
fn words_arrive_whole_on_both_sides_of_the_word_buffers_limits() {
    let server = start(&[]);
    let mut db = Connection::to(server.addr());
    let echo = "local status = redis.call('MSET', 'k', ARGV[1], 'n', -99999999999999) \
        return {status.ok, redis.call('GET', 'k'), redis.call('GET', 'n')}";
    for len in [0, 1, 16_346, 16_347, 16_378, 16_379, 16_384, 16_385] {
        let word: String = "ab\0".chars().cycle().take(len).collect();
        let seen = db.ask_words(&["EVAL", echo, "0", &word]).texts();
        assert!(seen == ["OK", &word, "-99999999999999"], "a word of {len} bytes");
    }
    let count = "local keys = {} for i = 1, ARGV[1] do keys[i] = 'k' end \
        return redis.call('EXISTS', unpack(keys))";
    for keys in [63, 64] {
        db.check(&format!("EVAL {count:?} 0 {keys} => :{keys}"));
    }
    let numbers = "local seen = {} for i, n in ipairs{0, 1e14 + 1, 0.1} do \
        seen[i] = redis.call('ECHO', n) end return seen";
    assert_eq!(db.eval(numbers), "[0, 100000000000001, 0.10000000000000001]");
    assert_has(&db.eval("redis.call('GET', 'k') redis.call()"), "at least one argument");
}

#[test]
fn compiling_ends_even_if_it_would_take_quadratic_time() {
    let server = start(&[]);
    let mut db = Connection::to(server.addr());
    let chain = format!("local a return {}a", "a or ".repeat(800_000));
    assert_has(&db.ask_words(&["SCRIPT", "LOAD", &chain]).to_string(), "more than 2s to compile");

    let uses = "n = n + #(text .. '') ".repeat(3000);
    let script = format!(
        "local n, text = 0, '{}' if ARGV[1] then {uses} end return #text",
        "x".repeat(1 << 20)
    );
    let sha = db.ask_words(&["SCRIPT", "LOAD", &script]).to_string();
    db.check(&format!("EVALSHA {sha} 0 => :1048576"));
}

#[test]
fn bytecode_and_text_that_is_no_script_are_errors() {
    let server = start(&[]);
    let mut db = Connection::to(server.addr());
    let bytecode = mlua::Lua::new().load("return 7").into_function().unwrap().dump(false);
    let deep = |open: &str, close: &str| {
        format!("return {}1{}", open.repeat(200_000), close.repeat(200_000)).into_bytes()
    };
    let texts = [deep("(", ")"), deep("{", "}"), deep("1 ..", ""), deep("- ", "")];
    for text in texts.into_iter().chain([bytecode, b"\x1bLuaQ\0".to_vec()]) {
        let reply = db.ask_words(&[b"EVAL", &text[..], b"0"]).to_string();
        assert!(reply.starts_with("-ERR Error compiling"), "{reply:.200}");
    }
    assert_eq!(db.eval(&format!("return {}1", "1+".repeat(200_000))), ":200001");
    assert_has(&db.eval(&" ".repeat(5 << 20)), "larger than the limit of 4 MiB");
}

#[test]
fn recursion_ends_in_an_error() {
    let server = start(&[]);
    let mut db = Connection::to(server.addr());
    for body in [
        "return 1 + f()",
        "return (('a'):gsub('a', f))",
        "error(select(2, pcall(f)), 0)",
        "return coroutine.wrap(f)()",
        "table.sort({1, 2}, f)",
        "return tostring(setmetatable({}, {__tostring = f}))",
        "return (('a'):gsub('a', setmetatable({}, {__index = f})))",
    ] {
        assert_has(
            &db.eval(&format!("local function f() {body} end return f()")),
            "stack overflow",
        );
    }
}

#[test]
fn commands_that_act_on_the_connection_or_the_server_are_refused() {
    let server = start(&["--max-key-size", "64", "--max-value-size", "128"]);
    let mut db = Connection::to(server.addr());
    let call = "return redis.call(unpack(ARGV))";
    for line in [
        "SHUTDOWN",
        "SAVE",
        "BGSAVE",
        "CONFIG SET timeout 1",
        "CLIENT KILL ID 1",
        "CLIENT SETNAME x",
        "AUTH x",
        "HELLO 3",
        "QUIT",
        "RESET",
        "MULTI",
        "WATCH k",
        "SUBSCRIBE c",
        "EVAL x 0",
        "SCRIPT FLUSH",
    ] {
        assert_has(
            &db.ask(&format!("EVAL {call:?} 0 {line}")).to_string(),
            "not allowed from script",
        );
    }
    assert_has(&db.eval("redis.call('SET', ('k'):rep(65), 1)"), "(--max-key-size)");
    assert_has(&db.eval("redis.call('SET', 'k', ('v'):rep(129))"), "(--max-value-size)");
    db.check("DBSIZE => :0");
}

#[test]
fn a_logged_line_is_written_once_and_stays_text() {
    let server = Process::start(&[]);
    let script = r"redis.log(redis.LOG_WARNING, 'one\n\27[2Jtwo', 3) for _ = 1, 3e5 do end";
    assert_eq!(Connection::to(server.addr).eval(script), "nil");
    server.signal(Signal::TERM);
    let logs = server.wait().1;
    assert_eq!(logs.matches(r#": "one\n\u{1b}[2Jtwo 3""#).count(), 1, "{logs}");
}
