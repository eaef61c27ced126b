//! Text to numbered lines.

use std::collections::VecDeque;

use super::fault::{Result, bad};
use super::settings::Settings;
use super::text::Text;

const HEAD_BYTES: usize = 64 << 10;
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

pub struct Lines<'a> {
    text: Text<'a>,
    max_size: usize,
    lines_split: u64,
    /// Lines that were looked at but not yet taken.
    ahead: VecDeque<Line>,
}

impl<'a> Lines<'a> {
    pub fn new(text: Text<'a>, settings: &Settings) -> Self {
        Self { text, max_size: settings.max_size(), lines_split: 0, ahead: VecDeque::new() }
    }

    pub fn next(&mut self) -> Result<Option<Line>> {
        self.ahead.pop_front().map_or_else(|| self.split(), |line| Ok(Some(line)))
    }

    pub fn taken(&self) -> u64 {
        self.lines_split - self.ahead.len() as u64
    }

    /// The start of the text that is not yet split. Unlike a line, it is never long.
    pub fn head(&mut self) -> &str {
        self.text.head(HEAD_BYTES)
    }

    /// The first line of `head`, which may be cut short.
    pub fn glance(&mut self) -> Option<Line> {
        let number = self.lines_split + 1;
        let head = self.head();
        let text = head.split(['\r', '\n']).next().filter(|_| !head.is_empty())?;
        Some(Line { number, text: text.into(), ending: "" })
    }

    /// Passes over the lines up to this one, and that one too.
    pub fn skip_to(&mut self, number: u64) -> Result<()> {
        while self.taken() < number && self.next()?.is_some() {}
        Ok(())
    }

    pub fn skip_blank(&mut self) -> Result<()> {
        while self.glance().is_some_and(|line| line.is_blank() && line.text.len() < HEAD_BYTES / 2)
        {
            self.split()?;
        }
        Ok(())
    }

    /// The text that is not yet split.
    pub fn into_text(self) -> Text<'a> {
        self.text
    }

    /// Copies the next lines without taking them.
    pub fn sample(&mut self) -> Result<Vec<Line>> {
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
        let mut len = 0;
        let ending = loop {
            // Two more bytes tell CRLF from CR.
            self.text.fill(len + 2);
            let unseen = &self.text.rest().as_bytes()[len..];
            let end = unseen.iter().position(|&b| b == b'\n' || b == b'\r').unwrap_or(unseen.len());
            len += end;
            if len > self.max_size {
                return bad(number, "the line is longer than --max-row-size allows");
            }
            match &unseen[end..] {
                [] | [b'\r'] if self.text.has_more() => {}
                [] => {
                    self.text.check_end().or_else(|cause| bad(number, cause))?;
                    if len == 0 {
                        return Ok(None);
                    }
                    break "";
                }
                [b'\r', b'\n', ..] => break "\r\n",
                [b'\r', ..] => break "\r",
                _ => break "\n",
            }
        };
        let text = self.text.take(len + ending.len())[..len].into();
        self.lines_split = number;
        Ok(Some(Line { number, text, ending }))
    }
}
