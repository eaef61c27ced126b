//! Makes a Lua value of a command's reply, by Redis's rules.

use mlua::{Lua, Table};
use skipkv_protocol::{Dialect, Token, read_token};

use super::fields::{Blame, ReplyFields, error_table, wrap};
use super::host::KillSwitch;
use super::run::{stop, with_run};
use super::tables::{self, Filled, TableItem, array_capacity};

/// The most Lua memory for a byte of a reply. Five bytes can be a status, which is a table.
pub(super) const MOST_PER_BYTE: usize = 32;

pub(super) struct ReplyToLua<'a> {
    lua: &'a Lua,
    fields: &'a ReplyFields,
    switch: &'a dyn KillSwitch,
    dialect: Dialect,
    rest: &'a [u8],
    elements: usize,
}

impl<'a> ReplyToLua<'a> {
    /// The server has written the reply in this dialect.
    #[inline]
    pub fn new(
        lua: &'a Lua,
        fields: &'a ReplyFields,
        (reply, switch): (&'a [u8], &'a dyn KillSwitch),
        dialect: Dialect,
    ) -> Self {
        ReplyToLua { lua, fields, switch, dialect, rest: reply, elements: 0 }
    }

    #[inline(always)]
    pub fn read(&mut self) -> Filled<TableItem<'a>> {
        let (token, size) = read_token(self.rest).ok().flatten().ok_or_else(unreadable)?;
        let kind = self.rest[0];
        self.rest = &self.rest[size..];
        Ok(match token {
            Token::Integer(number) => tables::number(number as f64),
            Token::Bulk(bytes) if kind == b'$' => tables::string(self.lua, bytes)?,
            Token::Null if self.dialect == Dialect::Resp3 => tables::NIL,
            Token::Null => tables::boolean(false),
            _ => tables::table(self.read_table(kind, token)?),
        })
    }

    #[inline]
    fn element(&mut self) -> Filled<TableItem<'a>> {
        const ELEMENTS_PER_TICK: usize = 32;
        self.elements += 1;
        if self.elements.is_multiple_of(ELEMENTS_PER_TICK) {
            with_run(|run| run.tick(|| self.switch.is_killed())).map_err(stop)?;
        }
        self.read()
    }

    /// Makes the table for a reply that starts with this byte and token. It ends up with the layout
    /// that it has in Redis, where it grows from empty, since `pairs` and `#` show the layout.
    fn read_table(&mut self, kind: u8, token: Token) -> Filled<Table> {
        let (lua, fields) = (self.lua, self.fields);
        Ok(match token {
            Token::Bulk(text) => {
                let parts = lua.create_table()?;
                parts.raw_set(&fields.string, tables::string(lua, text)?)?;
                parts.raw_set(&fields.format, "txt")?;
                wrap(lua, &fields.verbatim_string, parts)?
            }
            Token::Simple(status) => wrap(lua, &fields.ok, tables::string_key(lua, status)?)?,
            Token::Error(message) => error_table(lua, message, Blame::Command)?,
            Token::Array(len) if kind == b'~' => {
                let set = lua.create_table()?;
                for _ in 0..len {
                    set.raw_set(self.element()?, true)?;
                }
                wrap(lua, &fields.set, set)?
            }
            Token::Array(len) => {
                let may_hold_nil = self.dialect == Dialect::Resp3;
                let capacity = if may_hold_nil { 0 } else { array_capacity(len) };
                let element = |index| (index <= len).then(|| self.element()).transpose();
                tables::sequence(lua, capacity, element)?
            }
            Token::Map(pairs) => {
                let map = lua.create_table()?;
                for _ in 0..pairs {
                    map.raw_set(self.element()?, self.element()?)?;
                }
                wrap(lua, &fields.map, map)?
            }
            _ => return Err(unreadable().into()),
        })
    }
}

#[cold]
fn unreadable() -> mlua::Error {
    mlua::Error::runtime("a command's reply has no Lua value")
}
