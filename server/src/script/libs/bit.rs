//! `bit.tohex`. The arithmetic of LuaBitOp is in `lua/bit.c`.

use mlua::{LuaString, Result};

use super::args::LuaArgs;
use super::library::Library;
use crate::script::heap;

pub fn fill(library: &Library) -> Result<()> {
    library.function("tohex", to_hex)
}

/// The argument, rounded to the nearest integer, modulo 2^32.
fn bits(args: &LuaArgs, position: usize) -> Result<i32> {
    // Adding this leaves the integer in the low bits of the mantissa. Beyond 2^51 the result means
    // nothing, but is the same as in Redis.
    const SHIFTER: f64 = (3u64 << 51) as f64;
    Ok((args.number(position)? + SHIFTER).to_bits() as i32)
}

/// The second argument is how many digits to give. A negative one asks for upper case.
fn to_hex(args: &LuaArgs) -> Result<LuaString> {
    let value = bits(args, 1)?;
    let width = if args.count() < 2 { 8 } else { bits(args, 2)? };
    let digits = if width < 0 { format!("{value:08X}") } else { format!("{value:08x}") };
    heap::string(args.lua, &digits.as_bytes()[8 - width.unsigned_abs().min(8) as usize..])
}
