//! Steps through JSON one value at a time. serde_json checks each value, without recursion. This
//! reads only the brackets and commas around them, so that a document need not fit in memory.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_core::Deserialize;
use serde_json::value::RawValue;

use crate::records::fault::{Parsed, excerpt};
use crate::records::text::Text;

pub struct Scanner<'a> {
    text: Text<'a>,
    max_size: usize,
    line: u64,
    after_cr: bool,
}

impl<'a> Scanner<'a> {
    pub fn new(text: Text<'a>, line: u64, max_size: usize) -> Self {
        Self { text, max_size, line, after_cr: false }
    }

    pub fn line(&self) -> u64 {
        self.line
    }

    pub fn head(&mut self, len: usize) -> &str {
        self.text.head(len)
    }

    /// Passes over spaces, and gives the next character without taking it.
    pub fn peek(&mut self) -> Parsed<Option<char>> {
        loop {
            let rest = self.text.fill(1);
            // Files that were joined together have a byte-order mark where each began.
            let after =
                rest.trim_start_matches(|c: char| c.is_ascii_whitespace() || c == '\u{feff}');
            match (rest.len() - after.len(), after.chars().next()) {
                (0, None) => return self.text.check_end().map(|()| None),
                (0, next) => return Ok(next),
                (spaces, _) => self.take(spaces),
            };
        }
    }

    /// Takes an array or an object, in which `take_item` takes each item.
    pub fn items(
        &mut self,
        [opening, closing]: [char; 2],
        mut take_item: impl FnMut(&mut Self) -> Parsed<()>,
    ) -> Parsed<()> {
        self.expect(opening)?;
        let mut is_first = true;
        while self.peek()? != Some(closing) {
            if !std::mem::take(&mut is_first) {
                self.expect(',')?;
            }
            take_item(self)?;
        }
        self.expect(closing)
    }

    /// Takes a field's name and its colon.
    pub fn name(&mut self) -> Parsed<String> {
        self.require('"')?;
        let name = string(self.value()?)?;
        self.expect(':')?;
        Ok(name)
    }

    /// Takes one value, and gives it as it is written.
    pub fn value(&mut self) -> Parsed<&str> {
        self.peek()?;
        let mut last_fault = None;
        let len = loop {
            let (rest, has_more) = (self.text.rest(), self.text.has_more());
            let parsed = <&RawValue>::deserialize(&mut serde_json::Deserializer::from_str(rest));
            match parsed.map(|value| value.get().len()) {
                Ok(len) if len > self.max_size => return Err(TOO_LONG.into()),
                // A number may go on in the text that is still to come.
                Ok(len) if len < rest.len() || !rest.ends_with(|c: char| c.is_ascii_digit()) => {
                    break len;
                }
                Ok(len) if !has_more => break self.text.check_end().map(|()| len)?,
                Ok(_) => {}
                Err(error) => {
                    if !has_more && error.is_eof() {
                        self.text.check_end()?;
                    }
                    // A fault is real if more text does not move it.
                    let fault = Some((error.line(), error.column()));
                    if !has_more || fault == last_fault {
                        let line = self.line + (error.line() as u64).saturating_sub(1);
                        return Err(format!("{} on line {line}", describe(&error)));
                    }
                    if error.is_eof() && rest.len() > self.max_size {
                        return Err(TOO_LONG.into());
                    }
                    last_fault = fault;
                }
            }
            // Doubling keeps the time linear in the size of the value.
            let wanted = (rest.len() * 2).min(self.max_size).max(rest.len()) + 16;
            self.text.fill(wanted);
        };
        Ok(self.take(len))
    }

    fn expect(&mut self, wanted: char) -> Parsed<()> {
        self.require(wanted)?;
        self.take(1);
        Ok(())
    }

    fn require(&mut self, wanted: char) -> Parsed<()> {
        match self.peek()? {
            Some(next) if next == wanted => Ok(()),
            Some(_) => {
                let found = self.glance();
                Err(format!(
                    "invalid JSON: expected `{wanted}`, not {found}, on line {}",
                    self.line
                ))
            }
            None => Err("invalid JSON: the file is cut short".into()),
        }
    }

    /// What comes next on this line, quoted for a message.
    pub fn glance(&mut self) -> String {
        excerpt(self.head(256).split(['\r', '\n']).next().unwrap_or_default())
    }

    fn take(&mut self, len: usize) -> &str {
        let taken = self.text.take(len);
        for byte in taken.bytes() {
            self.line += u64::from(byte == b'\r' || (byte == b'\n' && !self.after_cr));
            self.after_cr = byte == b'\r';
        }
        taken
    }
}

const TOO_LONG: &str = "the row is longer than --max-row-size allows";

/// The text that a JSON string stands for.
pub fn string(json: &str) -> Parsed<String> {
    serde_json::from_str(json).map_err(|error| describe(&error))
}

/// The bytes that a JSON string in base64 stands for.
pub fn decode(json: &str) -> Parsed<Vec<u8>> {
    let decoded = STANDARD.decode(string(json)?);
    decoded.map_err(|error| format!("a key or value is not valid base64: {error}"))
}

/// Leaves out the error's position, which counts from the value and not from the file's start.
pub fn describe(error: &serde_json::Error) -> String {
    let message = error.to_string();
    format!("invalid JSON: {}", message.rsplit_once(" at line ").map_or(&*message, |parts| parts.0))
}
