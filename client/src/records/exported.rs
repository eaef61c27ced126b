//! The names that `export` uses, and the CSV that it writes, which `import` knows by its header.
//!
//! A cell that a spreadsheet would run or rewrite gets an apostrophe in front. A key or value that is
//! not text is written in base64, and a column says which of them are. Under any other header an
//! apostrophe is data.

use std::io::{self, Write};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::cells::{Row, Syntax};
use super::detect::USUAL_DELIMITERS;
use super::expiry::Expiry;
use super::fault::{Parsed, Result, excerpt};
use super::lines::Lines;
use super::settings::{Format, Settings};

pub const DB: &str = "db";
pub const EXPIRY: &str = "expires_at_ms";
/// The fields of a row in JSON.
pub const FIELDS: [&str; 4] = [DB, "key", "value", EXPIRY];
/// The cell in the column `base64`. Bit 0 of its index stands for the key, and bit 1 for the value.
const BASE64_MARKS: [&str; 4] = ["", "key", "value", "both"];
const MONTHS: &str =
    "january february march april may june july august september october november december";

pub fn write_header(out: &mut impl Write, with_db: bool) -> io::Result<()> {
    writeln!(out, "key,value,{EXPIRY},base64{}", if with_db { ",db" } else { "" })
}

pub fn write_row(
    out: &mut impl Write,
    db: Option<u32>,
    key: &[u8],
    value: &[u8],
    expires_at_ms: Option<i64>,
) -> io::Result<()> {
    let mark = usize::from(write_cell(out, key)?) + 2 * usize::from(write_cell(out, value)?);
    // A spreadsheet would save a number of 13 digits as 4.10244E+12.
    let expiry = expires_at_ms.map(|ms| format!("'{ms}")).unwrap_or_default();
    let db = db.map(|db| format!(",{db}")).unwrap_or_default();
    writeln!(out, "{expiry},{}{db}", BASE64_MARKS[mark])
}

/// Writes the comma too. Returns whether the cell is in base64.
fn write_cell(out: &mut impl Write, bytes: &[u8]) -> io::Result<bool> {
    // Spreadsheets drop these, and terminals obey them.
    let is_unsafe = |c: char| c.is_control() && !matches!(c, '\t' | '\n');
    let text = str::from_utf8(bytes).ok().filter(|text| !text.contains(is_unsafe));
    let cell = text.map_or_else(|| STANDARD.encode(bytes), |text| text.replace('"', "\"\""));
    write!(out, "\"{}{cell}\",", if needs_guard(&cell) { "'" } else { "" })?;
    Ok(text.is_none())
}

/// A leading apostrophe needs a guard too, or the importer would take it for the guard and drop it.
fn needs_guard(text: &str) -> bool {
    // Some spreadsheets trim a cell first, and some take the full-width signs.
    text.starts_with(['\'', '\t', '\r', '\n'])
        || text.trim_start().starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠'])
        || would_be_rewritten(text)
}

/// Whether a spreadsheet may take the text for a number, date or truth value and spell it anew.
fn would_be_rewritten(text: &str) -> bool {
    let is_month = |word: &str| word.len() >= 3 && MONTHS.split(' ').any(|m| m.starts_with(word));
    let is_figure = |c: char| c.is_ascii_digit() || " .,:/+-%$€£()".contains(c);
    let mut words = text.split(is_figure).map(str::to_ascii_lowercase);
    let is_figures = text.contains(|c: char| c.is_ascii_digit())
        && words.all(|word| matches!(&*word, "" | "e" | "t" | "am" | "pm") || is_month(&word));
    let survives = || text.len() <= 11 && text.parse::<f64>().is_ok_and(|n| n.to_string() == text);
    (is_figures && !survives()) || ["true", "false"].iter().any(|t| text.eq_ignore_ascii_case(t))
}

pub(super) fn unguarded(text: &str) -> &str {
    text.strip_prefix('\'').filter(|rest| needs_guard(rest)).unwrap_or(text)
}

/// Takes the next line if it is the header of an export, with any usual delimiter.
pub(super) fn take_header(lines: &mut Lines, settings: &Settings) -> Result<Option<(Syntax, Row)>> {
    let may_be =
        matches!(settings.format, None | Some(Format::Csv | Format::Tsv)) && !settings.no_header;
    let line = lines.glance().filter(|_| may_be);
    let header = USUAL_DELIMITERS.into_iter().chain(settings.delimiter).find_map(|delimiter| {
        let syntax = Syntax::new(Some(delimiter), settings);
        let row = syntax.rows(line.as_slice()).pop()?;
        Exported::find(&row).map(|_| (syntax, row))
    });
    if header.is_some() {
        lines.next()?;
    }
    Ok(header)
}

/// Where the columns of an export are. A spreadsheet may have moved them, or added some.
pub(super) struct Exported {
    key: usize,
    value: usize,
    expiry: usize,
    base64: usize,
    db: Option<usize>,
}

impl Exported {
    pub fn find(header: &Row) -> Option<Self> {
        let [key, value, expiry, base64, db] =
            ["key", "value", EXPIRY, "base64", DB].map(|name| header.column(name));
        Some(Self { key: key?, value: value?, expiry: expiry?, base64: base64?, db })
    }

    pub fn reads(&self, column: usize) -> bool {
        [Some(self.expiry), Some(self.base64), self.db].contains(&Some(column))
    }

    /// The bytes that `write_row` was given for a column.
    pub fn restore(&self, row: &Row, column: usize) -> Parsed<Vec<u8>> {
        let mark = row.text(self.base64);
        let Some(bits) = BASE64_MARKS.iter().position(|name| mark.eq_ignore_ascii_case(name))
        else {
            return Err(format!(
                "the base64 column takes key, value or both, not {}",
                excerpt(mark)
            ));
        };
        let text = unguarded(row.text(column));
        if (column == self.key && bits & 1 != 0) || (column == self.value && bits & 2 != 0) {
            let decoded = STANDARD.decode(text);
            return decoded
                .map_err(|error| format!("column {} is not base64: {error}", column + 1));
        }
        Ok(text.into())
    }

    pub fn expiry(&self, row: &Row) -> Parsed<Option<Expiry>> {
        let text = row.text(self.expiry).trim_start_matches('\'');
        (!text.is_empty()).then(|| parse_expiry(text)).transpose()
    }

    pub fn db(&self, row: &Row) -> Parsed<Option<u32>> {
        self.db.map(|column| parse_db(row.text(column))).transpose()
    }
}

pub(super) fn parse_expiry(text: &str) -> Parsed<Expiry> {
    whole(text).parse().ok().filter(|&ms| ms > 0).map(Expiry::At).ok_or_else(|| {
        format!("{EXPIRY} must be a whole number of milliseconds since 1970, not {}", excerpt(text))
    })
}

pub(super) fn parse_db(text: &str) -> Parsed<u32> {
    whole(text)
        .parse()
        .map_err(|_| format!("{DB} must be a database's number, not {}", excerpt(text)))
}

/// pandas writes `7.0` for 7 in a column that has empty cells.
fn whole(number: &str) -> &str {
    number.strip_suffix(".0").unwrap_or(number)
}

/// Tells the empty key with an empty value from a blank row, by how `write_row` quotes it.
pub(super) fn is_empty_key(row: &Row) -> bool {
    row.cells.iter().map(|cell| cell.quoted).eq([true, true, false, false])
}
