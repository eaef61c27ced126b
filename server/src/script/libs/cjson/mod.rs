//! `cjson`: Lua values to and from JSON, as Lua CJSON 2.1.0 does it.
//!
//! A general JSON crate would not do: strings here are any bytes, numbers are those of C's `strtod`,
//! and scripts see the error texts.

mod decode;
mod encode;
mod setters;
mod token;

use mlua::{Result, Value};

use super::args::LuaArgs;
use super::budget::CallBudget;
use super::library::Library;
use crate::script::heap;

/// The most Lua memory for a byte of JSON. Two brackets can be a table and its place in another.
const MOST_PER_BYTE: usize = 56;

pub fn fill(library: &Library) -> Result<()> {
    library.table.raw_set("_NAME", "cjson")?;
    library.table.raw_set("_VERSION", "2.1.0")?;
    library.table.raw_set("null", Value::NULL)?;
    library.function("encode", |args| {
        expect_one(args)?;
        let json = encode::encode(&args.values[0], setters::current(), CallBudget::new())?;
        heap::string(args.lua, &json)
    })?;
    library.function("decode", |args| {
        expect_one(args)?;
        let json = args.bytes(1)?;
        let decode = || decode::decode(args.lua, &json, setters::current(), CallBudget::new());
        heap::build(args.lua, json.len().saturating_mul(MOST_PER_BYTE), decode)
    })?;
    setters::fill(library)
}

fn expect_one(args: &LuaArgs) -> Result<()> {
    if args.count() == 1 { Ok(()) } else { Err(args.bad(1, "expected 1 argument")) }
}
