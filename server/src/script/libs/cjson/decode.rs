//! Builds a Lua value from the tokens of a JSON text.

use mlua::{Error, Lua, Result, Table, Value};

use super::token::{JsonLexer, JsonText, JsonToken};
use crate::script::libs::budget::CallBudget;
use crate::script::settings::{JsonSettings, MAX_DEPTH};
use crate::script::tables::{self, Filled, TableItem, TableString, array_capacity};

pub fn decode(lua: &Lua, json: &[u8], settings: JsonSettings, budget: CallBudget) -> Result<Value> {
    if matches!(json, [0, _, ..] | [_, 0, ..]) {
        return Err(Error::runtime("JSON parser does not support UTF-16 or UTF-32"));
    }
    let tokens = JsonLexer::new(lua, json, settings.lax_numbers, budget);
    let mut decoder = JsonDecoder { lua, tokens, max_depth: settings.decode_depth.min(MAX_DEPTH) };
    tables::into_value(lua, decoder.document())
}

struct JsonDecoder<'a> {
    lua: &'a Lua,
    tokens: JsonLexer<'a>,
    max_depth: usize,
}

impl<'a> JsonDecoder<'a> {
    #[inline]
    fn document(&mut self) -> Filled<TableItem<'a>> {
        let value = self.value(0)?;
        match self.tokens.read()? {
            JsonToken::End => Ok(value),
            other => Err(self.unexpected("the end", other)),
        }
    }

    #[inline(always)]
    fn value(&mut self, depth: usize) -> Filled<TableItem<'a>> {
        Ok(match self.tokens.read()? {
            JsonToken::String(text) => tables::from_string(self.string(text)?),
            JsonToken::Number(number) => tables::number(number),
            JsonToken::True => tables::boolean(true),
            JsonToken::False => tables::boolean(false),
            JsonToken::Null => tables::NULL,
            JsonToken::ArrayStart => tables::table(self.array(depth + 1)?),
            JsonToken::ObjectStart => tables::table(self.object(depth + 1)?),
            other => return Err(self.unexpected("value", other)),
        })
    }

    #[inline(always)]
    fn string(&self, text: JsonText<'a>) -> Filled<TableString<'a>> {
        match text {
            JsonText::Plain(bytes) => tables::string_key(self.lua, bytes),
            JsonText::Unescaped => {
                Ok(TableString::Right(self.lua.create_string(self.tokens.unescaped())?))
            }
        }
    }

    /// No element is nil, so the array ends up with the size that it has after growing from empty.
    #[inline(never)]
    fn array(&mut self, depth: usize) -> Filled<Table> {
        self.check_depth(depth)?;
        tables::sequence(self.lua, array_capacity(self.tokens.least_elements()), |index| {
            if self.tokens.skip(b']') {
                return Ok(None);
            }
            if index > 1 {
                self.expect(b',', "comma or array end")?;
            }
            self.value(depth).map(Some)
        })
    }

    #[inline(never)]
    fn object(&mut self, depth: usize) -> Filled<Table> {
        self.check_depth(depth)?;
        let mut is_first = true;
        tables::record(self.lua, || {
            if self.tokens.skip(b'}') {
                return Ok(None);
            }
            if !std::mem::take(&mut is_first) {
                self.expect(b',', "comma or object end")?;
            }
            let key = match self.tokens.read()? {
                JsonToken::String(key) => self.string(key)?,
                other => return Err(self.unexpected("object key string", other)),
            };
            self.expect(b':', "colon")?;
            Ok(Some((key, self.value(depth)?)))
        })
    }

    #[inline(always)]
    fn expect(&mut self, punctuation: u8, expected: &str) -> Filled<()> {
        if self.tokens.skip(punctuation) { Ok(()) } else { self.refuse_next(expected) }
    }

    #[cold]
    fn refuse_next(&mut self, expected: &str) -> Filled<()> {
        let found = self.tokens.read()?;
        Err(self.unexpected(expected, found))
    }

    fn check_depth(&self, depth: usize) -> Result<()> {
        if depth > self.max_depth {
            let at = self.tokens.position();
            let text = format!("Found too many nested data structures ({depth}) at character {at}");
            return Err(Error::runtime(text));
        }
        Ok(())
    }

    /// `found` is the token that was read last.
    #[cold]
    fn unexpected(&self, expected: &str, found: JsonToken) -> Box<Error> {
        let (found, at) = (found.name(), self.tokens.position());
        Error::runtime(format!("Expected {expected} but found {found} at character {at}")).into()
    }
}
