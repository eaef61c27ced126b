//! Reads the files that `import` takes. It uses nothing else in this program, so that a fuzz target
//! can include it by path.
//!
//! - `text`: bytes in any encoding to numbered lines.
//! - `detect`: which format the first lines are in.
//! - `cells`: lines to the cells of a row; `heading`: whether the first rows are data; `table`:
//!   rows to records. One key a line is a table with no delimiter.
//! - `jsonl`: JSON Lines to records.

mod cells;
mod detect;
mod heading;
mod jsonl;
mod table;
#[cfg(test)]
mod tests;
mod text;

use std::fmt;
use std::io::Read;

use encoding_rs::Encoding;

use self::cells::Syntax;
use self::detect::Layout;
use self::table::Table;
use self::text::Lines;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Format {
    Jsonl,
    Csv,
    Tsv,
    Lines,
}

/// A column of a table or a field of a JSON object.
#[derive(Clone, Debug, PartialEq)]
pub enum Column {
    /// Counted from 0.
    At(usize),
    Named(String),
}

/// What the user has settled. The rest is worked out from the file, or asked for.
#[derive(Clone, Debug, Default)]
pub struct Settings {
    pub format: Option<Format>,
    /// Of the file's name, in lower case.
    pub extension: String,
    pub encoding: Option<&'static Encoding>,
    pub delimiter: Option<char>,
    pub header: Option<bool>,
    pub skip_lines: u64,
    /// Where the key is, and the value if there is one.
    pub columns: Option<(Column, Option<Column>)>,
    pub keep_spaces: bool,
    pub no_quotes: bool,
    pub max_row_size: Option<usize>,
}

#[derive(Debug, PartialEq)]
pub struct Record {
    /// Where it starts, counted from 1.
    pub line: u64,
    pub key: Vec<u8>,
    pub value: Option<Vec<u8>>,
    pub expires_at_ms: Option<i64>,
}

/// Why reading cannot go on.
#[derive(Clone, Debug)]
pub struct BadInput {
    pub line: u64,
    pub cause: String,
}

impl fmt::Display for BadInput {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "line {}: {}", self.line, self.cause)
    }
}

type Result<T> = std::result::Result<T, BadInput>;

fn bad<T>(line: u64, cause: impl Into<String>) -> Result<T> {
    Err(BadInput { line, cause: cause.into() })
}

/// The start of some text from the file, quoted for a message.
fn excerpt(text: &str) -> String {
    match text.char_indices().nth(40) {
        Some((end, _)) => format!("{:?}...", &text[..end]),
        None => format!("{text:?}"),
    }
}

/// The records of one file. It holds the first few lines and then one row at a time.
pub struct Reader<R> {
    lines: Lines<R>,
    settings: Settings,
    /// `None` for JSON Lines.
    table: Option<Table>,
}

impl<R: Read> Reader<R> {
    /// Looks at the first lines, and fails if they can be read in more than one way.
    pub fn new(input: R, settings: Settings) -> Result<Self> {
        let mut lines = Lines::new(input, &settings);
        let declared = detect::declared_delimiter(&mut lines, &settings)?;
        while lines.taken() < settings.skip_lines && lines.next()?.is_some() {}
        let sample = lines.sample()?;
        let table = match detect::layout(&sample, &settings, declared)? {
            Layout::Jsonl => None,
            Layout::Table(delimiter) => {
                let syntax = Syntax::new(delimiter, &settings);
                Some(Table::new(&sample, syntax, &settings)?)
            }
        };
        Ok(Self { lines, settings, table })
    }

    /// The next record, or `None` at the end. Reading must stop at an error.
    pub fn read(&mut self) -> Result<Option<Record>> {
        match &mut self.table {
            Some(table) => table.read(&mut self.lines),
            None => jsonl::read(&mut self.lines, &self.settings),
        }
    }

    /// What was assumed or tidied so far, for the user to check.
    pub fn notes(&self) -> Vec<String> {
        self.table.as_ref().map(Table::notes).unwrap_or_default()
    }
}
