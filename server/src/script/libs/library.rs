//! Adds functions that are written in Rust to a library's table.

use mlua::{Error, IntoLuaMulti, Lua, MultiValue, Result, Table};

use super::args::LuaArgs;
use crate::script::errors;

/// How many values one call may take or return, about as in Lua 5.1. mlua can hold 9,900 in all.
pub const MAX_VALUES: usize = 8000;

/// A library's table while it is being filled.
pub struct Library<'a> {
    pub lua: &'a Lua,
    pub table: Table,
}

impl Library<'_> {
    pub fn function<R: IntoLuaMulti>(
        &self,
        name: &str,
        body: impl Fn(&LuaArgs) -> Result<R> + 'static,
    ) -> Result<()> {
        let function = errors::function(self.lua, move |lua, values: MultiValue| {
            check_argument_count(values.len())?;
            body(&LuaArgs { lua, values })
        })?;
        self.table.raw_set(name, function)
    }
}

/// Fails if mlua would run out of room for its other values.
#[inline]
pub fn check_argument_count(count: usize) -> Result<()> {
    // `unpack` gives up to `MAX_VALUES`, and a few more can stand before them.
    if count > MAX_VALUES + 4 { Err(Error::runtime("too many arguments")) } else { Ok(()) }
}
