//! The standard functions that are replaced, because Luau's own differ from Lua 5.1's, keep state
//! between scripts, or can run for long without a tick.

use mlua::{Function, IntoLuaMulti, Lua, LuaString, MultiValue, Table, Value};

use super::convert::number_text;
use super::errors::Catcher;
use super::run::{before_long_step, checkpoint, with_run};

/// The most bytes that one step of a search may compare. Luau ticks only between steps.
const LONGEST_STEP: usize = 1 << 30;
const SHORT_STEP: usize = 1 << 20;
/// With a pattern of up to this length, no step takes much longer than reading the text does.
const SHORT_PATTERN: usize = 32;

pub(super) fn install(lua: &Lua, catcher: &Catcher) -> mlua::Result<()> {
    let globals = lua.globals();
    let [math, string, table] =
        ["math", "string", "table"].map(|name| globals.raw_get::<Table>(name));
    let (math, string, table) = (math?, string?, table?);

    globals.raw_set("_VERSION", "Lua 5.1")?;
    globals.raw_set("collectgarbage", lua.create_function(collect_garbage)?)?;
    let native: Function = globals.raw_get("tostring")?;
    let tostring = lua.create_function(move |lua, value: Value| match number_text(&value) {
        Some(text) => lua.create_string(text).map(Value::String),
        None if value.is_string() => Ok(value),
        None if value.is_null() => lua.create_string("userdata: (nil)").map(Value::String),
        None => native.call(value),
    })?;
    globals.raw_set("tostring", tostring)?;

    math.raw_set("random", lua.create_function(random)?)?;
    math.raw_set("randomseed", lua.create_function(random_seed)?)?;
    math.raw_set("mod", math.raw_get::<Function>("fmod")?)?;

    for name in ["find", "gmatch", "gsub", "match"] {
        let native: Function = string.raw_get(name)?;
        let catcher = catcher.clone();
        let search = lua.create_function(move |lua, mut args: MultiValue| {
            if name == "gsub" {
                drop_needless_escapes(lua, &mut args)?;
            } else {
                clamp_start(&mut args);
            }
            search(lua, name, args, |args| match args.get(2) {
                Some(Value::Function(_) | Value::Table(_)) => catcher.forward(&native, args),
                _ => native.call(args),
            })
        })?;
        string.raw_set(name, search)?;
    }
    string.raw_set("gfind", string.raw_get::<Function>("gmatch")?)?;

    // A comparison that is written in Lua ticks.
    let less: Function =
        lua.load("local a, b = ... return a < b").set_name("=sort").into_function()?;
    let native: Function = table.raw_get("sort")?;
    let catcher = catcher.clone();
    let sort = lua.create_function(move |_, (list, order): (Value, Value)| match order {
        Value::Nil => native.call((list, &less)),
        order => catcher.forward(&native, MultiValue::from_iter([list, order])),
    })?;
    table.raw_set("sort", sort)
}

/// The collector's settings are not a script's to change, since the next one would get them.
fn collect_garbage(lua: &Lua, option: Option<String>) -> mlua::Result<f64> {
    match option.as_deref().unwrap_or("collect") {
        "count" => return Ok(lua.used_memory() as f64 / 1024.0),
        "collect" => lua.gc_collect()?,
        "step" => drop(lua.gc_step()?),
        "stop" | "restart" | "setpause" | "setstepmul" => {}
        _ => {
            return Err(mlua::Error::runtime(
                "bad argument #1 to 'collectgarbage' (invalid option)",
            ));
        }
    }
    Ok(0.0)
}

fn integer_argument(lua: &Lua, args: &MultiValue, at: usize, function: &str) -> mlua::Result<i32> {
    let arg = args.get(at).cloned().unwrap_or_default();
    let found = if at < args.len() { arg.type_name() } else { "no value" };
    let number = lua.coerce_number(arg)?.ok_or_else(|| {
        let place = at + 1;
        mlua::Error::runtime(format!(
            "bad argument #{place} to '{function}' (number expected, got {found})"
        ))
    })?;
    Ok(number as i64 as i32)
}

/// POSIX's `lrand48`, as in Redis, so that a seed gives the same numbers here.
fn random(lua: &Lua, args: MultiValue) -> mlua::Result<f64> {
    const MOST: u64 = i32::MAX as u64;
    let state = with_run(|run| {
        let state = run.random.unwrap_or_else(rand::random);
        *run.random.insert(state.wrapping_mul(0x5_deec_e66d).wrapping_add(0xb) % (1 << 48))
    });
    let fraction = ((state >> 17) % MOST) as f64 / MOST as f64;
    let bound = |at| integer_argument(lua, &args, at, "random").map(f64::from);
    let (low, high) = match args.len() {
        0 => return Ok(fraction),
        1 => (1.0, bound(0)?),
        2 => (bound(0)?, bound(1)?),
        _ => return Err(mlua::Error::runtime("wrong number of arguments")),
    };
    if low > high {
        let message = format!("bad argument #{} to 'random' (interval is empty)", args.len());
        return Err(mlua::Error::runtime(message));
    }
    Ok((fraction * (high - low + 1.0)).floor() + low)
}

fn random_seed(lua: &Lua, args: MultiValue) -> mlua::Result<()> {
    let seed = integer_argument(lua, &args, 0, "randomseed")?;
    with_run(|run| run.random = Some(u64::from(seed as u32) << 16 | 0x330e));
    Ok(())
}

/// In a replacement, Lua 5.1 takes `%-` for `-`. Luau allows only a digit or `%` after a `%`.
fn drop_needless_escapes(lua: &Lua, args: &mut MultiValue) -> mlua::Result<()> {
    let Some(Value::String(replacement)) = args.get_mut(2) else { return Ok(()) };
    let bytes = replacement.as_bytes();
    if !bytes.contains(&b'%') {
        return Ok(());
    }
    checkpoint(bytes.len())?;
    let (mut kept, mut rest) = (Vec::with_capacity(bytes.len()), &bytes[..]);
    while !rest.is_empty() {
        let (skipped, end) = match rest {
            [b'%', b'%' | b'0'..=b'9', ..] => (0, 2),
            [b'%', _, ..] => (1, 2),
            _ => (0, 1),
        };
        kept.extend_from_slice(&rest[skipped..end]);
        rest = &rest[end..];
    }
    *replacement = lua.create_string(kept)?;
    Ok(())
}

/// A search from past the end starts at the end in Lua 5.1. In Luau it finds nothing.
fn clamp_start(args: &mut MultiValue) {
    if let (Some(Value::String(text)), Some(&Value::Integer(start))) = (args.front(), args.get(2)) {
        args[2] = Value::Integer(start.min(text.as_bytes().len() as i64 + 1));
    }
}

/// Calls one of the functions that take a text and a pattern, unless a step would be too long.
fn search(
    lua: &Lua,
    name: &str,
    args: MultiValue,
    native: impl FnOnce(MultiValue) -> mlua::Result<MultiValue>,
) -> mlua::Result<MultiValue> {
    if let (Some(Value::String(text)), Some(Value::String(pattern))) = (args.front(), args.get(1))
        && let pattern = pattern.as_bytes()
        && pattern.len() > SHORT_PATTERN
    {
        let is_plain =
            args.get(3).is_some_and(|plain| !matches!(plain, Value::Nil | Value::Boolean(false)));
        if name == "find" && (is_plain || !pattern.iter().any(|byte| b"^$*+?.([%-".contains(byte)))
        {
            let from = args.get(2).filter(|from| !from.is_nil());
            let from = from.map(|_| integer_argument(lua, &args, 2, name)).transpose()?;
            return find_plain(lua, text, &pattern, from.unwrap_or(1));
        }
        match longest_class(&pattern).saturating_mul(text.as_bytes().len()) {
            ..SHORT_STEP => {}
            SHORT_STEP..LONGEST_STEP => before_long_step()?,
            _ => return Err(mlua::Error::runtime("pattern too complex for a text of this length")),
        }
    }
    native(args)
}

/// In linear time, where Luau's search can take the product of the lengths.
fn find_plain(lua: &Lua, text: &LuaString, needle: &[u8], from: i32) -> mlua::Result<MultiValue> {
    let (text, distance) = (text.as_bytes(), from.unsigned_abs() as usize);
    let start = if from < 0 { text.len().saturating_sub(distance) } else { distance.max(1) - 1 };
    match text.get(start..).and_then(|rest| memchr::memmem::find(rest, needle)) {
        Some(at) => (start + at + 1, start + at + needle.len()).into_lua_multi(lua),
        None => Value::Nil.into_lua_multi(lua),
    }
}

/// The length of the longest `[...]`, or more. A step may go through it for each byte of the text.
fn longest_class(pattern: &[u8]) -> usize {
    let (mut longest, mut opened, mut bytes) = (0, None, pattern.iter().enumerate());
    while let Some((at, byte)) = bytes.next() {
        match (byte, opened) {
            (b'%', _) => drop(bytes.next()),
            (b'[', None) => opened = Some(at),
            // Right after `[` or `[^`, a `]` is a member.
            (b']', Some(start)) if at > start + 2 => {
                (longest, opened) = (longest.max(at - start), None)
            }
            _ => {}
        }
    }
    longest.max(opened.map_or(0, |start| pattern.len() - start))
}
