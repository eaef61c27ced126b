//! Reads the files that `import` takes. It uses nothing else in this program, so that a fuzz target
//! can include it by path.
//!
//! - `gzip`: unpacks the input; `binary`: refuses what is not text; `text`: decodes the rest;
//!   `lines`: splits it into numbered lines.
//! - `detect`: which format the first lines are in; `foreign`: text formats that are refused.
//! - `cells`: lines to the cells of a row; `heading`: whether the first rows are data; `columns`:
//!   which cell is what; `table`: rows to records. One key a line is a table with no delimiter.
//! - `exported`: the CSV that `export` writes, in both directions.
//! - `json`, `env`: those formats to records; `expiry`: a cell or field to an expiry time.

mod binary;
mod cells;
mod columns;
mod detect;
mod env;
mod expiry;
pub mod exported;
mod foreign;
pub mod gzip;
mod heading;
mod json;
mod lines;
mod table;
#[cfg(test)]
mod tests;
mod text;

use std::fmt;
use std::io::Read;

use encoding_rs::Encoding;

use self::cells::Syntax;
use self::detect::Layout;
use self::env::Env;
pub use self::expiry::{Expiry, ExpiryKind, Zero};
use self::json::Json;
use self::lines::Lines;
use self::table::Table;
use self::text::Text;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Format {
    Jsonl,
    /// JSON of any shape that is known.
    Json,
    /// One object, in which each field is a key.
    JsonObject,
    Csv,
    Tsv,
    Env,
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
    /// The file's name in lower case, without its directory.
    pub name: String,
    pub encoding: Option<&'static Encoding>,
    pub delimiter: Option<char>,
    pub header: Option<bool>,
    pub skip_lines: u64,
    /// Where the key is, and the value if there is one.
    pub columns: Option<(Column, Option<Column>)>,
    pub expiry: Option<(Column, ExpiryKind)>,
    pub zero: Option<Zero>,
    pub keep_spaces: bool,
    pub keep_variables: bool,
    pub no_quotes: bool,
    pub max_row_size: Option<usize>,
}

impl Settings {
    fn extension(&self) -> &str {
        self.name.rsplit_once('.').map_or("", |(_, extension)| extension)
    }

    fn max_size(&self) -> usize {
        self.max_row_size.unwrap_or(usize::MAX)
    }

    fn names_columns(&self) -> bool {
        self.columns.is_some() || self.expiry.is_some()
    }
}

/// Where a record starts. All numbers count from 1.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub enum Place {
    Line(u64),
    /// In a JSON array or object, which may be all on one line.
    Entry(u64),
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Line(number) => write!(f, "line {number}"),
            Self::Entry(number) => write!(f, "entry {number}"),
        }
    }
}

#[derive(Debug, PartialEq)]
pub struct Record {
    pub place: Place,
    pub key: Vec<u8>,
    pub value: Option<Vec<u8>>,
    pub expiry: Option<Expiry>,
}

/// Why reading cannot go on.
#[derive(Clone, Debug)]
pub struct BadInput {
    /// `None` if the fault is with the file as a whole.
    pub place: Option<Place>,
    pub cause: String,
}

impl fmt::Display for BadInput {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.place {
            Some(place) => write!(f, "{place}: {}", self.cause),
            None => f.write_str(&self.cause),
        }
    }
}

type Result<T> = std::result::Result<T, BadInput>;
/// The error is a cause, to which the caller adds the place.
type Parsed<T> = std::result::Result<T, String>;

fn bad<T>(line: u64, cause: impl Into<String>) -> Result<T> {
    Err(BadInput { place: Some(Place::Line(line)), cause: cause.into() })
}

fn bad_file<T>(cause: impl Into<String>) -> Result<T> {
    Err(BadInput { place: None, cause: cause.into() })
}

/// The start of some text from the file, quoted for a message.
fn excerpt(text: &str) -> String {
    match text.char_indices().nth(40) {
        Some((end, _)) => format!("{:?}...", &text[..end]),
        None => format!("{text:?}"),
    }
}

/// A name from the file for a suggested command, unless a shell would make more of it.
fn shell_word<'a>(name: &'a str, placeholder: &'a str) -> &'a str {
    let is_plain = name.len() <= 40 && name.chars().all(|c| c.is_ascii_alphabetic() || c == '_');
    if is_plain && !name.is_empty() { name } else { placeholder }
}

/// The records of one file. It holds the start of the file, and then one row at a time.
pub enum Reader<'a> {
    Table(Lines<'a>, Box<Table>),
    Env(Lines<'a>, Env),
    Json(Json<'a>),
}

impl<'a> Reader<'a> {
    /// Looks at the start of the input, and fails if it can be read in more than one way.
    pub fn new(input: impl Read + 'a, mut settings: Settings) -> Result<Self> {
        let input = gzip::unpack(Box::new(input), &mut settings.name)?;
        let input = binary::refuse(input, &settings)?;
        let mut lines = Lines::new(Text::new(input, settings.encoding), &settings);
        let declared = detect::declared_delimiter(&mut lines, &settings)?;
        // The heading still counts when the user skips it, to resume further down.
        let exported = exported::take_heading(&mut lines, &settings)?;
        while lines.taken() < settings.skip_lines && lines.next()?.is_some() {}
        lines.skip_blank()?;
        let exported = match exported {
            None => exported::take_heading(&mut lines, &settings)?,
            found => found,
        };
        if let Some(heading) = exported {
            return Ok(Self::Table(lines, Box::new(Table::exported(heading, &settings)?)));
        }
        if detect::is_json(lines.head(), &settings, declared) {
            return Ok(Self::Json(Json::new(lines, settings)?));
        }
        let sample = lines.sample()?;
        Ok(match detect::layout(&sample, &settings, declared)? {
            Layout::Env { guessed } => Self::Env(lines, Env::new(&settings, guessed)?),
            Layout::Table(delimiter) => {
                let syntax = Syntax::new(delimiter, &settings);
                Self::Table(lines, Box::new(Table::new(&sample, syntax, &settings)?))
            }
        })
    }

    /// The next record, or `None` at the end. Reading must stop at an error.
    pub fn read(&mut self) -> Result<Option<Record>> {
        match self {
            Self::Table(lines, table) => table.read(lines),
            Self::Env(lines, env) => env.read(|| lines.next()),
            Self::Json(json) => json.read(),
        }
    }

    /// What was assumed or tidied so far, for the user to check.
    pub fn notes(&self) -> Vec<String> {
        match self {
            Self::Table(_, table) => table.notes(),
            Self::Env(_, env) => env.notes(),
            Self::Json(json) => json.notes(),
        }
    }
}
