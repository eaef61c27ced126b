//! `collectgarbage`, `math.random` and `string.rep`. Lua's own would change what the next script
//! gets, or build a long string from many shorter ones.

use mlua::{Error, LuaString, Result, Value};

use super::args::LuaArgs;
use super::library::Library;
use crate::script::heap;
use crate::script::run::{check, checkpoint, with_run};
use crate::script::text::until_zero;

pub fn fill(globals: &Library, math: &Library, string: &Library) -> Result<()> {
    globals.function("collectgarbage", collect_garbage)?;
    math.function("random", random)?;
    math.function("randomseed", |args| {
        let seed = args.int(1)? as u32;
        with_run(|run| run.settings.random = Some(u64::from(seed) << 16 | 0x330e));
        Ok(())
    })?;
    string.function("rep", repeat)
}

/// The collector's settings are only reported back. The next script would get them, and some make
/// Lua use memory that it has freed (CVE-2024-46981).
fn collect_garbage(args: &LuaArgs) -> Result<Value> {
    let option = args.given(1).map(|_| args.bytes(1)).transpose()?;
    let (lua, amount) = (args.lua, args.int_or(2, 0)?);
    let swap =
        |at: usize| with_run(|run| std::mem::replace(&mut run.settings.collector[at], amount));
    let result = match option.as_deref().map_or(&b"collect"[..], until_zero) {
        b"count" => Value::Number(lua.used_memory() as f64 / 1024.0),
        b"collect" => heap::collect(lua, false).map(|_| Value::Integer(0))?,
        b"step" => Value::Boolean(heap::collect(lua, true)?),
        b"stop" | b"restart" => Value::Integer(0),
        b"setpause" => Value::Integer(swap(0).into()),
        b"setstepmul" => Value::Integer(swap(1).into()),
        other => {
            let shown = other[..other.len().min(128)].escape_ascii();
            return Err(args.bad(1, format_args!("invalid option '{shown}'")));
        }
    };
    check().map(|()| result)
}

/// POSIX's `lrand48`, as in Redis, so that a seed gives the same numbers here.
fn random(args: &LuaArgs) -> Result<f64> {
    const MOST: u64 = i32::MAX as u64;
    let state = with_run(|run| {
        let state = run.settings.random.unwrap_or_else(rand::random);
        *run.settings.random.insert(state.wrapping_mul(0x5_deec_e66d).wrapping_add(0xb) % (1 << 48))
    });
    let fraction = ((state >> 17) % MOST) as f64 / MOST as f64;
    let (low, high) = match args.count() {
        0 => return Ok(fraction),
        1 => (1, args.int(1)?),
        2 => (args.int(1)?, args.int(2)?),
        _ => return Err(Error::runtime("wrong number of arguments")),
    };
    if low > high {
        return Err(args.bad(args.count(), "interval is empty"));
    }
    // The width wraps around in Redis too.
    let width = high.wrapping_sub(low).wrapping_add(1);
    Ok((fraction * f64::from(width)).floor() + f64::from(low))
}

/// `lua/fast_paths.c` makes the short strings.
fn repeat(args: &LuaArgs) -> Result<LuaString> {
    let text = args.bytes(1)?;
    let count = usize::try_from(args.int(2)?).unwrap_or(0);
    checkpoint(text.len().saturating_mul(count))?;
    heap::string(args.lua, &text.repeat(count))
}
