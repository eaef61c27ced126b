//! Where the input is at fault, and how a message quotes it.

use std::fmt;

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

pub type Result<T> = std::result::Result<T, BadInput>;
/// The error is a cause, to which the caller adds the place.
pub type Parsed<T> = std::result::Result<T, String>;

pub fn bad<T>(line: u64, cause: impl Into<String>) -> Result<T> {
    Err(BadInput { place: Some(Place::Line(line)), cause: cause.into() })
}

pub fn bad_file<T>(cause: impl Into<String>) -> Result<T> {
    Err(BadInput { place: None, cause: cause.into() })
}

/// The start of some text from the file, quoted for a message.
pub fn excerpt(text: &str) -> String {
    match text.char_indices().nth(40) {
        Some((end, _)) => format!("{:?}...", &text[..end]),
        None => format!("{text:?}"),
    }
}

/// A name from the file for a suggested command, unless a shell would make more of it.
pub fn shell_word<'a>(name: &'a str, placeholder: &'a str) -> &'a str {
    let is_plain = name.len() <= 40 && name.chars().all(|c| c.is_ascii_alphabetic() || c == '_');
    if is_plain && !name.is_empty() { name } else { placeholder }
}
