//! Splits a JSON text into tokens. As in Redis, a zero byte ends the text.

use mlua::{Lua, Value};

use crate::script::libs::budget::CallBudget;
use crate::script::tables::Filled;

#[derive(Clone, Copy)]
pub enum JsonText<'a> {
    /// It has no escapes, so it is a part of the JSON text.
    Plain(&'a [u8]),
    /// It is in [`JsonLexer::unescaped`] until the next string is read.
    Unescaped,
}

#[derive(Clone, Copy)]
pub enum JsonToken<'a> {
    ObjectStart,
    ObjectEnd,
    ArrayStart,
    ArrayEnd,
    Colon,
    Comma,
    String(JsonText<'a>),
    Number(f64),
    True,
    False,
    Null,
    End,
    /// What is wrong with the text.
    Invalid(&'static str),
}

impl JsonToken<'_> {
    /// As error texts give it.
    pub fn name(&self) -> &'static str {
        match self {
            JsonToken::ObjectStart => "T_OBJ_BEGIN",
            JsonToken::ObjectEnd => "T_OBJ_END",
            JsonToken::ArrayStart => "T_ARR_BEGIN",
            JsonToken::ArrayEnd => "T_ARR_END",
            JsonToken::Colon => "T_COLON",
            JsonToken::Comma => "T_COMMA",
            JsonToken::String(_) => "T_STRING",
            JsonToken::Number(_) => "T_NUMBER",
            JsonToken::True | JsonToken::False => "T_BOOLEAN",
            JsonToken::Null => "T_NULL",
            JsonToken::End => "T_END",
            JsonToken::Invalid(why) => why,
        }
    }
}

pub struct JsonLexer<'a> {
    lua: &'a Lua,
    len: usize,
    rest: &'a [u8],
    /// The text from the last token on, or from the fault in it.
    last: &'a [u8],
    lax_numbers: bool,
    budget: CallBudget,
}

impl<'a> JsonLexer<'a> {
    pub fn new(
        lua: &'a Lua,
        json: &'a [u8],
        lax_numbers: bool,
        budget: CallBudget,
    ) -> JsonLexer<'a> {
        JsonLexer { lua, len: json.len(), rest: json, last: json, lax_numbers, budget }
    }

    /// Where the last token starts, or where its fault is, counted from 1.
    pub fn position(&self) -> usize {
        self.len - self.last.len() + 1
    }

    pub fn unescaped(&self) -> &[u8] {
        &self.budget.buffer
    }

    /// The array that has just begun has at least this many elements, if it is valid. Only the
    /// next few bytes are looked at.
    pub fn least_elements(&self) -> usize {
        const LOOKAHEAD: usize = 128;
        let (mut commas, mut is_in_string) = (0, false);
        for &byte in self.rest.iter().take(LOOKAHEAD) {
            match byte {
                b'\\' => break,
                b'"' => is_in_string = !is_in_string,
                _ if is_in_string => {}
                b',' => commas += 1,
                b'[' | b'{' => return commas + 1,
                b']' => break,
                _ => {}
            }
        }
        if commas > 0 { commas + 1 } else { 0 }
    }

    #[inline(always)]
    fn skip_space(&mut self) {
        while let [b' ' | b'\t' | b'\n' | b'\r', rest @ ..] = self.rest {
            self.rest = rest;
        }
    }

    /// Passes over the next token if it is this one, and says whether it is.
    #[inline(always)]
    pub fn skip(&mut self, punctuation: u8) -> bool {
        self.skip_space();
        self.rest.strip_prefix(&[punctuation]).inspect(|rest| self.rest = rest).is_some()
    }

    #[inline(always)]
    pub fn read(&mut self) -> Filled<JsonToken<'a>> {
        self.budget.step()?;
        self.skip_space();
        self.last = self.rest;
        let (token, len) = match self.rest {
            [] | [0, ..] => (JsonToken::End, 0),
            [b'{', ..] => (JsonToken::ObjectStart, 1),
            [b'}', ..] => (JsonToken::ObjectEnd, 1),
            [b'[', ..] => (JsonToken::ArrayStart, 1),
            [b']', ..] => (JsonToken::ArrayEnd, 1),
            [b':', ..] => (JsonToken::Colon, 1),
            [b',', ..] => (JsonToken::Comma, 1),
            [b'"', text @ ..] => match short_plain_len(text) {
                Some(len) => (JsonToken::String(JsonText::Plain(&text[..len])), len + 2),
                None => return self.string(text),
            },
            [b'-' | b'0'..=b'9', ..] => match small_natural(self.rest) {
                Some((number, len)) => (JsonToken::Number(number), len),
                None => return self.number(),
            },
            text if text.starts_with(b"true") => (JsonToken::True, 4),
            text if text.starts_with(b"false") => (JsonToken::False, 5),
            text if text.starts_with(b"null") => (JsonToken::Null, 4),
            text if self.lax_numbers && is_forbidden_number(text) => return self.number(),
            _ => (JsonToken::Invalid("invalid token"), 0),
        };
        self.rest = &self.rest[len..];
        Ok(token)
    }

    /// `text` starts after the opening quote.
    fn string(&mut self, mut text: &'a [u8]) -> Filled<JsonToken<'a>> {
        self.budget.buffer.clear();
        let fault = loop {
            let plain;
            (plain, text) =
                text.split_at(memchr::memchr3(b'"', b'\\', 0, text).unwrap_or(text.len()));
            match text {
                [b'"', rest @ ..] => {
                    self.rest = rest;
                    if self.budget.buffer.is_empty() {
                        return Ok(JsonToken::String(JsonText::Plain(plain)));
                    }
                    self.budget.write(plain)?;
                    return Ok(JsonToken::String(JsonText::Unescaped));
                }
                [b'\\', escape @ ..] => match unescape(escape) {
                    Some((character, rest)) => {
                        self.budget.write(plain)?;
                        self.budget.write(character.encode_utf8(&mut [0; 4]).as_bytes())?;
                        text = rest;
                    }
                    None if escape.starts_with(b"u") => break "invalid unicode escape code",
                    None => break "invalid escape code",
                },
                _ => break "unexpected end of string",
            }
        };
        self.last = text;
        Ok(JsonToken::Invalid(fault))
    }

    /// Takes the longest prefix that is a number to C's `strtod`.
    fn number(&mut self) -> Filled<JsonToken<'a>> {
        const INVALID: JsonToken = JsonToken::Invalid("invalid number");
        if !self.lax_numbers && is_forbidden_number(self.rest) {
            return Ok(INVALID);
        }
        let text = &self.rest[sign_len(self.rest)..];
        let hex_len = match text {
            [b'0', b'x' | b'X', hex @ ..] => float_len(hex, u8::is_ascii_hexdigit, b'p'),
            _ => 0,
        };
        let (magnitude, len) = if hex_len > 0 {
            // Rust's parser takes no hexadecimal, and Lua's does.
            let hex = Value::String(self.lua.create_string(&text[..2 + hex_len])?);
            (self.lua.coerce_number(hex)?, 2 + hex_len)
        } else if starts_with_word(text, "inf") {
            (Some(f64::INFINITY), if starts_with_word(text, "infinity") { 8 } else { 3 })
        } else if starts_with_word(text, "nan") {
            (Some(f64::NAN), 3 + nan_payload_len(&text[3..]))
        } else {
            let len = float_len(text, u8::is_ascii_digit, b'e');
            (str::from_utf8(&text[..len]).ok().and_then(|digits| digits.parse().ok()), len)
        };
        let Some(magnitude) = magnitude else { return Ok(INVALID) };
        let is_negative = self.rest.starts_with(b"-");
        self.rest = &text[len..];
        Ok(JsonToken::Number(if is_negative { -magnitude } else { magnitude }))
    }
}

/// The length of the string that `text` continues, if it is short and has no escapes.
#[inline(always)]
fn short_plain_len(text: &[u8]) -> Option<usize> {
    const SHORT: usize = 24;
    let len = text.iter().take(SHORT).position(|byte| matches!(byte, b'"' | b'\\' | 0))?;
    (text[len] == b'"').then_some(len)
}

/// The number that starts the text and its length, if it is of the commonest kind.
#[inline(always)]
fn small_natural(text: &[u8]) -> Option<(f64, usize)> {
    let mut number = 0;
    for (at, &byte) in text.iter().enumerate().take(f64::DIGITS as usize + 1) {
        match byte {
            // A zero before other digits is for `decode_invalid_numbers` to allow.
            b'0'..=b'9' if at == 0 || number > 0 => number = number * 10 + i64::from(byte - b'0'),
            b',' | b']' | b'}' if at > 0 => return Some((number as f64, at)),
            _ => break,
        }
    }
    None
}

/// The character that the text after a backslash stands for, and the text after that.
fn unescape(text: &[u8]) -> Option<(char, &[u8])> {
    let (&letter, rest) = text.split_first()?;
    let character = match letter {
        b'"' | b'\\' | b'/' => char::from(letter),
        b'b' => '\x08',
        b'f' => '\x0c',
        b'n' => '\n',
        b'r' => '\r',
        b't' => '\t',
        b'u' => {
            let (first, rest) = utf16_unit(rest)?;
            if let Some(character) = char::from_u32(first.into()) {
                return Some((character, rest));
            }
            let (second, rest) = utf16_unit(rest.strip_prefix(b"\\u")?)?;
            return Some((char::decode_utf16([first, second]).next()?.ok()?, rest));
        }
        _ => return None,
    };
    Some((character, rest))
}

fn utf16_unit(text: &[u8]) -> Option<(u16, &[u8])> {
    let (digits, rest) = text.split_at_checked(4)?;
    let append = |high: u16, &digit: &u8| Some(high << 4 | char::from(digit).to_digit(16)? as u16);
    Some((digits.iter().try_fold(0, append)?, rest))
}

/// Whether the text starts as one of the numbers that `decode_invalid_numbers` is about.
fn is_forbidden_number(text: &[u8]) -> bool {
    let unsigned = text.strip_prefix(b"-").unwrap_or(text);
    text.starts_with(b"+")
        || matches!(unsigned, [b'0', b'x' | b'X' | b'0'..=b'9', ..])
        || starts_with_word(unsigned, "inf")
        || starts_with_word(unsigned, "nan")
}

fn starts_with_word(text: &[u8], word: &str) -> bool {
    text.get(..word.len()).is_some_and(|start| start.eq_ignore_ascii_case(word.as_bytes()))
}

fn sign_len(text: &[u8]) -> usize {
    usize::from(matches!(text, [b'+' | b'-', ..]))
}

fn run_len(text: &[u8], belongs: impl Fn(&u8) -> bool) -> usize {
    text.iter().take_while(|byte| belongs(byte)).count()
}

/// The length of the digits, point and exponent that start the text, or 0 if it has no digits.
fn float_len(text: &[u8], is_digit: impl Fn(&u8) -> bool, exponent_letter: u8) -> usize {
    let mut len = run_len(text, &is_digit);
    if text.get(len) == Some(&b'.') {
        len += 1 + run_len(&text[len + 1..], &is_digit);
    }
    if matches!(&text[..len], b"" | b".") {
        return 0;
    }
    if text.get(len).is_some_and(|letter| letter.eq_ignore_ascii_case(&exponent_letter)) {
        let start = len + 1 + sign_len(&text[len + 1..]);
        if let digits @ 1.. = run_len(&text[start..], u8::is_ascii_digit) {
            return start + digits;
        }
    }
    len
}

/// The length of the `(word)` that may follow `nan`.
fn nan_payload_len(text: &[u8]) -> usize {
    let Some(inside) = text.strip_prefix(b"(") else { return 0 };
    let len = run_len(inside, |byte| byte.is_ascii_alphanumeric() || *byte == b'_');
    if inside.get(len) == Some(&b')') { len + 2 } else { 0 }
}
