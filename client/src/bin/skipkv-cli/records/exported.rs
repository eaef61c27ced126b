//! The CSV that `export` writes, and that `import` knows by its heading.
//!
//! A cell that a spreadsheet would take for a formula gets an apostrophe in front. A key or value
//! that is not text is written in base64, and the last column says which of them are. Under any
//! other heading an apostrophe is data.

use std::io::{self, Write};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::cells::{Row, Syntax};
use super::detect::USUAL_DELIMITERS;
use super::expiry::parse_exported;
use super::lines::Lines;
use super::{Expiry, Format, Parsed, Result, Settings, excerpt};

pub const HEADING: &str = "key,value,expires_at_ms,base64";
/// The last cell, by whether the key and the value are in base64.
const BASE64_MARKS: [([bool; 2], &str); 4] = [
    ([false, false], ""),
    ([true, false], "key"),
    ([false, true], "value"),
    ([true, true], "both"),
];

pub fn write_row(
    out: &mut impl Write,
    key: &[u8],
    value: &[u8],
    expires_at_ms: Option<i64>,
) -> io::Result<()> {
    let encoded = [write_cell(out, key)?, write_cell(out, value)?];
    let mark = BASE64_MARKS.iter().find(|(which, _)| *which == encoded).map_or("", |mark| mark.1);
    writeln!(out, "{},{mark}", expires_at_ms.map(|ms| ms.to_string()).unwrap_or_default())
}

/// Writes the comma too. Returns whether the cell is in base64.
fn write_cell(out: &mut impl Write, bytes: &[u8]) -> io::Result<bool> {
    // Spreadsheets drop these, and terminals obey them.
    let is_unsafe = |c: char| c.is_control() && !matches!(c, '\t' | '\r' | '\n');
    let text = str::from_utf8(bytes).ok().filter(|text| !text.contains(is_unsafe));
    let cell = text.map_or_else(|| STANDARD.encode(bytes), |text| text.replace('"', "\"\""));
    write!(out, "\"{}{cell}\",", if needs_guard(&cell) { "'" } else { "" })?;
    Ok(text.is_none())
}

/// An apostrophe is guarded too, or reading would take it for the guard.
fn needs_guard(text: &str) -> bool {
    // Some spreadsheets trim a cell first, and some take the full-width signs.
    text.starts_with(['\'', '\t', '\r', '\n'])
        || text.trim_start().starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠'])
}

/// The heading of an exported table. A spreadsheet may have changed its delimiter, moved its
/// columns or added some.
pub(super) struct Heading {
    pub syntax: Syntax,
    pub row: Row,
    /// Where the columns of `HEADING` are.
    pub places: [usize; 4],
}

/// Takes the next line if it is that heading.
pub(super) fn take_heading(lines: &mut Lines, settings: &Settings) -> Result<Option<Heading>> {
    let may_be = matches!(settings.format, None | Some(Format::Csv | Format::Tsv))
        && settings.header != Some(false);
    let line = lines.glance().filter(|_| may_be);
    let heading = USUAL_DELIMITERS.into_iter().chain(settings.delimiter).find_map(|delimiter| {
        let syntax = Syntax::new(Some(delimiter), settings);
        let row = syntax.rows(line.as_slice()).pop()?;
        let place = |name| row.cells.iter().position(|cell| cell.text.eq_ignore_ascii_case(name));
        let places: Vec<_> = HEADING.split(',').filter_map(place).collect();
        Some(Heading { syntax, places: places.try_into().ok()?, row })
    });
    if heading.is_some() {
        lines.next()?;
    }
    Ok(heading)
}

impl Heading {
    /// The bytes that `write_row` was given for a column.
    pub fn restore(&self, row: &Row, column: usize) -> Parsed<Vec<u8>> {
        let [key, value, _, base64] = self.places;
        let mark = row.text(base64);
        let found = BASE64_MARKS.iter().find(|(_, name)| mark.eq_ignore_ascii_case(name));
        let Some(&([key_encoded, value_encoded], _)) = found else {
            return Err(format!(
                "the base64 column takes key, value or both, not {}",
                excerpt(mark)
            ));
        };
        let text = row.text(column);
        let text = text.strip_prefix('\'').filter(|rest| needs_guard(rest)).unwrap_or(text);
        if (column == key && key_encoded) || (column == value && value_encoded) {
            let decoded = STANDARD.decode(text);
            return decoded
                .map_err(|error| format!("column {} is not base64: {error}", column + 1));
        }
        Ok(text.into())
    }

    pub fn expiry(&self, row: &Row) -> Parsed<Option<Expiry>> {
        let [_, _, column, _] = self.places;
        Some(row.text(column)).filter(|text| !text.is_empty()).map(parse_exported).transpose()
    }
}

/// Tells the empty key with an empty value from a blank row, by how `write_row` quotes it.
pub(super) fn is_empty_key(row: &Row) -> bool {
    row.cells.iter().map(|cell| cell.quoted).eq([true, true, false, false])
}
