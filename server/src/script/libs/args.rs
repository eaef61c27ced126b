//! The arguments of a library function, with the conversions and error texts of Lua 5.1.

use std::fmt::Display;

use mlua::{BorrowedBytes, Error, Lua, MultiValue, Result, Value};

use crate::script::number::{as_number, number_text, truncate};
use crate::script::{heap, run};

/// One call. Positions count from 1, as in Lua.
pub struct LuaArgs<'a> {
    pub lua: &'a Lua,
    pub values: MultiValue,
}

impl LuaArgs<'_> {
    pub fn count(&self) -> usize {
        self.values.len()
    }

    /// The argument, unless it is missing or nil.
    #[inline]
    pub fn given(&self, position: usize) -> Option<&Value> {
        self.values.get(position - 1).filter(|value| !matches!(value, Value::Nil))
    }

    /// A number, or a string that spells one.
    pub fn number(&self, position: usize) -> Result<f64> {
        let number = match self.given(position) {
            Some(text @ Value::String(_)) => {
                // Parsing takes as long as the text is, and a call can have thousands of arguments.
                run::tick()?;
                self.lua.coerce_number(text.clone())?
            }
            other => other.and_then(as_number),
        };
        number.ok_or_else(|| self.wrong_type(position, "number"))
    }

    /// A number without its fraction.
    pub fn integer(&self, position: usize) -> Result<i64> {
        self.number(position).map(truncate)
    }

    pub fn integer_or(&self, position: usize, default: i64) -> Result<i64> {
        self.given(position).map_or(Ok(default), |_| self.integer(position))
    }

    /// The low 32 bits of an integer, which is what C's `int` keeps.
    pub fn int(&self, position: usize) -> Result<i32> {
        Ok(self.integer(position)? as i32)
    }

    pub fn int_or(&self, position: usize, default: i32) -> Result<i32> {
        self.given(position).map_or(Ok(default), |_| self.int(position))
    }

    /// A string, or a number as `tostring` spells it.
    #[inline]
    pub fn bytes(&self, position: usize) -> Result<BorrowedBytes> {
        let value = self.given(position);
        if let Some(Value::String(text)) = value {
            return Ok(text.as_bytes());
        }
        let text =
            value.and_then(number_text).ok_or_else(|| self.wrong_type(position, "string"))?;
        Ok(heap::string(self.lua, &text)?.as_bytes())
    }

    /// As in Lua, the function goes by the name that its caller has used.
    #[cold]
    pub fn bad(&self, position: usize, why: impl Display) -> Error {
        let called = self.lua.inspect_stack(0, |frame| {
            let names = frame.names();
            Some((names.name?.into_owned(), names.name_what == Some("method")))
        });
        let (name, is_method) = called.flatten().unwrap_or(("?".to_owned(), false));
        Error::runtime(match position as isize - isize::from(is_method) {
            0 if is_method => format!("calling '{name}' on bad self ({why})"),
            position => format!("bad argument #{position} to '{name}' ({why})"),
        })
    }

    pub fn wrong_type(&self, position: usize, expected: &str) -> Error {
        let found = self.values.get(position - 1).map_or("no value", type_name);
        self.bad(position, format_args!("{expected} expected, got {found}"))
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
