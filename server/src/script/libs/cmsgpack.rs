//! `cmsgpack`: Lua values to and from MessagePack.
//!
//! As in Redis, the `bin` and `ext` types are refused, and a value that has no encoding packs as nil.

use mlua::{Error, Lua, LuaString, MultiValue, Result, Table, Value};
use rmp::{Marker, encode};

use super::args::LuaArgs;
use super::budget::CallBudget;
use super::library::{Library, MAX_VALUES};
use crate::script::heap;
use crate::script::settings::MAX_DEPTH;
use crate::script::tables::{self, Filled, TableItem};

/// A table nested deeper than this packs as nil, which also ends a cycle.
const MAX_PACK_DEPTH: usize = 16;
/// The most Lua memory for a byte of MessagePack, which can be a table and its place in another.
const MOST_PER_BYTE: usize = 128;

pub fn fill(library: &Library) -> Result<()> {
    library.table.raw_set("_NAME", "cmsgpack")?;
    library.table.raw_set("_VERSION", "lua-cmsgpack 0.4.0")?;
    library.function("pack", pack)?;
    library.function("unpack", |args| unpack(args, 0, 0))?;
    library.function("unpack_one", |args| unpack(args, 1, args.int_or(2, 0)?))?;
    library.function("unpack_limit", |args| unpack(args, args.int(2)?, args.int_or(3, 0)?))
}

fn pack(args: &LuaArgs) -> Result<LuaString> {
    if args.count() == 0 {
        return Err(args.bad(0, "MessagePack pack needs input."));
    }
    let mut out = CallBudget::new();
    out.reserve(0)?;
    args.values.iter().try_for_each(|value| pack_value(value, 0, &mut out))?;
    heap::string(args.lua, &out.buffer)
}

fn pack_value(value: &Value, depth: usize, out: &mut CallBudget) -> Result<()> {
    out.step()?;
    let buffer = &mut out.buffer;
    match *value {
        Value::Boolean(flag) => written(encode::write_bool(buffer, flag)),
        Value::Integer(integer) => pack_number(integer as f64, buffer),
        Value::Number(number) => pack_number(number, buffer),
        Value::String(ref text) => {
            let bytes = text.as_bytes();
            let len = u32::try_from(bytes.len())
                .map_err(|_| Error::runtime("MessagePack cannot hold a string of 4 GiB."))?;
            written(encode::write_str_len(buffer, len))?;
            out.write(&bytes)
        }
        Value::Table(ref table) if depth < MAX_PACK_DEPTH => pack_table(table, depth + 1, out),
        _ => written(encode::write_nil(buffer)),
    }
}

/// Takes the shortest form that loses nothing.
fn pack_number(number: f64, buffer: &mut Vec<u8>) -> Result<()> {
    const LIMIT: f64 = (1u64 << 63) as f64;
    if number.fract() == 0.0 && (-LIMIT..LIMIT).contains(&number) {
        written(encode::write_sint(buffer, number as i64))
    } else if f64::from(number as f32) == number {
        written(encode::write_f32(buffer, number as f32))
    } else {
        written(encode::write_f64(buffer, number))
    }
}

/// A table is an array if its keys are exactly 1 to n.
fn pack_table(table: &Table, depth: usize, out: &mut CallBudget) -> Result<()> {
    let (mut count, mut last_index) = (0u32, 0);
    table.for_each(|key: Value, _: bool| {
        count += 1;
        last_index = last_index.max(key.as_i64().filter(|&index| index > 0).unwrap_or(i64::MAX));
        out.step()
    })?;
    if last_index == i64::from(count) {
        written(encode::write_array_len(&mut out.buffer, count))?;
        (1..=count).try_for_each(|index| pack_value(&table.raw_get(index)?, depth, out))
    } else {
        written(encode::write_map_len(&mut out.buffer, count))?;
        table.for_each(|key: Value, value: Value| {
            pack_value(&key, depth, out)?;
            pack_value(&value, depth, out)
        })
    }
}

fn written<T>(outcome: std::result::Result<T, impl std::fmt::Display>) -> Result<()> {
    outcome.map(drop).map_err(Error::runtime)
}

/// Returns up to `limit` values, after the offset of the next one, or -1 at the end. If `limit` and
/// `offset` are both 0, it returns all the values and no offset.
fn unpack(args: &LuaArgs, limit: i32, offset: i32) -> Result<MultiValue> {
    let input = args.bytes(1)?;
    let len = input.len();
    if offset < 0 || limit < 0 {
        // Redis gives the length where it says "limit".
        let text = format!("Invalid request to unpack with offset of {offset} and limit of {len}.");
        return Err(Error::runtime(text));
    }
    let rest = input.get(offset as usize..).ok_or_else(|| {
        Error::runtime(format!("Start offset {offset} greater than input length {len}."))
    })?;
    let wants_all = limit == 0 && offset == 0;
    let mut reader = Unpacker { lua: args.lua, rest, budget: CallBudget::new() };
    let mut values = MultiValue::new();
    while !reader.rest.is_empty() && (wants_all || values.len() < limit as usize) {
        if values.len() == MAX_VALUES {
            return Err(Error::runtime(
                "stack overflow (too many return values at once; \
                 use unpack_one or unpack_limit instead.)",
            ));
        }
        let most = reader.rest.len().saturating_mul(MOST_PER_BYTE);
        let read = || tables::into_value(args.lua, reader.value(0));
        values.push_back(heap::build(args.lua, most, read)?);
    }
    if !wants_all {
        let next = if reader.rest.is_empty() { -1.0 } else { (len - reader.rest.len()) as f64 };
        values.push_front(Value::Number(next));
    }
    Ok(values)
}

struct Unpacker<'a> {
    lua: &'a Lua,
    rest: &'a [u8],
    budget: CallBudget,
}

impl<'a> Unpacker<'a> {
    #[inline(always)]
    fn value(&mut self, depth: usize) -> Filled<TableItem<'a>> {
        self.budget.step()?;
        let marker = Marker::from_u8(self.unsigned(1)? as u8);
        Ok(match marker {
            Marker::Null => tables::NIL,
            Marker::True | Marker::False => tables::boolean(marker == Marker::True),
            Marker::FixStr(_) | Marker::Str8 | Marker::Str16 | Marker::Str32 => {
                let len = self.length(marker)?;
                tables::string(self.lua, self.rest.split_off(..len).ok_or_else(missing_bytes)?)?
            }
            Marker::FixArray(_) | Marker::Array16 | Marker::Array32 => {
                tables::table(self.array(marker, depth)?)
            }
            Marker::FixMap(_) | Marker::Map16 | Marker::Map32 => {
                tables::table(self.map(marker, depth)?)
            }
            _ => tables::number(self.number(marker)?),
        })
    }

    fn number(&mut self, marker: Marker) -> Result<f64> {
        Ok(match marker {
            Marker::FixPos(small) => small.into(),
            Marker::FixNeg(small) => small.into(),
            Marker::U8 => self.unsigned(1)? as f64,
            Marker::U16 => self.unsigned(2)? as f64,
            Marker::U32 => self.unsigned(4)? as f64,
            Marker::I8 => (self.unsigned(1)? as i8).into(),
            Marker::I16 => (self.unsigned(2)? as i16).into(),
            Marker::I32 => (self.unsigned(4)? as i32).into(),
            // Redis reads both as signed.
            Marker::U64 | Marker::I64 => self.unsigned(8)? as i64 as f64,
            Marker::F32 => f32::from_bits(self.unsigned(4)? as u32).into(),
            Marker::F64 => f64::from_bits(self.unsigned(8)?),
            _ => return Err(Error::runtime("Bad data format in input.")),
        })
    }

    /// It starts empty, as in Redis, so that `pairs` and `#` give the same. A length may also lie.
    fn array(&mut self, marker: Marker, depth: usize) -> Filled<Table> {
        let len = self.length(marker)?;
        check_depth(depth)?;
        tables::sequence(self.lua, 0, |index| {
            (index <= len).then(|| self.value(depth + 1)).transpose()
        })
    }

    fn map(&mut self, marker: Marker, depth: usize) -> Filled<Table> {
        let mut pairs = 0..self.length(marker)?;
        check_depth(depth)?;
        tables::record(self.lua, || pairs.next().map(|_| self.pair(depth + 1)).transpose())
    }

    #[inline]
    fn pair(&mut self, depth: usize) -> Filled<(TableItem<'a>, TableItem<'a>)> {
        let pair = (self.value(depth)?, self.value(depth)?);
        tables::check_key(&pair.0)?;
        Ok(pair)
    }

    /// The length of the string, array or map that `marker` opens.
    fn length(&mut self, marker: Marker) -> Result<usize> {
        Ok(match marker {
            Marker::FixStr(len) | Marker::FixArray(len) | Marker::FixMap(len) => len.into(),
            Marker::Str8 => self.unsigned(1)? as usize,
            Marker::Str16 | Marker::Array16 | Marker::Map16 => self.unsigned(2)? as usize,
            _ => self.unsigned(4)? as usize,
        })
    }

    /// A big-endian integer of `size` bytes.
    fn unsigned(&mut self, size: usize) -> Result<u64> {
        let bytes = self.rest.split_off(..size).ok_or_else(missing_bytes)?;
        Ok(bytes.iter().fold(0, |high, &low| high << 8 | u64::from(low)))
    }
}

fn check_depth(depth: usize) -> Result<()> {
    if depth == MAX_DEPTH {
        return Err(Error::runtime(format!("Input is nested more than {MAX_DEPTH} deep.")));
    }
    Ok(())
}

fn missing_bytes() -> Error {
    Error::runtime("Missing bytes in input.")
}
