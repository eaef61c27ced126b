//! A command's reply as a Lua value, and a Lua value as a script's reply, by Redis's rules.

use mlua::{Lua, LuaString, Table, Value};
use skipkv_protocol::{Dialect, ReplyWriter, Token, read_token};

use super::libs::format_number;
use super::run::{Run, Stop};

/// How deep a script's reply may nest. A table can hold itself.
pub const MOST_DEPTH: usize = 128;
/// The significant digits of `tostring`, and those that keep a number exact.
pub(super) const SHOWN_DIGITS: usize = 14;
pub(super) const EXACT_DIGITS: usize = 17;

/// A number, if the value is one.
#[inline]
pub(super) fn number(value: &Value) -> Option<f64> {
    match *value {
        Value::Integer(number) => Some(number as f64),
        Value::Number(number) => Some(number),
        _ => None,
    }
}

/// A number as Lua 5.1 shows it, if the value is one.
pub(super) fn number_text(value: &Value) -> Option<Vec<u8>> {
    let mut text = Vec::new();
    format_number(number(value)?, SHOWN_DIGITS, &mut text);
    Some(text)
}

/// As much of a script's text as an error or a status can hold.
pub(super) fn excerpt(text: &[u8]) -> String {
    const LONGEST: usize = 64 << 10;
    String::from_utf8_lossy(&text[..text.len().min(LONGEST)]).into_owned()
}

/// The keys that make a table stand for a reply other than an array.
pub(super) struct Fields {
    pub err: LuaString,
    pub ok: LuaString,
    double: LuaString,
    big_number: LuaString,
    verbatim_string: LuaString,
    format: LuaString,
    string: LuaString,
    map: LuaString,
    set: LuaString,
}

fn get(table: &Table, field: &LuaString) -> Value {
    table.raw_get(field).unwrap_or_default()
}

fn get_string(table: &Table, field: &LuaString) -> Option<LuaString> {
    if let Value::String(text) = get(table, field) { Some(text) } else { None }
}

/// A table with one field.
pub(super) fn wrap(lua: &Lua, field: &LuaString, value: Value) -> mlua::Result<Value> {
    lua.create_table_from([(field, value)]).map(Value::Table)
}

impl Fields {
    pub fn new(lua: &Lua) -> mlua::Result<Fields> {
        Ok(Fields {
            err: lua.create_string("err")?,
            ok: lua.create_string("ok")?,
            double: lua.create_string("double")?,
            big_number: lua.create_string("big_number")?,
            verbatim_string: lua.create_string("verbatim_string")?,
            format: lua.create_string("format")?,
            string: lua.create_string("string")?,
            map: lua.create_string("map")?,
            set: lua.create_string("set")?,
        })
    }

    /// The text of a value that stands for an error reply.
    #[inline]
    pub fn error_text(&self, value: &Value) -> Option<LuaString> {
        get_string(value.as_table()?, &self.err)
    }

    #[inline]
    pub fn error_in(&self, value: &Value) -> Option<String> {
        let text = excerpt(&self.error_text(value)?.as_bytes());
        Some(text.trim_end_matches(['\r', '\n']).to_owned())
    }

    /// Takes one reply off the front of `reply`, which the server has written in this dialect.
    #[inline(always)]
    pub fn read(&self, lua: &Lua, reply: &mut &[u8], dialect: Dialect) -> mlua::Result<Value> {
        let (token, size) = read_token(reply).ok().flatten().ok_or_else(unreadable)?;
        let kind = std::mem::replace(reply, &reply[size..])[0];
        match token {
            Token::Integer(number) => Ok(Value::Number(number as f64)),
            Token::Bulk(bytes) if kind == b'$' => lua.create_string(bytes).map(Value::String),
            Token::Null if dialect == Dialect::Resp3 => Ok(Value::Nil),
            Token::Null => Ok(Value::Boolean(false)),
            _ => self.read_table(lua, (kind, token), reply, dialect),
        }
    }

    /// Makes the table for a reply that starts with this byte and token.
    fn read_table(
        &self,
        lua: &Lua,
        (kind, token): (u8, Token),
        reply: &mut &[u8],
        dialect: Dialect,
    ) -> mlua::Result<Value> {
        let string = |bytes: &[u8]| lua.create_string(bytes).map(Value::String);
        let mut next = || self.read(lua, reply, dialect);
        match token {
            Token::Bulk(text) => {
                let parts = [(&self.format, string(b"txt")?), (&self.string, string(text)?)];
                wrap(lua, &self.verbatim_string, Value::Table(lua.create_table_from(parts)?))
            }
            Token::Simple(status) => wrap(lua, &self.ok, string(status)?),
            Token::Error(message) => wrap(lua, &self.err, string(message)?),
            Token::Array(len) if kind == b'~' => {
                let set = lua.create_table_with_capacity(0, len)?;
                (0..len).try_for_each(|_| set.raw_set(next()?, true))?;
                wrap(lua, &self.set, Value::Table(set))
            }
            Token::Array(len) => {
                let array = lua.create_table_with_capacity(len, 0)?;
                (1..=len).try_for_each(|index| array.raw_seti(index, next()?))?;
                Ok(Value::Table(array))
            }
            Token::Map(pairs) => {
                let map = lua.create_table_with_capacity(0, pairs)?;
                (0..pairs).try_for_each(|_| map.raw_set(next()?, next()?))?;
                wrap(lua, &self.map, Value::Table(map))
            }
            _ => Err(unreadable()),
        }
    }
}

#[cold]
fn unreadable() -> mlua::Error {
    mlua::Error::runtime("a command's reply has no Lua value")
}

/// Writes a script's reply. It reads tables raw, so none of the script's code runs meanwhile.
pub(super) struct Writer<'a> {
    reply: ReplyWriter<'a>,
    fields: &'a Fields,
    run: &'a mut Run,
    /// The position that the reply may not pass.
    end: usize,
}

impl<'a> Writer<'a> {
    pub fn new(reply: ReplyWriter<'a>, fields: &'a Fields, run: &'a mut Run, room: usize) -> Self {
        Writer { end: reply.position().saturating_add(room), reply, fields, run }
    }

    pub fn write(&mut self, value: &Value, depth: usize) -> Result<(), Stop> {
        match value {
            Value::String(text) => self.fitting(text).map(|text| self.reply.bulk(&text))?,
            Value::Table(_) if depth == MOST_DEPTH => return Err(Stop::ReplyTooDeep),
            Value::Table(table) => self.write_table(table, depth + 1)?,
            &Value::Boolean(truth) if self.run.dialect == Dialect::Resp3 => {
                self.reply.boolean(truth)
            }
            Value::Boolean(true) => self.reply.integer(1),
            other => match number(other) {
                Some(number) => self.reply.integer(truncate(number)),
                None => self.reply.null(),
            },
        }
        if self.reply.position() > self.end { Err(Stop::ReplyTooLarge) } else { Ok(()) }
    }

    fn fitting(&self, text: &LuaString) -> Result<mlua::BorrowedBytes, Stop> {
        let bytes = text.as_bytes();
        if self.reply.position() + bytes.len() > self.end {
            Err(Stop::ReplyTooLarge)
        } else {
            Ok(bytes)
        }
    }

    fn write_table(&mut self, table: &Table, depth: usize) -> Result<(), Stop> {
        // A few tables that hold each other many times make a long reply.
        self.run.tick(|| false)?;
        let fields = self.fields;
        let verbatim = |parts: Table| {
            get_string(&parts, &fields.format).zip(get_string(&parts, &fields.string))
        };
        if let Some(message) = get_string(table, &fields.err) {
            self.reply.error(&excerpt(&message.as_bytes()));
        } else if let Some(status) = get_string(table, &fields.ok) {
            self.reply.status_text(&excerpt(&status.as_bytes()));
        } else if let Some(double) = number(&get(table, &fields.double)) {
            let mut text = Vec::new();
            format_number(double, EXACT_DIGITS, &mut text);
            self.reply.double(&text);
        } else if let Some(digits) = get_string(table, &fields.big_number) {
            self.fitting(&digits).map(|digits| self.reply.big_number(&digits))?;
        } else if let Some((format, text)) =
            get(table, &fields.verbatim_string).as_table().cloned().and_then(verbatim)
        {
            let (format, text) = (format.as_bytes(), self.fitting(&text)?);
            let format = std::array::from_fn(|at| format.get(at).copied().unwrap_or(b' '));
            self.reply.verbatim(format, &text);
        } else if let Value::Table(map) = get(table, &fields.map) {
            self.write_all(pairs(&map).map(<[Value; 2]>::from), depth, ReplyWriter::map)?;
        } else if let Value::Table(set) = get(table, &fields.set) {
            self.write_all(pairs(&set).map(|(member, _)| [member]), depth, ReplyWriter::set)?;
        } else {
            let elements = table.sequence_values().map_while(Result::ok);
            self.write_all(elements.map(|element| [element]), depth, ReplyWriter::array)?;
        }
        Ok(())
    }

    /// The entries are counted as they are written, since a weak table can lose some meanwhile.
    fn write_all<const N: usize>(
        &mut self,
        entries: impl Iterator<Item = [Value; N]>,
        depth: usize,
        header: fn(&mut ReplyWriter<'a>, usize),
    ) -> Result<(), Stop> {
        let (start, mut count) = (self.reply.position(), 0);
        for entry in entries {
            entry.iter().try_for_each(|value| self.write(value, depth))?;
            count += 1;
        }
        let end = self.reply.position();
        header(&mut self.reply, count);
        let header_len = self.reply.position() - end;
        self.reply.buffer()[start..].rotate_right(header_len);
        Ok(())
    }
}

fn pairs(table: &Table) -> impl Iterator<Item = (Value, Value)> {
    table.pairs().map_while(Result::ok)
}

/// As Redis does on x86-64, where a number that does not fit becomes the lowest integer.
fn truncate(number: f64) -> i64 {
    if number.abs() < -(i64::MIN as f64) { number as i64 } else { i64::MIN }
}
