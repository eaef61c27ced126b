//! Whether the first rows of a table are data. A doubt is put to the user, never settled here.

use super::cells::Row;
use super::{Result, bad, excerpt};

/// How far down a header is looked for.
const TOP_ROWS: usize = 8;
/// How many rows it takes to show what a column usually holds.
const ENOUGH_ROWS: usize = 3;

const COLUMN_NAMES: &str = "key keys value values val id name word code title label description \
    text data count amount price score email url username";

/// Fails if the rows seem to open with a title, or with a header that was not announced.
pub fn check(rows: &[Row], header_expected: bool) -> Result<()> {
    let filled: Vec<&Row> = rows.iter().filter(|row| row.filled() > 0).collect();
    let Some((first, rest)) = filled.split_first() else { return Ok(()) };
    let shown = excerpt(first.text(0));
    if let Some(start) = start_below_title(&filled) {
        let cause = format!(
            "{shown} looks like a title above the table; pass over it with --skip-lines {}, or \
             give --no-header if it is data",
            start - 1
        );
        return bad(first.line, cause);
    }
    if !header_expected && is_header(first, rest) {
        let cause = format!(
            "the row that starts with {shown} looks like a header; give --header to pass over it, \
             or --no-header to import it"
        );
        return bad(first.line, cause);
    }
    if header_expected
        && let [second, below @ ..] = rest
        && !names_columns(first)
        && is_header(second, below)
    {
        let cause = format!(
            "this row looks like a header too; give --skip-lines {} with --header if it is one, or \
             with --no-header if it is data",
            second.line - 1
        );
        return bad(second.line, cause);
    }
    Ok(())
}

/// Whether this may be the key of a row that sums up the others.
pub fn is_total(key: &[u8]) -> bool {
    ["total", "totals", "grand total", "sum"].iter().any(|n| key.eq_ignore_ascii_case(n.as_bytes()))
}

/// The line on which the table starts, if something else comes first.
fn start_below_title(rows: &[&Row]) -> Option<u64> {
    let first = rows.first()?;
    let width = rows.iter().map(|row| row.filled()).max().filter(|&width| width > 1)?;
    if !names_columns(first) {
        let later_header = (1..rows.len().min(TOP_ROWS)).find(|&at| {
            let after_gap = rows[at].line > rows[at - 1].line + 1;
            names_columns(rows[at]) || (after_gap && is_header(rows[at], &rows[at + 1..]))
        });
        if let Some(at) = later_header {
            return Some(rows[at].line);
        }
    }
    // A spreadsheet pads a title with delimiters, which makes it look like a key with no value.
    let start = rows.iter().take(TOP_ROWS).find(|row| row.filled() > 1)?;
    let stands_apart = first.cells.len() < width
        || first.text(0).contains(' ')
        || rows[1..].first()?.line > first.line + 1;
    (first.filled() == 1 && stands_apart).then_some(start.line)
}

fn names_columns(row: &Row) -> bool {
    let usual = (0..row.filled()).filter(|&at| is_usual_name(row.text(at))).count();
    usual >= 2 && (0..row.filled()).all(|at| could_be_name(row.text(at)))
}

fn is_header(row: &Row, below: &[&Row]) -> bool {
    let columns = || 0..row.filled();
    let has_digit = |text: &str| text.contains(|c: char| c.is_ascii_digit());
    let differs_from_column = |at: usize| {
        let values = below.iter().map(|row| row.text(at)).filter(|text| !text.is_empty());
        !has_digit(row.text(at))
            && values.clone().count() >= ENOUGH_ROWS
            && values.clone().all(has_digit)
    };
    columns().all(|at| could_be_name(row.text(at)))
        && columns().any(|at| is_usual_name(row.text(at)) || differs_from_column(at))
}

fn could_be_name(text: &str) -> bool {
    text.is_empty()
        || (text.len() <= 64 && text.contains(char::is_alphabetic) && !text.contains(':'))
}

/// Also `user_id` and `Product name`, by their last word.
fn is_usual_name(text: &str) -> bool {
    let last_word = text.trim().rsplit([' ', '_']).next().unwrap_or_default();
    COLUMN_NAMES.split(' ').any(|name| name.eq_ignore_ascii_case(last_word))
}
