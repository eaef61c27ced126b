//! The arguments of a library function, with the conversions and error texts of Lua 5.1.

use std::fmt::Display;

use mlua::{Error, Lua, LuaString, MultiValue, Result, Value};

use super::budget::{Budget, Checkpoint};
use super::format_number;

/// One call. Positions count from 1, as in Lua.
pub struct Args<'a> {
    pub lua: &'a Lua,
    pub checkpoint: Checkpoint,
    /// The function's name, for errors.
    pub name: &'static str,
    pub values: MultiValue,
}

impl Args<'_> {
    pub fn budget(&self) -> Budget {
        Budget::new(self.checkpoint)
    }

    pub fn count(&self) -> usize {
        self.values.len()
    }

    /// The argument, unless it is missing or nil.
    pub fn given(&self, position: usize) -> Option<&Value> {
        self.values.get(position - 1).filter(|value| !value.is_nil())
    }

    /// A number, or a string that spells one.
    pub fn number(&self, position: usize) -> Result<f64> {
        let number = match self.given(position) {
            Some(text @ Value::String(_)) => self.lua.coerce_number(text.clone())?,
            other => other.and_then(as_number),
        };
        number.ok_or_else(|| self.wrong_type(position, "number"))
    }

    /// A number without its fraction.
    pub fn integer(&self, position: usize) -> Result<i64> {
        Ok(self.number(position)? as i64)
    }

    pub fn integer_or(&self, position: usize, default: i64) -> Result<i64> {
        self.given(position).map_or(Ok(default), |_| self.integer(position))
    }

    /// A string, or a number as `tostring` spells it.
    pub fn string(&self, position: usize) -> Result<LuaString> {
        let value = self.given(position);
        if let Some(Value::String(text)) = value {
            return Ok(text.clone());
        }
        let number = value.and_then(as_number);
        let number = number.ok_or_else(|| self.wrong_type(position, "string"))?;
        let mut text = Vec::new();
        format_number(number, 14, &mut text);
        self.lua.create_string(text)
    }

    pub fn bad(&self, position: usize, why: impl Display) -> Error {
        Error::runtime(format!("bad argument #{position} to '{}' ({why})", self.name))
    }

    pub fn wrong_type(&self, position: usize, expected: &str) -> Error {
        let found = self.values.get(position - 1).map_or("no value", type_name);
        self.bad(position, format_args!("{expected} expected, got {found}"))
    }
}

/// Lua 5.1 has one type of number, which mlua shows as two.
pub fn as_number(value: &Value) -> Option<f64> {
    match *value {
        Value::Integer(integer) => Some(integer as f64),
        Value::Number(number) => Some(number),
        _ => None,
    }
}

/// What Lua's `type` returns.
pub fn type_name(value: &Value) -> &'static str {
    match value {
        Value::Integer(_) => "number",
        Value::LightUserData(_) | Value::Error(_) => "userdata",
        other => other.type_name(),
    }
}
