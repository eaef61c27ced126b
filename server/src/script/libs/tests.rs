//! The differential test compares these libraries with Redis's. These tests need no Redis, and add
//! the limits.

use std::time::Duration;

use mlua::{Error, Lua, MultiValue, Value};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::install;
use crate::script::allowance::{Allowance, Tuning};
use crate::script::heap;
use crate::script::host::Limits;
use crate::script::number::format_number;
use crate::script::run::ScriptRun;
use crate::script::settings::{JsonUse, LibrarySettings};
use crate::script::stub_host::StubHost;

const LIMITS: Limits = Limits {
    time: Duration::from_secs(600),
    memory: 4 << 20,
    reply: 0,
    are_final: true,
    grows_at_once: true,
};

/// The libraries without the sandbox, in one long run.
struct Machine {
    lua: Lua,
    run: ScriptRun,
    host: StubHost,
}

impl Machine {
    fn new() -> Machine {
        Machine::within(&LIMITS)
    }

    fn within(limits: &Limits) -> Machine {
        let lua = Lua::new();
        install(&lua).unwrap();
        let many = "function many(count, value) \
            local list = {} for at = 1, count do list[at] = value end return list end";
        lua.load(many).exec().unwrap();
        heap::take_over_collector(&lua);
        let allowance = Allowance::new(lua.used_memory(), 0, limits);
        // Only the libraries' own checks are under test, so the hook is taken to be set already.
        let tuning = Tuning { hook_interval: allowance.interval, ..Tuning::default() };
        let settings = LibrarySettings::new(JsonUse::of(b"encode decode"));
        let run = ScriptRun::new(limits, allowance, tuning, settings);
        Machine { lua, run, host: StubHost::default() }
    }

    /// The results with spaces between them, or the error's text, or why it was stopped.
    fn run(&mut self, code: &str) -> String {
        let show = |value: &Value| match value {
            Value::String(text) => text.as_bytes().iter().map(|&byte| show_byte(byte)).collect(),
            other => other.to_string().unwrap(),
        };
        let lua = &self.lua;
        let eval = || {
            heap::collect(lua, false)?;
            heap::fit(lua)?;
            lua.load(code).eval::<MultiValue>()
        };
        match (self.run.enter(&mut self.host, eval), self.run.stop.take()) {
            (_, Some(stop)) => format!("stopped: {stop:?}"),
            (Ok(values), _) => values.iter().map(show).collect::<Vec<String>>().join(" "),
            (Err(Error::CallbackError { cause, .. }), _) => {
                cause.to_string().trim_start_matches("runtime error: ").to_owned()
            }
            (Err(other), _) => panic!("{code}: {other}"),
        }
    }
}

fn show_byte(byte: u8) -> String {
    if (b' '..=b'~').contains(&byte) { char::from(byte).into() } else { format!("<{byte:02x}>") }
}

/// Each line is `code => outcome`. They run in order, in one state.
#[track_caller]
fn assert_outcomes(cases: &str) {
    assert_outcomes_within(&LIMITS, cases);
}

#[track_caller]
fn assert_outcomes_within(limits: &Limits, cases: &str) {
    let mut machine = Machine::within(limits);
    for case in cases.lines() {
        let (code, outcome) = case.trim().split_once(" => ").unwrap();
        assert_eq!(machine.run(code), outcome, "{code}");
    }
}

fn formatted(number: f64, precision: usize) -> String {
    let mut out = b"=".to_vec();
    format_number(number, precision, &mut out);
    String::from_utf8(out.split_off(1)).unwrap()
}

#[test]
fn numbers_are_written_as_printf_writes_them() {
    for (number, precision, text) in [
        (0.0, 14, "0"),
        (-0.0, 14, "-0"),
        (-42.0, 14, "-42"),
        (99999999999999.0, 14, "99999999999999"),
        (99999999999999.5, 14, "1e+14"),
        (1e14, 14, "1e+14"),
        (1e16, 17, "10000000000000000"),
        (1e17, 17, "1e+17"),
        (0.1, 14, "0.1"),
        (0.1, 17, "0.10000000000000001"),
        (100.5, 14, "100.5"),
        (100.25, 3, "100"),
        (0.0001, 14, "0.0001"),
        (0.00001234, 14, "1.234e-05"),
        (2.5, 1, "2"),
        (3.5, 1, "4"),
        (125.0, 2, "1.2e+02"),
        (f64::MAX, 17, "1.7976931348623157e+308"),
        (5e-324, 14, "4.9406564584125e-324"),
        (f64::NEG_INFINITY, 14, "-inf"),
        (f64::NAN, 14, "nan"),
        (-f64::NAN, 14, "-nan"),
    ] {
        assert_eq!(formatted(number, precision), text);
    }
}

#[test]
fn json_is_encoded() {
    assert_outcomes(
        r#"cjson.encode{1, 'a', true, {}, cjson.null, {k = 0.1}} => [1,"a",true,{},null,{"k":0.1}]
        cjson.encode('/"\\\n\0\127\255') => "\/\"\\\n\u0000\u007f<ff>"
        cjson.encode{[3] = 2^53} => [null,null,9.007199254741e+15]
        cjson.encode{[1.5] = 1} => {"1.5":1}
        cjson.encode(setmetatable({nil, 1}, {__index = error})) => [null,1]
        cjson.encode{[11] = 1} => Cannot serialise table: excessively sparse array
        cjson.encode{[true] = 1} => Cannot serialise boolean: table key must be a number or string
        cjson.encode(0/0) => Cannot serialise number: must not be NaN or Inf
        cjson.encode(type) => Cannot serialise function: type not supported
        cjson.encode() => bad argument #1 to 'encode' (expected 1 argument)"#,
    );
}

#[test]
fn json_is_decoded() {
    assert_outcomes(
        r#"cjson.decode(' {"a": [1, {"b": null}]} ').a[2].b == cjson.null => true
        cjson.decode([["a\n\u00e9\ud83d\ude00\/"]]) => a<0a><c3><a9><f0><9f><98><80>/
        unpack(cjson.decode('[+1, 01, 0x1p4, -.5, 1E+2, -Infinity, false]')) => 1 1 16 -0.5 100 -inf false
        cjson.decode('[1,]') => Expected value but found T_ARR_END at character 4
        cjson.decode('{"a" 1}') => Expected colon but found T_NUMBER at character 6
        cjson.decode('1e') => Expected the end but found invalid token at character 2
        cjson.decode('"ab') => Expected value but found unexpected end of string at character 4
        cjson.decode([["\ud800"]]) => Expected value but found invalid unicode escape code at character 2
        cjson.decode(nil) => bad argument #1 to 'decode' (string expected, got nil)"#,
    );
}

#[test]
fn json_settings_take_effect() {
    assert_outcomes(
        r#"cjson.encode_sparse_array(true), cjson.encode{[11] = 1} => true {"11":1}
        cjson.encode_sparse_array() => true 2 10
        cjson.encode_number_precision(3), cjson.encode(math.pi) => 3 3.14
        cjson.encode_invalid_numbers('null'), cjson.encode(1/0) => null null
        cjson.encode_invalid_numbers(true), cjson.encode{-1/0, 0/0} => true [-inf,nan]
        cjson.encode_max_depth(1), cjson.encode{{}} => Cannot serialise, excessive nesting (2)
        cjson.decode_max_depth(1), cjson.decode'[[]]' => Found too many nested data structures (2) at character 2
        cjson.decode_invalid_numbers('off'), cjson.decode'01' => Expected value but found invalid number at character 1
        cjson.encode_keep_buffer('x') => bad argument #1 to 'encode_keep_buffer' (invalid option 'x')"#,
    );
}

#[test]
fn messagepack_is_packed_and_unpacked() {
    assert_outcomes(
        r"cmsgpack.pack(nil, true, 1, -33, 256, 1.5, 'a', type) => <c0><c3><01><d0><df><cd><01><00><ca>?<c0><00><00><a1>a<c0>
        cmsgpack.pack({}, {7}, {[2] = 7}) => <90><91><07><81><02><07>
        local t = {} t[1] = t return #cmsgpack.pack(t) => 17
        cmsgpack.unpack(cmsgpack.pack(0.1, -2^40, nil, 'x')) => 0.1 -1099511627776 nil x
        cmsgpack.unpack(cmsgpack.pack{a = {5, 6}}).a[2] => 6
        cmsgpack.unpack_one('\1\2\3', 1) => 2 2
        cmsgpack.unpack_limit('\1\2\3', 5, 1) => -1 2 3
        cmsgpack.unpack_one('\1', 2) => Start offset 2 greater than input length 1.
        cmsgpack.unpack('\193') => Bad data format in input.
        cmsgpack.unpack('\129\192\1') => table index is nil",
    );
}

#[test]
fn bits_are_signed() {
    assert_outcomes(
        "bit.tobit(2^32 + 5), bit.tobit(2^31), bit.tobit(2.5), bit.tobit('0x10') => 5 -2147483648 2 16
        bit.band(7, 14, -1), bit.bor(1, 2, 8), bit.bxor(5, 1), bit.bnot(0) => 6 11 4 -1
        bit.lshift(1, 33), bit.rshift(-1, 28), bit.arshift(-256, 4) => 2 15 -16
        bit.rol(2^31, 1), bit.ror(1, 1), bit.bswap(1) => 1 -2147483648 16777216
        bit.tohex(255), bit.tohex(-1, -3), bit.tohex(10, -2^31) => 000000ff FFF 0000000A
        bit.tohex() => bad argument #1 to 'tohex' (number expected, got no value)",
    );
}

#[test]
fn structs_are_packed_and_unpacked() {
    assert_outcomes(
        r"struct.pack('>H<i3sc2x', 258, -2, 'a', 'xyz') => <01><02><fe><ff><ff>a<00>xy<00>
        struct.pack('>!4bf', 1, 1.5) => <01><00><00><00>?<c0><00><00>
        struct.unpack('>hBc0s', '\255\254\2abc\0') => -2 ab c 8
        struct.unpack('<d', '.' .. struct.pack('<d', 0.1), 2) => 0.1 10
        struct.size('bi'), struct.size('!bid') => 5 16
        struct.unpack('i', 'abc') => bad argument #2 to 'unpack' (data string too short)
        struct.pack('i33', 1) => integral size 33 is larger than limit of 32",
    );
}

#[test]
fn nesting_is_bounded_whatever_the_settings_say() {
    let cases = r"cjson.encode_max_depth(1e9), cjson.decode_max_depth(1e9) => 1000000000 1000000000
        #cjson.encode(cjson.decode(('{\34a\34:'):rep(1000) .. 1 .. ('}'):rep(1000))) => 6001
        local t = {} t.t = t return cjson.encode(t) => Cannot serialise, excessive nesting (1001)
        cjson.decode(('['):rep(1e6)) => Found too many nested data structures (1001) at character 1001
        #cmsgpack.unpack(('\145'):rep(1000) .. '\1') => 1
        cmsgpack.unpack(('\129'):rep(1e6)) => Input is nested more than 1000 deep.";
    // A script's own nested calls can take some of its stack.
    let thread = std::thread::Builder::new().stack_size(crate::script::STACK_BYTES - (4 << 20));
    thread.spawn(|| assert_outcomes(cases)).unwrap().join().unwrap();
}

#[test]
fn a_small_input_cannot_take_much_memory() {
    // These reach the limit a byte or two at a time, so it is a low one.
    assert_outcomes_within(
        &Limits { memory: 256 << 10, ..LIMITS },
        r"t = {} for i = 1, 15 do t = {t, t, t, t, t, t, t, t} end return #t => 8
        cjson.encode(t) => stopped: Memory
        cmsgpack.pack(t) => stopped: Memory
        cjson.encode_sparse_array(false, 0), cjson.encode{[2^31 - 1] = 1} => stopped: Memory",
    );
    assert_outcomes(
        r"cjson.encode(('\0'):rep(1e6)) => stopped: Memory
        struct.pack(('s'):rep(2000), unpack(many(2000, ('x'):rep(4000)))) => stopped: Memory
        struct.pack('c2000000000', 'x') => bad argument #3 to 'pack' (string too short)
        cmsgpack.unpack('\221\255\255\255\255\1') => Missing bytes in input.
        cmsgpack.unpack('\223\255\255\255\255\1') => Missing bytes in input.
        cmsgpack.unpack('\219\255\255\255\255a') => Missing bytes in input.
        struct.unpack(('c1'):rep(1e5), ('x'):rep(1e5)) => stack overflow (too many results)
        cmsgpack.unpack(('\160'):rep(1e5)) => stack overflow (too many return values at once; use unpack_one or unpack_limit instead.)",
    );
}

#[test]
fn long_work_can_be_stopped() {
    for (input, work) in [
        ("many(1e4, {[2] = 1})", "cjson.encode(input)"),
        ("'[' .. ('1,'):rep(1e4) .. '1]'", "cjson.decode(input)"),
        (r#"'"' .. ('\\n'):rep(1e5) .. '"'"#, "cjson.decode(input)"),
        ("many(1e4, 1)", "cmsgpack.pack(input)"),
        (r"'\220\255\255' .. ('\1'):rep(65535)", "cmsgpack.unpack(input)"),
        ("(' '):rep(1e4)", "struct.pack(input)"),
        ("(' '):rep(1e4)", "struct.unpack(input, '')"),
        ("('b'):rep(1e4)", "struct.size(input)"),
    ] {
        let mut machine = Machine::new();
        assert_eq!(machine.run(&format!("input = {input}")), "");
        machine.host.is_killed = true;
        assert_eq!(machine.run(work), "stopped: Killed", "{work}");
    }
}

#[test]
fn a_full_lua_heap_stops_the_script() {
    assert_outcomes(
        r"cjson.decode('[' .. ('[],'):rep(1e5) .. '1]') => stopped: Memory
        cmsgpack.unpack('\220\255\255' .. ('\144'):rep(65535)) => stopped: Memory",
    );
}

/// The text of a Lua value, which is mostly one that JSON can hold.
fn lua_value() -> impl Strategy<Value = String> {
    let string = prop::collection::vec(any::<u8>(), 0..9).prop_map(|bytes| {
        format!("'{}'", bytes.iter().map(|byte| format!("\\{byte}")).collect::<String>())
    });
    let words = ["true", "false", "cjson.null", "nil", "0 * -1", "1e14", "1e-5", "1/0", "type"];
    let leaf = prop_oneof![
        4 => string.clone(),
        4 => (any::<i32>(), 0..7).prop_map(|(digits, places)| format!("{digits}e-{places}")),
        1 => prop::sample::select(words.to_vec()).prop_map(String::from),
    ];
    leaf.prop_recursive(3, 30, 5, move |inner| {
        let key = prop_oneof![9 => string.clone(), 1 => (0..4u8).prop_map(|n| n.to_string())];
        let field = (key, inner.clone()).prop_map(|(key, value)| format!("[{key}] = {value}"));
        let items = prop_oneof![
            prop::collection::vec(inner.clone(), 0..5),
            prop::collection::vec(field.clone(), 0..5),
            (inner, field).prop_map(|(element, field)| vec![element, field]),
        ];
        items.prop_map(|items| format!("{{{}}}", items.join(", ")))
    })
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn seventeen_digits_give_the_number_back(number in prop::num::f64::NORMAL) {
        prop_assert_eq!(formatted(number, 17).parse::<f64>().unwrap(), number);
    }

    #[test]
    fn lua_writes_a_number_as_rust_does(digits: i64, shift in 0..64, places in 0..7) {
        let number = (digits >> shift) as f64 / 10f64.powi(places);
        let lua = Lua::new();
        let text = lua.coerce_string(Value::Number(number)).unwrap().unwrap();
        prop_assert_eq!(text.to_string_lossy(), formatted(number, 14));
    }

    #[test]
    fn the_fast_path_encodes_json_as_rust_does(value in lua_value()) {
        let mut machine = Machine::new();
        machine.run(&format!("value = {value}"));
        let fast = machine.run("cjson.encode(value)");
        // Even reading a setting switches the fast path off.
        machine.run("cjson.encode_max_depth()");
        prop_assert_eq!(fast, machine.run("cjson.encode(value)"));
    }

    #[test]
    fn any_bytes_survive_encoding(bytes: Vec<u8>) {
        let mut machine = Machine::new();
        machine.lua.globals().set("s", machine.lua.create_string(bytes).unwrap()).unwrap();
        let code = "cjson.decode(cjson.encode{[s] = s})[s] == s,
                    cmsgpack.unpack(cmsgpack.pack{[s] = s})[s] == s,
                    struct.unpack('Ic0', struct.pack('Ic0', #s, s)) == s";
        prop_assert_eq!(machine.run(code), "true true true");
    }
}
