//! Lines to the cells of a row.
//!
//! The csv crate never fails: it drops stray quotes, and lets an open one swallow the rest of the
//! file. Here both must be errors, and only unquoted cells may be trimmed.

use super::fault::{Result, bad};
use super::lines::Line;
use super::settings::Settings;

#[derive(Clone, Copy)]
pub struct Syntax {
    /// `None` makes each line one cell.
    pub delimiter: Option<char>,
    quotes: bool,
    trim: bool,
    max_size: usize,
}

pub struct Cell {
    pub text: String,
    pub quoted: bool,
    pub trimmed: bool,
}

pub struct Row {
    pub line: u64,
    pub cells: Vec<Cell>,
}

impl Row {
    /// The number of cells up to the last that holds anything; 0 for a blank row.
    pub fn filled(&self) -> usize {
        self.cells.iter().rposition(|cell| !cell.text.is_empty()).map_or(0, |last| last + 1)
    }

    pub fn text(&self, column: usize) -> &str {
        self.cells.get(column).map_or("", |cell| &cell.text)
    }

    pub fn texts(&self) -> impl Iterator<Item = &str> {
        self.cells[..self.filled()].iter().map(|cell| &*cell.text)
    }

    /// The first column that holds this name, in any case and with spaces for underscores.
    pub fn column(&self, name: &str) -> Option<usize> {
        self.texts().position(|text| text.trim().replace(' ', "_").eq_ignore_ascii_case(name))
    }
}

/// This is more than any spreadsheet has, and few enough that a line of bare delimiters takes
/// little memory.
const MAX_CELLS: usize = 1 << 16;

impl Syntax {
    pub fn new(delimiter: Option<char>, settings: &Settings) -> Self {
        Self {
            delimiter,
            quotes: delimiter.is_some() && !settings.no_quotes,
            trim: !settings.keep_spaces,
            max_size: settings.max_size(),
        }
    }

    /// The rows of a sample that are well formed and not blank.
    pub fn rows(self, sample: &[Line]) -> Vec<Row> {
        let mut lines = sample.iter().cloned();
        let rows = std::iter::from_fn(|| self.read_row(|| Ok(lines.next())).transpose());
        rows.flatten().filter(|row| row.filled() > 0).collect()
    }

    /// Reads one row, which takes several lines if a quoted cell has line breaks.
    pub fn read_row(
        self,
        mut next_line: impl FnMut() -> Result<Option<Line>>,
    ) -> Result<Option<Row>> {
        let Some(mut line) = next_line()? else { return Ok(None) };
        let mut row = Row { line: line.number, cells: Vec::new() };
        let mut at = line.text.len() - line.unmarked().len();
        let mut size = line.text.len();
        while row.cells.len() < MAX_CELLS {
            let (raw, mut after) = self.up_to_delimiter(&line.text, at);
            let start = if self.trim { raw.trim_ascii_start() } else { raw };
            if self.quotes && start.starts_with('"') {
                at += raw.len() - start.len() + 1;
                let mut text = String::new();
                while !unquote(&line.text, &mut at, &mut text) {
                    text.push_str(line.ending);
                    let Some(next) = next_line()? else { return bad(row.line, NEVER_CLOSED) };
                    size += line.ending.len() + next.text.len();
                    if size > self.max_size {
                        return bad(row.line, "a quote is still open at --max-row-size");
                    }
                    (line, at) = (next, 0);
                }
                let stray;
                (stray, after) = self.up_to_delimiter(&line.text, at);
                if !stray.trim_ascii().is_empty() {
                    return bad(row.line, TEXT_AFTER_QUOTE);
                }
                row.cells.push(Cell { text, quoted: true, trimmed: false });
            } else {
                let text = if self.trim { raw.trim_ascii() } else { raw };
                let trimmed = text.len() < raw.len();
                row.cells.push(Cell { text: text.into(), quoted: false, trimmed });
            }
            match after {
                Some(next_cell) => at = next_cell,
                None => return Ok(Some(row)),
            }
        }
        bad(row.line, format!("the row has more than {MAX_CELLS} columns"))
    }

    /// The text from `at` to the next delimiter, and where the cell after that starts.
    fn up_to_delimiter(self, text: &str, at: usize) -> (&str, Option<usize>) {
        match self.delimiter.and_then(|delimiter| text[at..].split_once(delimiter)) {
            Some((cell, rest)) => (cell, Some(text.len() - rest.len())),
            None => (&text[at..], None),
        }
    }
}

/// Copies quoted text and moves `at` past it. Returns whether the quote closed on this line.
fn unquote(line: &str, at: &mut usize, text: &mut String) -> bool {
    while let Some((part, rest)) = line[*at..].split_once('"') {
        text.push_str(part);
        *at += part.len() + 1;
        if !rest.starts_with('"') {
            return true;
        }
        text.push('"');
        *at += 1;
    }
    text.push_str(&line[*at..]);
    false
}

const NEVER_CLOSED: &str =
    "a quote is never closed; if quotes are ordinary characters in this file, give --no-quotes";
const TEXT_AFTER_QUOTE: &str = "text follows a closing quote; double each quote inside a quoted \
    field, or give --no-quotes if quotes are ordinary characters in this file";
