//! Writes a Lua value as a script's reply, by Redis's rules.

use mlua::{LuaString, Table, Value};
use skipkv_protocol::{Dialect, ReplyWriter};

use super::fields::{ReplyFields, get, get_string};
use super::host::Stop;
use super::number::{EXACT_DIGITS, as_number, format_number, truncate};
use super::run::ScriptRun;
use super::text::{excerpt, until_zero};

/// How deep a script's reply may nest. A table can hold itself.
pub const MOST_DEPTH: usize = 128;

/// It reads tables raw, so none of the script's code runs meanwhile.
pub(super) struct LuaToReply<'a> {
    reply: ReplyWriter<'a>,
    fields: &'a ReplyFields,
    run: &'a mut ScriptRun,
    /// The position that the reply may not pass.
    end: usize,
}

impl<'a> LuaToReply<'a> {
    pub fn new(
        reply: ReplyWriter<'a>,
        fields: &'a ReplyFields,
        run: &'a mut ScriptRun,
        room: usize,
    ) -> Self {
        LuaToReply { end: reply.position().saturating_add(room), reply, fields, run }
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
            other => match as_number(other) {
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

    /// As in Redis, a status keeps any bytes but line breaks, and ends at a zero byte.
    fn write_status(&mut self, status: &[u8]) {
        let on_one_line = |&byte: &u8| if matches!(byte, b'\r' | b'\n') { b' ' } else { byte };
        let out = self.reply.buffer();
        out.push(b'+');
        out.extend(until_zero(status).iter().map(on_one_line));
        out.extend_from_slice(b"\r\n");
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
            self.fitting(&status).map(|status| self.write_status(&status))?;
        } else if let Some(double) = as_number(&get(table, &fields.double)) {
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
