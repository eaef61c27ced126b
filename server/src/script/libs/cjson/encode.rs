//! Writes any Lua value as JSON, or says why it cannot. `lua/json.c` writes the plain ones.

use mlua::{Error, Result, Table, Value};

use crate::script::libs::args::type_name;
use crate::script::libs::budget::CallBudget;
use crate::script::number::{as_number, format_number};
use crate::script::settings::{JsonSettings, MAX_DEPTH, NonFinite};

const SHALLOW: usize = 8;

pub fn encode(value: &Value, settings: JsonSettings, out: CallBudget) -> Result<Vec<u8>> {
    let mut encoder = JsonEncoder { settings, out };
    encoder.out.reserve(0)?;
    encoder.value(value, 0)?;
    Ok(encoder.out.buffer)
}

struct JsonEncoder {
    settings: JsonSettings,
    out: CallBudget,
}

impl JsonEncoder {
    fn value(&mut self, value: &Value, depth: usize) -> Result<()> {
        self.out.step()?;
        match *value {
            Value::String(ref text) => self.string(&text.as_bytes()),
            Value::Integer(integer) => self.number(integer as f64),
            Value::Number(number) => self.number(number),
            Value::Boolean(flag) => self.out.write(if flag { b"true" } else { b"false" }),
            Value::Table(ref table) => self.table(table, depth + 1),
            _ if matches!(value, Value::Nil) || value.is_null() => self.out.write(b"null"),
            _ => Err(refusal(type_name(value), "type not supported")),
        }
    }

    fn number(&mut self, number: f64) -> Result<()> {
        match self.settings.non_finite {
            NonFinite::Refuse if !number.is_finite() => {
                Err(refusal("number", "must not be NaN or Inf"))
            }
            NonFinite::Null if !number.is_finite() => self.out.write(b"null"),
            _ if number.is_nan() => self.out.write(b"nan"),
            _ => {
                format_number(number, self.settings.precision, &mut self.out.buffer);
                Ok(())
            }
        }
    }

    /// Bytes above 127 pass as they are, whether or not they are UTF-8.
    fn string(&mut self, mut rest: &[u8]) -> Result<()> {
        const HEX: &[u8; 16] = b"0123456789abcdef";
        let needs_escape = |byte: &u8| matches!(byte, ..b' ' | b'"' | b'\\' | b'/' | 127);
        self.out.write(b"\"")?;
        while let Some(at) = rest.iter().position(needs_escape) {
            self.out.write(&rest[..at])?;
            let buffer = &mut self.out.buffer;
            match rest[at] {
                byte @ (b'"' | b'\\' | b'/') => buffer.extend([b'\\', byte]),
                8 => buffer.extend(b"\\b"),
                12 => buffer.extend(b"\\f"),
                b'\t' => buffer.extend(b"\\t"),
                b'\n' => buffer.extend(b"\\n"),
                b'\r' => buffer.extend(b"\\r"),
                byte => {
                    buffer.extend(b"\\u00");
                    buffer.extend([byte >> 4, byte & 15].map(|digit| HEX[usize::from(digit)]));
                }
            }
            rest = &rest[at + 1..];
        }
        self.out.write(rest)?;
        self.out.write(b"\"")
    }

    fn table(&mut self, table: &Table, depth: usize) -> Result<()> {
        if depth > self.settings.encode_depth.min(MAX_DEPTH) {
            return Err(Error::runtime(format!("Cannot serialise, excessive nesting ({depth})")));
        }
        match self.array_length(table)? {
            Some(len) => self.array(table, len, depth),
            None => self.object(table, depth),
        }
    }

    /// The greatest key, if there are keys and all are positive integers.
    fn array_length(&mut self, table: &Table) -> Result<Option<usize>> {
        let (mut items, mut len) = (0usize, 0);
        let mut is_object = false;
        let counted = table.for_each(|key: Value, _: bool| {
            self.out.step()?;
            let Some(index @ 1..) = key.as_i32() else {
                is_object = true;
                // Only an error ends the walk.
                return Err(Error::StackError);
            };
            (items, len) = (items + 1, len.max(index as usize));
            Ok(())
        });
        if is_object {
            return Ok(None);
        }
        counted?;
        let JsonSettings { sparse_convert, sparse_ratio, sparse_safe, .. } = self.settings;
        let too_sparse =
            sparse_ratio > 0 && len > items.saturating_mul(sparse_ratio) && len > sparse_safe;
        if too_sparse && !sparse_convert {
            return Err(refusal("table", "excessively sparse array"));
        }
        Ok((len > 0 && !too_sparse).then_some(len))
    }

    fn array(&mut self, table: &Table, len: usize, depth: usize) -> Result<()> {
        for index in 1..=len {
            self.out.write(if index == 1 { b"[" } else { b"," })?;
            self.value(&table.raw_get(index)?, depth)?;
        }
        self.out.write(b"]")
    }

    fn object(&mut self, table: &Table, depth: usize) -> Result<()> {
        self.out.write(b"{")?;
        let mut separator: &[u8] = b"";
        let mut field = |key: Value, value: Value| {
            self.out.write(std::mem::replace(&mut separator, b","))?;
            self.key(&key)?;
            self.value(&value, depth)
        };
        // `for_each` is faster, but each one under way counts toward Lua's 200 nested C calls.
        if depth < SHALLOW {
            table.for_each(field)?;
        } else {
            table.pairs().try_for_each(|pair| pair.and_then(|(key, value)| field(key, value)))?;
        }
        self.out.write(b"}")
    }

    fn key(&mut self, key: &Value) -> Result<()> {
        if let Value::String(text) = key {
            self.string(&text.as_bytes())?;
            return self.out.write(b":");
        }
        let number = as_number(key)
            .ok_or_else(|| refusal(type_name(key), "table key must be a number or string"))?;
        self.out.write(b"\"")?;
        self.number(number)?;
        self.out.write(b"\":")
    }
}

fn refusal(kind: &str, why: &str) -> Error {
    Error::runtime(format!("Cannot serialise {kind}: {why}"))
}
