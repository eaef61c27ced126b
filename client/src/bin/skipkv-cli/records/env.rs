//! A `.env` file to records: `NAME=value`, with comments, quotes and `export`.
//!
//! The dotenvy crate replaces `$word` from this process's environment, and cannot be told not to.
//! That would silently cut a password such as `pa$word` short.

use std::collections::HashSet;

use super::lines::Line;
use super::{Place, Record, Result, Settings, bad, bad_file};

const NEVER_CLOSED: &str = "a quote is never closed";

pub struct Env {
    /// The format was worked out from the lines.
    guessed: bool,
    quotes: bool,
    keep_variables: bool,
    max_size: usize,
}

impl Env {
    pub fn new(settings: &Settings, guessed: bool) -> Result<Self> {
        if settings.names_columns() {
            return bad_file("a .env file has no columns to choose; give --format csv for a table");
        }
        Ok(Self {
            guessed,
            quotes: !settings.no_quotes,
            keep_variables: settings.keep_variables,
            max_size: settings.max_size(),
        })
    }

    /// Messages show no values, since those are often secrets.
    pub fn read(
        &self,
        mut next_line: impl FnMut() -> Result<Option<Line>>,
    ) -> Result<Option<Record>> {
        let line = loop {
            match next_line()? {
                None => return Ok(None),
                Some(line) if is_comment(line.unmarked()) => {}
                Some(line) => break line,
            }
        };
        let Some((name, rest)) = split_name(line.unmarked()) else {
            return bad(line.number, "this is not NAME=value, nor a comment that starts with #");
        };
        let start = rest.trim_ascii_start();
        let value = match start.chars().next().filter(|_| self.quotes) {
            Some(quote @ ('"' | '\'')) => {
                let inside = self.quoted(line.number, quote, &start[1..], next_line)?;
                if quote == '"' {
                    self.check_variables(line.number, &inside)?;
                    unescape(&inside)
                } else {
                    inside
                }
            }
            _ => {
                let value = self.unquoted(line.number, rest)?;
                let is_exported = line.unmarked().trim_ascii_start().starts_with("export ");
                let sets_more = is_exported && value.split(' ').skip(1).any(is_assignment);
                if sets_more || value.contains("; export ") {
                    let cause = "the line seems to hold several shell statements or names; give \
                        each NAME=value a line, or put the value in single quotes";
                    return bad(line.number, cause);
                }
                value
            }
        };
        let (place, value) = (Place::Line(line.number), Some(value.into_bytes()));
        Ok(Some(Record { place, key: name.into(), value, expiry: None }))
    }

    pub fn notes(&self) -> Vec<String> {
        let note = "read as a .env file: each NAME=value is a key and its value";
        self.guessed.then(|| note.into()).into_iter().collect()
    }

    fn unquoted(&self, line: u64, text: &str) -> Result<String> {
        let mut hashes = text.match_indices('#').map(|(at, _)| at);
        let comment = hashes.find(|&at| text[..at].ends_with([' ', '\t']));
        let value = text[..comment.unwrap_or(text.len())].trim_ascii();
        if value.ends_with('\\') {
            let cause = "the value ends in a backslash, which may join the next line to it; put \
                the value in single quotes";
            return bad(line, cause);
        }
        self.check_variables(line, value)?;
        Ok(value.into())
    }

    /// The text up to the closing quote, which may be on a later line, with its escapes as written.
    fn quoted(
        &self,
        line: u64,
        quote: char,
        start: &str,
        mut next_line: impl FnMut() -> Result<Option<Line>>,
    ) -> Result<String> {
        let mut text = start.to_owned();
        let mut searched = 0;
        loop {
            let mut escaped = false;
            let closes = |c: char| {
                let found = c == quote && !escaped;
                escaped = quote == '"' && c == '\\' && !escaped;
                found
            };
            if let Some(end) = text[searched..].find(closes).map(|at| searched + at) {
                if !is_comment(&text[end + 1..]) {
                    return bad(line, "text follows the closing quote");
                }
                text.truncate(end);
                return Ok(text);
            }
            let Some(next) = next_line()? else { return bad(line, NEVER_CLOSED) };
            searched = text.len();
            text.extend(["\n", &next.text]);
            if text.len() > self.max_size {
                return bad(line, "a quote is still open at --max-row-size");
            }
        }
    }

    /// Fails at what most programs would replace. A `$` in a password or a hash seldom looks so.
    fn check_variables(&self, line: u64, value: &str) -> Result<()> {
        let is_variable = |(at, _): (usize, &str)| {
            let after = &value[at + 1..];
            let name = after.split(|c: char| !c.is_ascii_alphanumeric() && c != '_').next();
            let is_name = name.is_some_and(|name| name.len() > 1 && is_upper_case(name));
            !value[..at].ends_with('\\') && (is_name || after.starts_with(['{', '(']))
        };
        let in_backticks = value.len() > 1 && value.starts_with('`') && value.ends_with('`');
        if !self.keep_variables && (in_backticks || value.match_indices('$').any(is_variable)) {
            let cause = "the value seems to use a variable or a command, and import replaces \
                neither; write the value out, or give --keep-variables to store it as it is written";
            return bad(line, cause);
        }
        Ok(())
    }
}

/// Also true of a blank line.
fn is_comment(text: &str) -> bool {
    text.trim_ascii_start().chars().next().is_none_or(|c| c == '#')
}

/// The name, and all that follows its `=`.
fn split_name(text: &str) -> Option<(&str, &str)> {
    let (name, rest) = text.split_once('=')?;
    let name = match name.trim_ascii().split_once([' ', '\t']) {
        Some(("export", name)) => name.trim_ascii(),
        _ => name.trim_ascii(),
    };
    let is_name =
        !name.is_empty() && name.chars().all(|c| c.is_alphanumeric() || "_.-".contains(c));
    is_name.then_some((name, rest))
}

fn unescape(text: &str) -> String {
    let mut value = String::with_capacity(text.len());
    let mut chars = text.chars();
    while let Some(c) = chars.next() {
        match if c == '\\' { chars.next() } else { None } {
            None => value.push(c),
            Some('n') => value.push('\n'),
            Some('r') => value.push('\r'),
            Some('t') => value.push('\t'),
            Some('\n') => {}
            Some(plain @ ('"' | '\\' | '$' | '`')) => value.push(plain),
            Some(other) => value.extend(['\\', other]),
        }
    }
    value
}

fn is_upper_case(name: &str) -> bool {
    !name.starts_with(|c: char| c.is_ascii_digit())
        && name.chars().all(|c| c.is_ascii_uppercase() || c.is_ascii_digit() || c == '_')
}

/// Whether the line is `name=value`, and not a key in base64 or base32 with `=` as its padding.
pub fn is_assignment(text: &str) -> bool {
    split_name(text).is_some_and(|(name, rest)| {
        let padding = rest.split([',', ';', '\t']).next().unwrap_or_default().trim_ascii_end();
        !matches!(
            (name.len() % 8, padding),
            (3 | 7, "") | (2 | 6, "=") | (5, "==") | (4, "===") | (2, "=====")
        )
    })
}

/// The names in a sample, if all of it reads as a `.env` file.
pub fn names(sample: &[Line], settings: &Settings) -> Option<Vec<String>> {
    let env = Env { keep_variables: true, ..Env::new(settings, false).ok()? };
    let mut lines = sample.iter().cloned();
    let mut names = Vec::new();
    loop {
        match env.read(|| Ok(lines.next())) {
            Ok(Some(record)) => names.extend(String::from_utf8(record.key)),
            Ok(None) => break,
            // The sample may end inside a value.
            Err(error) if error.cause == NEVER_CLOSED => break,
            Err(_) => return None,
        }
    }
    sample.iter().any(|line| is_assignment(line.unmarked())).then_some(names)
}

/// Whether the lines are keys such as `year=2020/a`, which repeat their names, or rows with tabs.
pub fn is_data(sample: &[Line]) -> bool {
    let names: Vec<_> =
        sample.iter().filter_map(|line| Some(split_name(line.unmarked())?.0)).collect();
    names.iter().collect::<HashSet<_>>().len() * 2 <= names.len()
        || sample.iter().all(|line| line.is_blank() || line.text.trim_ascii().contains('\t'))
}

/// Whether a sample is beyond doubt: a list of keys such as `ID=7` would repeat its names.
pub fn is_typical(sample: &[Line], settings: &Settings) -> bool {
    names(sample, settings).is_some_and(|names| {
        names.iter().all(|name| is_upper_case(name))
            && names.iter().collect::<HashSet<_>>().len() == names.len()
            && !sample.iter().all(|line| line.text.contains('\t'))
    })
}
