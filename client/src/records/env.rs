//! A `.env` file to records: `NAME=value`, with comments, quotes and `export`.
//!
//! The dotenvy crate replaces `$word` from this process's environment, and cannot be told not to.
//! That would silently cut a password such as `pa$word` short.

use std::collections::HashSet;

use super::fault::{Place, Result, bad, bad_file};
use super::lines::{Line, Lines};
use super::record::{Emit, Record};
use super::settings::Settings;

/// Messages show no values, since those are often secrets.
pub fn read(mut lines: Lines, settings: &Settings, emit: Emit) -> Result<()> {
    if settings.names_columns() {
        return bad_file("a .env file has no columns to choose; give --format csv for a table");
    }
    while let Some(line) = lines.next()? {
        let text = line.unmarked();
        if is_comment(text) {
            continue;
        }
        let Some((name, rest)) = split_name(text) else {
            return bad(line.number, "this is not NAME=value, nor a comment that starts with #");
        };
        let start = rest.trim_ascii_start();
        let quote = start.chars().next().filter(|c| "\"'".contains(*c) && !settings.no_quotes);
        let value = match quote {
            Some(quote) => quoted(line.number, quote, &start[1..], &mut lines, settings)?,
            None => unquoted(text, rest).or_else(|cause| bad(line.number, cause))?.into(),
        };
        if quote != Some('\'') && !settings.keep_variables && has_variable(&value) {
            let cause = "the value seems to use a variable or a command, and import replaces \
                neither; write the value out, or give --keep-variables to store it as it is written";
            return bad(line.number, cause);
        }
        let value = Some(if quote == Some('"') { unescape(&value) } else { value }.into());
        let (place, key) = (Place::Line(line.number), name.into());
        emit(Record { place, db: None, key, value, expiry: None })
            .or_else(|cause| bad(line.number, cause))?;
    }
    Ok(())
}

/// `rest` is what follows the `=` in `line`.
fn unquoted<'a>(line: &str, rest: &'a str) -> std::result::Result<&'a str, &'static str> {
    let comment = rest.match_indices('#').find(|&(at, _)| rest[..at].ends_with([' ', '\t']));
    let value = rest[..comment.map_or(rest.len(), |(at, _)| at)].trim_ascii();
    let is_exported = line.trim_ascii_start().starts_with("export ");
    if value.ends_with('\\') {
        Err("the value ends in a backslash, which may join the next line to it; put the value in \
             single quotes")
    } else if value.contains("; export ")
        || (is_exported && value.split(' ').skip(1).any(is_assignment))
    {
        Err("the line seems to hold several shell statements or names; give each NAME=value a \
             line, or put the value in single quotes")
    } else {
        Ok(value)
    }
}

/// The text up to the closing quote, which may be on a later line, with its escapes as written.
fn quoted(
    line: u64,
    quote: char,
    start: &str,
    lines: &mut Lines,
    settings: &Settings,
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
        let Some(next) = lines.next()? else { return bad(line, "a quote is never closed") };
        searched = text.len();
        text.extend(["\n", &next.text]);
        if text.len() > settings.max_size() {
            return bad(line, "a quote is still open at --max-row-size");
        }
    }
}

/// Whether most programs would expand a variable in this value. A `$` in a password or a hash
/// seldom looks like one.
fn has_variable(value: &str) -> bool {
    let is_variable = |(at, _): (usize, &str)| {
        let after = &value[at + 1..];
        let name = after.split(|c: char| !c.is_ascii_alphanumeric() && c != '_').next();
        let is_name = name.is_some_and(|name| name.len() > 1 && is_upper_case(name));
        !value[..at].ends_with('\\') && (is_name || after.starts_with(['{', '(']))
    };
    let in_backticks = value.len() > 1 && value.starts_with('`') && value.ends_with('`');
    in_backticks || value.match_indices('$').any(is_variable)
}

/// This is also true of a blank line.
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

/// The names that the lines set, if they look like settings. Keys such as `year=2020/a` repeat their
/// names, and a table has a tab in every row.
pub fn names(sample: &[Line]) -> Option<Vec<&str>> {
    let lines = sample.iter().map(Line::unmarked).filter(|text| !is_comment(text));
    let names: Vec<_> = lines.clone().filter_map(|text| Some(split_name(text)?.0)).collect();
    // If a quoted value spans many lines, most of the lines are not assignments.
    let opens_quote =
        lines.clone().filter_map(split_name).any(|(_, rest)| rest.starts_with(['"', '\'']));
    let is_settings = (opens_quote || names.len() * 2 > lines.clone().count())
        && lines.clone().any(is_assignment)
        && names.iter().collect::<HashSet<_>>().len() * 2 > names.len()
        && !lines.clone().all(|text| text.trim_ascii().contains('\t'));
    is_settings.then_some(names)
}

pub fn is_typical(sample: &[Line]) -> bool {
    names(sample).is_some_and(|names| names.into_iter().all(is_upper_case))
}
