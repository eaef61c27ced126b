//! Whether the first rows of a table are data. A doubt is put to the user, never settled here.

use super::cells::Row;
use super::fault::{Result, bad, excerpt};

/// How far down a header is looked for.
const TOP_ROWS: usize = 8;
/// How many rows it takes to show what a column usually holds.
const ENOUGH_ROWS: usize = 3;

const KEY_NAMES: &str = "key keys id name word code title label email url username";
const VALUE_NAMES: &str = "value values val description text data count amount price score";
const NUMBER_NAMES: &str = "key keys id value values val count amount price score";
/// These names are often data, so one of them alone does not suggest a header.
const OTHER_NAMES: &str = "k v sku item field setting parameter property attribute variable option \
    term content schlüssel wert clé valeur clave chave valor chiave valore";

/// A header that is beyond doubt, and has at most a title above it. `rows` has no blank
/// rows, here and below.
pub fn find(rows: &[Row]) -> Option<&Row> {
    let at = (0..rows.len().min(TOP_ROWS)).find(|&at| is_header(&rows[at..]))?;
    let header = &rows[at];
    let has_space = |row: &Row| row.cells.get(1).is_some_and(|cell| cell.trimmed);
    let is_title = |row: &Row| {
        let is_prose = has_space(row) && !has_space(header) && row.text(0).contains(' ');
        row.filled() == 1 || is_prose || row.text(0).starts_with('#') || row.text(0).ends_with(':')
    };
    // Under `count,word`, the first column may not be the key.
    let is_reversed = is_among(VALUE_NAMES, &last_word(header.text(0))) && !has_anchor(header);
    // `alpha,` directly above `label,Name` may be a key with an empty value, above another key.
    let may_be_data = |pair: &[Row]| {
        pair[0].cells.len() > 1 && pair[1].line == pair[0].line + 1 && is_word(pair[0].text(0))
    };
    let titles_fit = rows[..at].iter().all(is_title)
        && (at == 0 || header.filled() > 1)
        && (has_anchor(header) || !rows[..=at].windows(2).any(may_be_data));
    (titles_fit && !is_reversed).then_some(header)
}

/// For a table in which `find` found nothing. Fails if it seems to open with a title, or with a
/// header that was not announced.
pub fn check(rows: &[Row], is_announced: bool) -> Result<()> {
    let Some(first) = rows.first() else { return Ok(()) };
    let shown = excerpt(first.text(0));
    if let Some(start) = start_below_title(rows, is_announced) {
        let cause = format!(
            "{shown} looks like a title above the table; pass over it with --skip-lines {}, or \
             give --no-header if it is data",
            start - 1
        );
        return bad(first.line, cause);
    }
    if !is_announced && (may_be_header(rows) || is_header(rows)) {
        let cause = format!(
            "the row that starts with {shown} may be a header or data; give --header to pass over \
             it, or --no-header to import it"
        );
        return bad(first.line, cause);
    }
    Ok(())
}

/// The line on which the table starts, if something else may come first.
fn start_below_title(rows: &[Row], is_announced: bool) -> Option<u64> {
    let (first, second) = (rows.first()?, rows.get(1).filter(|_| !is_header(rows))?);
    let width = rows.iter().map(Row::filled).max().filter(|&width| width > 1)?;
    let later_header = (1..rows.len().min(TOP_ROWS)).find(|&at| {
        let stands_out = rows[at].line > rows[at - 1].line + 1 || (is_announced && at == 1);
        is_header(&rows[at..]) || (stands_out && may_be_header(&rows[at..]))
    });
    // A spreadsheet pads a title with delimiters, which makes it look like a key with no value.
    let stands_apart =
        first.cells.len() < width || first.text(0).contains(' ') || second.line > first.line + 1;
    let first_full = rows.iter().take(TOP_ROWS).position(|row| row.filled() > 1);
    let start = later_header.or(first_full.filter(|_| first.filled() == 1 && stands_apart))?;
    Some(rows[start].line)
}

/// Whether the first of these rows can hardly be data: it has two usual names of columns, as
/// `key,value` and `id,name` have, or a name for numbers above a column of them.
fn is_header(rows: &[Row]) -> bool {
    let row = &rows[0];
    let is_known =
        |word: &str| [KEY_NAMES, VALUE_NAMES, OTHER_NAMES].iter().any(|set| is_among(set, word));
    // `my_key,my_value` and `title,Page title` are data as often as not.
    let has_anchor = has_anchor(row);
    let name = |text: &str| if has_anchor { last_word(text) } else { text.trim().to_lowercase() };
    let mut names = row.texts().map(name).filter(|name| is_known(name));
    let has_two_names = names.next().is_some_and(|one| names.any(|other| other != one));
    let is_number = |text: &str| text.chars().all(|c| c.is_ascii_digit() || " .,+-".contains(c));
    let names_numbers =
        |at| is_among(NUMBER_NAMES, &last_word(row.text(at))) && all_below(rows, at, is_number);
    row.texts().all(could_be_name) && (has_two_names || (0..row.filled()).any(names_numbers))
}

fn has_anchor(row: &Row) -> bool {
    row.column("key").or(row.column("value")).is_some()
}

fn is_word(text: &str) -> bool {
    !text.contains([' ', '#', ':'])
}

fn may_be_header(rows: &[Row]) -> bool {
    let row = &rows[0];
    let has_digit = |text: &str| text.contains(|c: char| c.is_ascii_digit());
    let differs = |at| !has_digit(row.text(at)) && all_below(rows, at, has_digit);
    row.texts().all(could_be_name) && (row.texts().any(is_usual) || (0..row.filled()).any(differs))
}

fn all_below(rows: &[Row], column: usize, test: impl Fn(&str) -> bool) -> bool {
    let cells = rows[1..].iter().map(|row| row.text(column)).filter(|text| !text.is_empty());
    cells.clone().count() >= ENOUGH_ROWS && cells.clone().all(test)
}

fn could_be_name(text: &str) -> bool {
    text.is_empty()
        || (text.len() <= 64 && text.contains(char::is_alphabetic) && !text.contains(':'))
}

fn is_usual(text: &str) -> bool {
    [KEY_NAMES, VALUE_NAMES].iter().any(|names| is_among(names, &last_word(text)))
}

/// Names such as `user_id` and `Product name` are known by their last word.
fn last_word(text: &str) -> String {
    text.trim().rsplit([' ', '_']).next().unwrap_or_default().to_lowercase()
}

fn is_among(names: &str, word: &str) -> bool {
    names.split(' ').any(|name| name == word)
}
