//! Builds a Lua value from the tokens of a JSON text.

use mlua::{Error, Lua, Result, Table, Value};

use super::settings::Settings;
use super::token::{Token, Tokens};
use crate::script::libs::MAX_DEPTH;
use crate::script::libs::budget::Budget;

pub fn decode(lua: &Lua, json: &[u8], settings: Settings, budget: Budget) -> Result<Value> {
    if matches!(json, [0, _, ..] | [_, 0, ..]) {
        return Err(Error::runtime("JSON parser does not support UTF-16 or UTF-32"));
    }
    let tokens = Tokens::new(lua, json, settings.lax_numbers, budget);
    let mut decoder = Decoder { lua, tokens, max_depth: settings.decode_depth.min(MAX_DEPTH) };
    let first = decoder.tokens.read()?;
    let value = decoder.value(first, 0)?;
    match decoder.tokens.read()? {
        Token::End => Ok(value),
        other => Err(decoder.unexpected("the end", &other)),
    }
}

struct Decoder<'a> {
    lua: &'a Lua,
    tokens: Tokens<'a>,
    max_depth: usize,
}

impl Decoder<'_> {
    fn value(&mut self, first: Token, depth: usize) -> Result<Value> {
        match first {
            Token::String(text) => Ok(Value::String(text)),
            Token::Number(number) => Ok(Value::Number(number)),
            Token::Boolean(flag) => Ok(Value::Boolean(flag)),
            Token::Null => Ok(Value::NULL),
            Token::ArrayStart => self.array(depth + 1).map(Value::Table),
            Token::ObjectStart => self.object(depth + 1).map(Value::Table),
            other => Err(self.unexpected("value", &other)),
        }
    }

    fn array(&mut self, depth: usize) -> Result<Table> {
        let table = self.table(depth)?;
        let mut token = self.tokens.read()?;
        if matches!(token, Token::ArrayEnd) {
            return Ok(table);
        }
        for index in 1.. {
            table.raw_seti(index, self.value(token, depth)?)?;
            token = match self.tokens.read()? {
                Token::Comma => self.tokens.read()?,
                Token::ArrayEnd => break,
                other => return Err(self.unexpected("comma or array end", &other)),
            };
        }
        Ok(table)
    }

    fn object(&mut self, depth: usize) -> Result<Table> {
        let table = self.table(depth)?;
        let mut token = self.tokens.read()?;
        if matches!(token, Token::ObjectEnd) {
            return Ok(table);
        }
        loop {
            let Token::String(key) = token else {
                return Err(self.unexpected("object key string", &token));
            };
            let first = match self.tokens.read()? {
                Token::Colon => self.tokens.read()?,
                other => return Err(self.unexpected("colon", &other)),
            };
            table.raw_set(key, self.value(first, depth)?)?;
            token = match self.tokens.read()? {
                Token::Comma => self.tokens.read()?,
                Token::ObjectEnd => return Ok(table),
                other => return Err(self.unexpected("comma or object end", &other)),
            };
        }
    }

    fn table(&self, depth: usize) -> Result<Table> {
        if depth > self.max_depth {
            let at = self.tokens.position();
            let text = format!("Found too many nested data structures ({depth}) at character {at}");
            return Err(Error::runtime(text));
        }
        self.lua.create_table()
    }

    /// `found` is the token that was read last.
    fn unexpected(&self, expected: &str, found: &Token) -> Error {
        let (found, at) = (found.name(), self.tokens.position());
        Error::runtime(format!("Expected {expected} but found {found} at character {at}"))
    }
}
