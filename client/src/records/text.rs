//! Checked text, of which the reader may look ahead as far as it needs.

use std::io::{self, ErrorKind, Read};

use encoding_rs::{Encoding, UTF_8};

use super::fault::{Parsed, Result, bad_file};

const CHUNK: usize = 16 << 10;
const NUL_BYTE: &str = "there is a NUL byte, so this is binary data and not text. For UTF-16 with no \
    byte-order mark, give --encoding utf-16le or utf-16be; if the byte is part of a key or value, \
    give --encoding utf-8";

pub type Input<'a> = Box<dyn Read + 'a>;

pub fn unreadable(error: &io::Error) -> String {
    format!("cannot read the input: {error}")
}

/// The first `len` bytes, and an input that still starts with them.
pub fn peek(mut input: Input<'_>, len: usize) -> Result<(Vec<u8>, Input<'_>)> {
    let mut head = Vec::new();
    match input.by_ref().take(len as u64).read_to_end(&mut head) {
        Ok(_) => Ok((head.clone(), Box::new(io::Cursor::new(head).chain(input)))),
        Err(error) => bad_file(unreadable(&error)),
    }
}

pub struct Text<'a> {
    input: Input<'a>,
    /// The encoding that `input` was converted from. Its decoder writes U+FFFD for bad bytes.
    transcoded: Option<&'static Encoding>,
    allows_nul: bool,
    /// The start of a character whose other bytes have not arrived.
    partial: Vec<u8>,
    checked: String,
    position: usize,
    /// Set once `checked` has reached the end of the input, or a fault.
    end: Option<Parsed<()>>,
}

impl<'a> Text<'a> {
    /// `input` should be UTF-8.
    pub fn new(input: Input<'a>, transcoded: Option<&'static Encoding>, allows_nul: bool) -> Self {
        let (partial, checked) = Default::default();
        Self { input, transcoded, allows_nul, partial, checked, position: 0, end: None }
    }

    /// The text that is read and not yet taken.
    pub fn rest(&self) -> &str {
        &self.checked[self.position..]
    }

    /// Reads until `rest` has at least `len` bytes, or there is no more.
    pub fn fill(&mut self, len: usize) -> &str {
        while self.rest().len() < len && self.has_more() {
            self.read_more();
        }
        self.rest()
    }

    /// The next `len` bytes or so, which do not depend on how the input arrives.
    pub fn head(&mut self, len: usize) -> &str {
        let rest = self.fill(len);
        &rest[..rest.floor_char_boundary(len)]
    }

    pub fn take(&mut self, len: usize) -> &str {
        self.position += len;
        &self.checked[self.position - len..self.position]
    }

    /// Whether `rest` can still grow.
    pub fn has_more(&self) -> bool {
        self.end.is_none()
    }

    /// Fails if `rest` ends at a fault, and not at the end of the file.
    pub fn check_end(&self) -> Parsed<()> {
        self.end.clone().unwrap_or(Ok(()))
    }

    fn read_more(&mut self) {
        let mut chunk = [0; CHUNK];
        let len = match self.input.read(&mut chunk) {
            Ok(len) => len,
            Err(error) if error.kind() == ErrorKind::Interrupted => return,
            Err(error) => return self.end = Some(Err(unreadable(&error))),
        };
        self.partial.extend_from_slice(&chunk[..len]);
        let (valid, after) = self.partial.split_at(Encoding::utf8_valid_up_to(&self.partial));
        let mut valid = str::from_utf8(valid).unwrap_or_default();
        // No character has more than four bytes.
        let mut is_malformed = after.len() >= 4 || (len == 0 && !after.is_empty());
        if let Some(at) = self.transcoded.and_then(|_| valid.find('\u{fffd}')) {
            (valid, is_malformed) = (&valid[..at], true);
        }
        if let Some(at) = valid.find('\0').filter(|_| !self.allows_nul) {
            valid = &valid[..at];
            self.end = Some(Err(NUL_BYTE.into()));
        } else if is_malformed {
            self.end = Some(Err(self.malformed()));
        } else if len == 0 {
            self.end = Some(Ok(()));
        }
        self.checked.drain(..std::mem::take(&mut self.position));
        self.checked.push_str(valid);
        self.partial.drain(..valid.len());
    }

    fn malformed(&self) -> String {
        let name = self.transcoded.unwrap_or(UTF_8).name();
        let mark = self.transcoded.map_or("", |_| ", or has U+FFFD, the mark of a lost character");
        format!(
            "the text is not valid {name}{mark}; mend it here, or if the whole file is in another \
             encoding, name that with --encoding, such as --encoding windows-1252"
        )
    }
}
