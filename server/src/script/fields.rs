//! The keys that make a Lua table stand for a reply other than an array.

use mlua::{IntoLua, Lua, LuaString, Table, Value};

use super::text::excerpt;

/// A machine makes these strings once.
pub(super) struct ReplyFields {
    pub err: LuaString,
    pub ok: LuaString,
    pub double: LuaString,
    pub big_number: LuaString,
    pub verbatim_string: LuaString,
    pub format: LuaString,
    pub string: LuaString,
    pub map: LuaString,
    pub set: LuaString,
}

pub(super) fn get(table: &Table, field: &LuaString) -> Value {
    table.raw_get(field).unwrap_or_default()
}

pub(super) fn get_string(table: &Table, field: &LuaString) -> Option<LuaString> {
    if let Value::String(text) = get(table, field) { Some(text) } else { None }
}

/// A table with one field.
pub(super) fn wrap(lua: &Lua, field: &LuaString, value: impl IntoLua) -> mlua::Result<Table> {
    lua.create_table_from([(field, value)])
}

/// Where an error reply comes from.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Blame {
    Command,
    Script,
}

/// The table for an error reply. Redis marks a command's, and a script can see the mark.
pub(super) fn error_table(lua: &Lua, message: &[u8], blame: Blame) -> mlua::Result<Table> {
    let table = lua.create_table()?;
    table.raw_set("err", lua.create_string(message)?)?;
    if blame == Blame::Command {
        table.raw_set("ignore_error_stats_update", true)?;
    }
    Ok(table)
}

impl ReplyFields {
    pub fn new(lua: &Lua) -> mlua::Result<ReplyFields> {
        Ok(ReplyFields {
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
    fn error_text(&self, value: &Value) -> Option<LuaString> {
        get_string(value.as_table()?, &self.err)
    }

    #[inline]
    pub fn error_in(&self, value: &Value) -> Option<String> {
        let text = excerpt(&self.error_text(value)?.as_bytes());
        Some(text.trim_end_matches(['\r', '\n']).to_owned())
    }
}
