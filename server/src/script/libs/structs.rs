//! `struct`: Lua values to and from binary records, laid out by a format string.
//!
//! | Option | Meaning |
//! | --- | --- |
//! | `>`, `<` | big or little endian from here on |
//! | `!n` | align fields to at most `n` bytes from here on |
//! | `b`, `h`, `l`, `in` | a signed integer of 1, 2, 8 or `n` bytes; unsigned in upper case |
//! | `T` | an unsigned integer of 8 bytes |
//! | `f`, `d` | a float, a double |
//! | `s` | a string and a zero byte |
//! | `cn` | `n` bytes. `c0` packs a whole string, and unpacks as many as the value before it says |
//! | `x` | a zero byte |

use mlua::{Error, LuaString, MultiValue, Result, Value};

use super::args::LuaArgs;
use super::budget::CallBudget;
use super::library::{Library, MAX_VALUES};
use crate::script::heap;
use crate::script::number::truncate;

const MAX_INTEGER_SIZE: usize = 32;

pub fn fill(library: &Library) -> Result<()> {
    library.function("pack", pack)?;
    library.function("unpack", unpack)?;
    library.function("size", size)
}

#[derive(Clone, Copy, PartialEq)]
enum FieldType {
    Signed,
    Unsigned,
    Float,
    Double,
    Terminated,
    Bytes,
    Padding,
    /// A space, or an option that sets the byte order or the alignment.
    Nothing,
    Unknown(u8),
}

struct StructField {
    kind: FieldType,
    /// 0 if it depends on the value.
    size: usize,
}

/// What is left of a format, and the options that it has set so far.
struct StructFormat<'a> {
    rest: &'a [u8],
    big_endian: bool,
    alignment: usize,
}

impl StructFormat<'_> {
    fn new(text: &[u8]) -> StructFormat<'_> {
        StructFormat { rest: text, big_endian: cfg!(target_endian = "big"), alignment: 1 }
    }

    fn next_field(&mut self) -> Result<Option<StructField>> {
        let Some(&option @ 1..) = self.rest.split_off_first() else { return Ok(None) };
        let integer =
            if option.is_ascii_lowercase() { FieldType::Signed } else { FieldType::Unsigned };
        let (kind, size) = match option {
            b'b' | b'B' => (integer, 1),
            b'h' | b'H' => (integer, 2),
            b'l' | b'L' | b'T' => (integer, 8),
            b'i' | b'I' => match self.count(4)? {
                size @ ..=MAX_INTEGER_SIZE => (integer, size),
                size => {
                    return Err(Error::runtime(format!(
                        "integral size {size} is larger than limit of {MAX_INTEGER_SIZE}"
                    )));
                }
            },
            b'f' => (FieldType::Float, 4),
            b'd' => (FieldType::Double, 8),
            b's' => (FieldType::Terminated, 0),
            b'c' => (FieldType::Bytes, self.count(1)?),
            b'x' => (FieldType::Padding, 1),
            b'>' | b'<' => {
                self.big_endian = option == b'>';
                (FieldType::Nothing, 0)
            }
            b'!' => {
                self.alignment = self.count(8)?;
                if !self.alignment.is_power_of_two() {
                    let text = format!("alignment {} is not a power of 2", self.alignment);
                    return Err(Error::runtime(text));
                }
                (FieldType::Nothing, 0)
            }
            b' ' => (FieldType::Nothing, 0),
            _ => (FieldType::Unknown(option), 0),
        };
        Ok(Some(StructField { kind, size }))
    }

    /// The number after an option.
    fn count(&mut self, default: usize) -> Result<usize> {
        let len = self.rest.iter().take_while(|byte| byte.is_ascii_digit()).count();
        let (digits, rest) = self.rest.split_at(len);
        self.rest = rest;
        if digits.is_empty() {
            return Ok(default);
        }
        let count = str::from_utf8(digits).ok().and_then(|digits| digits.parse::<i32>().ok());
        count.map(|count| count as usize).ok_or_else(|| Error::runtime("integral size overflow"))
    }

    /// How many bytes to skip so that `field` is aligned.
    fn gap(&self, field: &StructField, offset: usize) -> usize {
        if field.size == 0 || field.kind == FieldType::Bytes {
            return 0;
        }
        let unit = field.size.min(self.alignment);
        (unit - (offset & (unit - 1))) & (unit - 1)
    }

    /// Bytes past the eighth are zero.
    fn write(&self, bits: u64, size: usize, out: &mut Vec<u8>) {
        let start = out.len();
        out.extend_from_slice(&bits.to_le_bytes());
        out.resize(start + size, 0);
        if self.big_endian {
            out[start..].reverse();
        }
    }

    /// Bytes past the eighth are dropped.
    fn read(&self, bytes: &[u8]) -> u64 {
        let append = |high: u64, &low: &u8| high << 8 | u64::from(low);
        if self.big_endian { bytes.iter().fold(0, append) } else { bytes.iter().rfold(0, append) }
    }
}

fn pack(args: &LuaArgs) -> Result<LuaString> {
    let text = args.bytes(1)?;
    let (mut format, mut out) = (StructFormat::new(&text), CallBudget::new());
    let mut position = 1;
    while let Some(field) = format.next_field()? {
        out.step()?;
        let aligned = out.buffer.len() + format.gap(&field, out.buffer.len());
        out.buffer.resize(aligned, 0);
        let mut next = |expected: &str| {
            position += 1;
            let missing = || args.bad(position, format_args!("{expected} expected, got nil"));
            args.given(position).map(|_| position).ok_or_else(missing)
        };
        let bits = match field.kind {
            FieldType::Signed | FieldType::Unsigned => integer_bits(args.number(next("number")?)?),
            FieldType::Float => (args.number(next("number")?)? as f32).to_bits().into(),
            FieldType::Double => args.number(next("number")?)?.to_bits(),
            FieldType::Padding | FieldType::Nothing => 0,
            FieldType::Terminated | FieldType::Bytes => {
                let bytes = args.bytes(next("string")?)?;
                let len = if field.size == 0 { bytes.len() } else { field.size };
                // Redis names the argument after the short one.
                let too_short = || args.bad(position + 1, "string too short");
                out.write(bytes.get(..len).ok_or_else(too_short)?)?;
                out.buffer.extend((field.kind == FieldType::Terminated).then_some(0));
                continue;
            }
            FieldType::Unknown(option) => return Err(unknown_option(args, option)),
        };
        format.write(bits, field.size, &mut out.buffer);
    }
    heap::string(args.lua, &out.buffer)
}

/// As Redis does on x86-64, where a number that does not fit wraps around or becomes 0.
fn integer_bits(number: f64) -> u64 {
    const HALF: f64 = (1u64 << 63) as f64;
    if number >= HALF { truncate(number - HALF) as u64 ^ 1 << 63 } else { truncate(number) as u64 }
}

/// Returns the values, and then the position of the first byte that was not read.
fn unpack(args: &LuaArgs) -> Result<MultiValue> {
    let (text, data) = (args.bytes(1)?, args.bytes(2)?);
    let too_short = || args.bad(2, "data string too short");
    let mut offset = match args.integer_or(3, 1)? {
        ..0 => return Err(too_short()),
        0 => return Err(args.bad(3, "offset must be 1 or greater")),
        position => position as usize - 1,
    };
    let (mut format, mut budget) = (StructFormat::new(&text), CallBudget::new());
    let mut values = MultiValue::new();
    while let Some(field) = format.next_field()? {
        budget.step()?;
        offset += format.gap(&field, offset);
        let rest = data.get(offset..).ok_or_else(too_short)?;
        let mut bytes = rest.get(..field.size).ok_or_else(too_short)?;
        if values.len() == MAX_VALUES {
            return Err(Error::runtime("stack overflow (too many results)"));
        }
        let number = |number: f64| Some(Value::Number(number));
        let value = match field.kind {
            FieldType::Signed => {
                let unused = 64 - 8 * field.size.clamp(1, 8);
                number(((format.read(bytes) << unused) as i64 >> unused) as f64)
            }
            FieldType::Unsigned => number(format.read(bytes) as f64),
            FieldType::Float => number(f32::from_bits(format.read(bytes) as u32).into()),
            FieldType::Double => number(f64::from_bits(format.read(bytes))),
            FieldType::Terminated => {
                let len = memchr::memchr(0, rest);
                let len = len.ok_or_else(|| Error::runtime("unfinished string in data"))?;
                bytes = &rest[..=len];
                Some(Value::String(heap::string(args.lua, &rest[..len])?))
            }
            FieldType::Bytes => {
                if field.size == 0 {
                    let len = args.lua.coerce_number(values.pop_back().unwrap_or(Value::Nil))?;
                    let len =
                        len.ok_or_else(|| Error::runtime("format 'c0' needs a previous size"));
                    bytes = rest.get(..integer_bits(len?) as usize).ok_or_else(too_short)?;
                }
                Some(Value::String(heap::string(args.lua, bytes)?))
            }
            FieldType::Padding | FieldType::Nothing => None,
            FieldType::Unknown(option) => return Err(unknown_option(args, option)),
        };
        values.extend(value);
        offset += bytes.len();
    }
    values.push_back(Value::Number(offset as f64 + 1.0));
    Ok(values)
}

fn size(args: &LuaArgs) -> Result<f64> {
    let text = args.bytes(1)?;
    let (mut format, mut budget) = (StructFormat::new(&text), CallBudget::new());
    let mut total = 0;
    while let Some(field) = format.next_field()? {
        budget.step()?;
        match (field.kind, field.size) {
            (FieldType::Terminated, _) => return Err(args.bad(1, "option 's' has no fixed size")),
            (FieldType::Bytes, 0) => return Err(args.bad(1, "option 'c0' has no fixed size")),
            // Redis lets an unknown letter or digit pass here.
            (FieldType::Unknown(option), _) if !option.is_ascii_alphanumeric() => {
                return Err(unknown_option(args, option));
            }
            _ => total += format.gap(&field, total) + field.size,
        }
    }
    Ok(total as f64)
}

fn unknown_option(args: &LuaArgs, option: u8) -> Error {
    args.bad(1, format_args!("invalid format option '{}'", option.escape_ascii()))
}
