//! Which format the first lines of a file are in.

use std::cmp::Reverse;
use std::collections::HashSet;

use serde_core::de::IgnoredAny;

use super::cells::Syntax;
use super::fault::{Result, bad};
use super::lines::{Line, Lines};
use super::notes::Notes;
use super::settings::{Format, Settings};
use super::{env, foreign, heading};

pub const USUAL_DELIMITERS: [char; 3] = ['\t', ',', ';'];
/// These are never assumed, because keys often hold them.
const OTHER_DELIMITERS: [char; 6] = ['|', '¦', '^', '~', '\x01', '\x1f'];

pub enum Layout {
    Env,
    /// With this delimiter, or with none for one key a line.
    Table(Option<char>),
}

/// Takes the `sep=;` line with which a file can tell a spreadsheet its delimiter.
pub fn declared_delimiter(lines: &mut Lines, settings: &Settings) -> Result<Option<char>> {
    let may_have = !matches!(named_format(settings), Some(Format::Lines | Format::Env));
    let declared = lines.glance().and_then(|line| {
        let delimiter = line.text.trim_matches('"').strip_prefix("sep=")?.parse().ok();
        delimiter.filter(|c| ",;\t|".contains(*c) && may_have)
    });
    if declared.is_some() {
        lines.next()?;
    }
    Ok(declared)
}

/// The format that the flags or the file's name give.
pub fn named_format(settings: &Settings) -> Option<Format> {
    settings.format.or(match settings.extension() {
        _ if settings.delimiter.is_some() => Some(Format::Csv),
        "csv" | "tsv" | "tab" => Some(Format::Csv),
        "jsonl" | "ndjson" => Some(Format::Jsonl),
        "json" => Some(Format::Json),
        name if name == "txt" || foreign::is_named(settings) => None,
        // Such as `.env`, `app.env` and `.env.local`.
        _ => settings.name.split('.').skip(1).any(|part| part == "env").then_some(Format::Env),
    })
}

/// It looks at the start of the text and not at lines, since a whole document may be on one.
pub fn is_json(head: &str, settings: &Settings) -> bool {
    if let Some(format) = named_format(settings) {
        let is_misnamed = settings.format.is_none() && settings.delimiter.is_none();
        return matches!(format, Format::Jsonl | Format::Json | Format::JsonObject)
            || (is_misnamed && starts_document(head));
    }
    // A brace is not enough: `{user}:1` is a common kind of key.
    let opens_json = |line: &str| {
        let text = line.trim_start_matches('\u{feff}').trim_ascii();
        let inside = text.trim_start_matches(['[', ' ']).strip_prefix('{');
        inside.map(str::trim_ascii_start).is_some_and(|it| it.is_empty() || it.starts_with('"'))
    };
    starts_document(head)
        || head.starts_with("[\"")
        || head.lines().flat_map(|line| line.split('\r')).take(3).any(opens_json)
}

/// Whether the text is one array or object, or the start of one.
fn starts_document(head: &str) -> bool {
    head.trim_ascii_start().starts_with(['[', '{'])
        && serde_json::from_str::<IgnoredAny>(head).err().is_none_or(|error| error.is_eof())
}

/// Works out the layout of a file that is not JSON.
pub fn layout(sample: &[Line], settings: &Settings, notes: &mut Notes) -> Result<Layout> {
    // A header such as `key;value` shows the delimiter, whatever the title and the values hold.
    let splits_header = |&delimiter: &char| {
        let rows = Syntax::new(Some(delimiter), settings).rows(sample);
        heading::find(&rows).is_some_and(|row| row.filled() > 1) && !settings.no_header
    };
    let format = named_format(settings);
    let delimiter = match (format, settings.delimiter) {
        (Some(Format::Env), _) => return Ok(Layout::Env),
        (Some(Format::Lines), _) => None,
        (_, Some(delimiter)) => Some(delimiter),
        (Some(Format::Tsv), _) => Some('\t'),
        (None, _)
            if env::is_typical(sample)
                && !foreign::is_named(settings)
                && !settings.names_columns() =>
        {
            notes.add("read as a .env file: each NAME=value is a key and its value");
            return Ok(Layout::Env);
        }
        _ if let Some(found) = USUAL_DELIMITERS.into_iter().chain(['|']).find(splits_header) => {
            Some(found)
        }
        _ => find_delimiter(sample, settings, format.is_some())?,
    };
    Ok(Layout::Table(delimiter))
}

/// `None` stands for one key a line. `is_table` is set if a flag or the file's name says so.
fn find_delimiter(sample: &[Line], settings: &Settings, is_table: bool) -> Result<Option<char>> {
    // Each delimiter that occurs, with how many rows it splits, of how many, and the first of them.
    let count = |delimiter| {
        let rows = Syntax::new(Some(delimiter), settings).rows(sample);
        let mut split = rows.iter().filter(|row| row.cells.len() > 1).peekable();
        let line = split.peek()?.line;
        Some((delimiter, split.count(), rows.len(), line))
    };
    let mut found: Vec<_> = USUAL_DELIMITERS.into_iter().filter_map(count).collect();
    found.sort_by_key(|&(_, split, ..)| Reverse(split));
    let is_guess = settings.format.is_none();
    if is_guess && !settings.names_columns() && (!is_table || found.is_empty()) {
        foreign::check(sample, settings)?;
    }
    let splits_all = found.first().is_some_and(|(_, split, rows, _)| split == rows);
    if !splits_all || (is_guess && sample.iter().all(may_have_decimal_comma)) {
        check_other_delimiters(sample, settings, is_table)?;
    }
    let ask = |line, sign: &str, table: &str| {
        bad(line, format!("{sign}; give --format lines for one key a line, or --format {table}"))
    };
    let extension = settings.extension();
    let is_tsv = matches!(extension, "tsv" | "tab");
    let Some(&(best, split, rows, line)) = found.first() else {
        let is_quoted = |text: &str| text.starts_with('"') && text.ends_with('"');
        return match sample.iter().find(|line| is_quoted(line.unmarked().trim_ascii())) {
            _ if is_table => Ok(Some(if is_tsv { '\t' } else { ',' })),
            Some(line) if !settings.no_quotes => {
                ask(line.number, "the quotes may or may not be part of the key", "csv")
            }
            _ => Ok(None),
        };
    };
    // Values often hold commas and seldom tabs, so a tab wins a tie.
    if let Some((other, ..)) = found.get(1).filter(|second| second.1 == split)
        && (best != '\t' || extension == "csv")
    {
        let cause = format!("the columns could be separated by {best:?} or by {other:?}");
        return bad(line, format!("{cause}; say which with --delimiter"));
    }
    let doubt = format!("{best:?} may separate columns or be part of the key");
    // In a real TSV, commas appear here and there in one column. A misnamed CSV has one in every
    // row.
    let like_prose =
        !splits_all || sample.iter().any(|line| line.text.contains(&format!("{best} ")));
    if is_tsv && is_guess && best != '\t' && like_prose {
        return bad(line, format!("{doubt}; give --format tsv, or --format csv"));
    }
    match (is_table || split * 2 > rows, !is_table && extension == "txt" && best != '\t') {
        (true, false) => Ok(Some(best)),
        (false, true) => Ok(None),
        _ => ask(line, &doubt, if best == '\t' { "tsv" } else { "csv" }),
    }
}

/// Fails if most rows start with a key of their own and then a delimiter that is never assumed.
/// Keys such as `user|1` and `user|2` pass, since as columns they would be one key.
fn check_other_delimiters(sample: &[Line], settings: &Settings, is_table: bool) -> Result<()> {
    // URLs and version ranges hold `^` and `~`.
    for delimiter in OTHER_DELIMITERS.into_iter().filter(|c| is_table || !"^~".contains(*c)) {
        let mut rows = Syntax::new(Some(delimiter), settings).rows(sample);
        rows.retain(|row| match &row.cells[..] {
            [key, _, ..] => {
                !key.text.is_empty() && (key.quoted || !key.text.contains(USUAL_DELIMITERS))
            }
            _ => false,
        });
        let keys: HashSet<_> = rows.iter().map(|row| row.text(0)).collect();
        if keys.len() * 2 > sample.iter().filter(|line| !line.is_blank()).count() {
            let spelt = match delimiter.is_control() {
                true => format!("$'\\x{:02x}'", u32::from(delimiter)),
                false => format!("'{delimiter}'"),
            };
            let cause = format!(
                "the columns seem to be separated by {delimiter:?}; give --delimiter {spelt}. If it \
                 is part of the keys, give the true delimiter, or --format lines if there is none"
            );
            return bad(rows[0].line, cause);
        }
    }
    Ok(())
}

/// In `a|1,5` the comma is no delimiter.
fn may_have_decimal_comma(line: &Line) -> bool {
    let is_digit = |c: char| c.is_ascii_digit();
    let parts = line.text.split_once(',');
    line.is_blank() || parts.is_some_and(|(a, b)| a.ends_with(is_digit) && b.starts_with(is_digit))
}
