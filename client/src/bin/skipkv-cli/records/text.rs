//! Bytes in any encoding to numbered lines.

use std::collections::VecDeque;
use std::io::{ErrorKind, Read};

use encoding_rs::{Decoder, DecoderResult, UTF_8};

use super::{Result, Settings, bad};

const CHUNK: usize = 16 << 10;
const SAMPLE_LINES: usize = 200;
const SAMPLE_BYTES: usize = 1 << 20;

#[derive(Clone)]
pub struct Line {
    pub number: u64,
    pub text: String,
    /// LF, CRLF, CR, or nothing at the end of the file.
    pub ending: &'static str,
}

impl Line {
    /// Files that were joined together have a byte-order mark where each began.
    pub fn unmarked(&self) -> &str {
        self.text.trim_start_matches('\u{feff}')
    }

    pub fn is_blank(&self) -> bool {
        self.unmarked().trim_ascii().is_empty()
    }
}

/// What comes after the text decoded so far.
#[derive(PartialEq)]
enum Next {
    More,
    End,
    Malformed,
}

pub struct Lines<R> {
    input: R,
    decoder: Decoder,
    encoding_was_given: bool,
    max_size: usize,
    decoded: String,
    position: usize,
    next: Next,
    lines_split: u64,
    /// Lines that were looked at but not yet taken.
    ahead: VecDeque<Line>,
}

impl<R: Read> Lines<R> {
    pub fn new(input: R, settings: &Settings) -> Self {
        Self {
            input,
            // This decoder follows a byte-order mark, whatever encoding it starts with.
            decoder: settings.encoding.unwrap_or(UTF_8).new_decoder(),
            encoding_was_given: settings.encoding.is_some(),
            max_size: settings.max_row_size.unwrap_or(usize::MAX),
            decoded: String::new(),
            position: 0,
            next: Next::More,
            lines_split: 0,
            ahead: VecDeque::new(),
        }
    }

    pub fn next(&mut self) -> Result<Option<Line>> {
        self.ahead.pop_front().map_or_else(|| self.split(), |line| Ok(Some(line)))
    }

    pub fn taken(&self) -> u64 {
        self.lines_split - self.ahead.len() as u64
    }

    pub fn peek(&mut self) -> Result<Option<&Line>> {
        if self.ahead.is_empty() {
            let line = self.split()?;
            self.ahead.extend(line);
        }
        Ok(self.ahead.front())
    }

    /// Passes over blank lines, and copies the lines after them without taking them.
    pub fn sample(&mut self) -> Result<Vec<Line>> {
        while self.peek()?.is_some_and(Line::is_blank) {
            self.ahead.pop_front();
        }
        let mut size = 0;
        while self.ahead.len() < SAMPLE_LINES
            && size < SAMPLE_BYTES
            && let Some(line) = self.split()?
        {
            size += line.text.len();
            self.ahead.push_back(line);
        }
        Ok(self.ahead.iter().cloned().collect())
    }

    fn split(&mut self) -> Result<Option<Line>> {
        let number = self.lines_split + 1;
        let mut text = String::new();
        let ending = loop {
            let rest = &self.decoded[self.position..];
            let len = rest.bytes().position(|b| b == b'\n' || b == b'\r').unwrap_or(rest.len());
            if !self.encoding_was_given && rest[..len].contains('\0') {
                return bad(number, NUL_BYTE);
            }
            if text.len() + len > self.max_size {
                return bad(number, "the line is longer than --max-row-size allows");
            }
            text.push_str(&rest[..len]);
            self.position += len;
            match (&rest.as_bytes()[len..], &self.next) {
                ([] | [b'\r'], Next::More) => self.decode_more(number)?,
                ([], Next::End) if text.is_empty() => return Ok(None),
                ([], Next::End) => break "",
                ([], Next::Malformed) => return bad(number, self.malformed()),
                ([b'\r', b'\n', ..], _) => break "\r\n",
                ([b'\r', ..], _) => break "\r",
                _ => break "\n",
            }
        };
        self.position += ending.len();
        self.lines_split = number;
        Ok(Some(Line { number, text, ending }))
    }

    fn decode_more(&mut self, line: u64) -> Result<()> {
        let mut chunk = [0; CHUNK];
        let len = match self.input.read(&mut chunk) {
            Ok(len) => len,
            Err(error) if error.kind() == ErrorKind::Interrupted => return Ok(()),
            Err(error) => return bad(line, format!("cannot read the input: {error}")),
        };
        self.decoded.drain(..self.position);
        self.position = 0;
        let room = self.decoder.max_utf8_buffer_length_without_replacement(len);
        self.decoded.reserve(room.expect("a chunk is too small to overflow"));
        let (outcome, _) = self.decoder.decode_to_string_without_replacement(
            &chunk[..len],
            &mut self.decoded,
            len == 0,
        );
        if outcome != DecoderResult::InputEmpty {
            self.next = Next::Malformed;
        } else if len == 0 {
            self.next = Next::End;
        }
        Ok(())
    }

    fn malformed(&self) -> String {
        format!(
            "the text is not valid {}; if the file is in a legacy code page, name it with \
             --encoding, such as --encoding windows-1252",
            self.decoder.encoding().name()
        )
    }
}

const NUL_BYTE: &str = "there is a NUL byte, as in a workbook, an archive, or UTF-16 without a \
    byte-order mark; save the file as CSV, give --encoding utf-16le, or keep the byte with \
    --encoding utf-8";
