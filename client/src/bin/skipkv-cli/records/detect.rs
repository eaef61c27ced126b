//! Which format the first lines of a file are in.

use std::collections::HashSet;

use serde_core::de::IgnoredAny;

use super::cells::Syntax;
use super::lines::{Line, Lines};
use super::{Format, Result, Settings, bad, env, foreign};

pub const USUAL_DELIMITERS: [char; 3] = ['\t', ',', ';'];
/// These are never assumed, because keys often hold them.
const OTHER_DELIMITERS: [char; 6] = ['|', '¦', '^', '~', '\x01', '\x1f'];

pub enum Layout {
    Env {
        guessed: bool,
    },
    /// With this delimiter, or with none for one key a line.
    Table(Option<char>),
}

/// Takes the `sep=;` line with which a file can tell a spreadsheet its delimiter.
pub fn declared_delimiter(lines: &mut Lines, settings: &Settings) -> Result<Option<char>> {
    let may_have = !matches!(named_format(settings, None), Some(Format::Lines | Format::Env));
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
pub fn named_format(settings: &Settings, declared: Option<char>) -> Option<Format> {
    settings.format.or(match settings.extension() {
        _ if settings.delimiter.or(declared).is_some() => Some(Format::Csv),
        "csv" | "tsv" | "tab" => Some(Format::Csv),
        "jsonl" | "ndjson" => Some(Format::Jsonl),
        "json" => Some(Format::Json),
        "yaml" | "yml" | "toml" | "ini" | "txt" => None,
        // Such as `.env`, `app.env` and `.env.local`.
        _ => settings.name.split('.').skip(1).any(|part| part == "env").then_some(Format::Env),
    })
}

/// It looks at the start of the text and not at lines, since a whole document may be on one.
pub fn is_json(head: &str, settings: &Settings, declared: Option<char>) -> bool {
    if let Some(format) = named_format(settings, declared) {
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

/// For a file that is not JSON.
pub fn layout(sample: &[Line], settings: &Settings, declared: Option<char>) -> Result<Layout> {
    let format = named_format(settings, declared);
    let delimiter = match (format, settings.delimiter.or(declared)) {
        (Some(Format::Env), _) => return Ok(Layout::Env { guessed: false }),
        (Some(Format::Lines), _) => None,
        (_, Some(delimiter)) => Some(delimiter),
        (Some(Format::Tsv), _) => Some('\t'),
        (Some(_), _) => {
            check_other_delimiters(sample, settings)?;
            Some(table_delimiter(sample, settings)?)
        }
        (None, _) => {
            if !settings.names_columns() {
                foreign::check_name(sample, settings)?;
                if env::is_typical(sample, settings) {
                    return Ok(Layout::Env { guessed: true });
                }
                foreign::check_lines(sample, settings)?;
            }
            check_other_delimiters(sample, settings)?;
            table_or_keys(sample, settings)?
        }
    };
    Ok(Layout::Table(delimiter))
}

/// Fails if most rows start with a key of their own and then a delimiter that is never assumed.
/// Keys such as `user|1` and `user|2` pass, since as columns they would be one key. So does a table
/// in which every row has a usual delimiter, unless that may be the decimal comma of `a|1,5`.
fn check_other_delimiters(sample: &[Line], settings: &Settings) -> Result<()> {
    let usual = likeliest_delimiter(sample, settings).ok().flatten();
    let is_doubtful = settings.format.is_none() && sample.iter().all(may_have_decimal_comma);
    if usual.is_some_and(|usual| usual.split == usual.rows) && !is_doubtful {
        return Ok(());
    }
    // URLs and version ranges hold these.
    let is_table = named_format(settings, None).is_some();
    for delimiter in OTHER_DELIMITERS.into_iter().filter(|c| is_table || !"^~".contains(*c)) {
        let mut rows = Syntax::new(Some(delimiter), settings).rows(sample);
        // Rows that are malformed under this delimiter count against it.
        let total = sample.iter().filter(|line| !line.is_blank()).count();
        rows.retain(|row| match &row.cells[..] {
            [first, ..] if first.text.is_empty() => false,
            [first, _, ..] => first.quoted || !first.text.contains(USUAL_DELIMITERS),
            _ => false,
        });
        let keys: HashSet<_> = rows.iter().map(|row| row.text(0)).collect();
        if keys.len() * 2 > total {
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

fn may_have_decimal_comma(line: &Line) -> bool {
    let is_digit = |c: char| c.is_ascii_digit();
    let parts = line.text.split_once(',');
    line.is_blank() || parts.is_some_and(|(a, b)| a.ends_with(is_digit) && b.starts_with(is_digit))
}

struct Candidate {
    delimiter: char,
    /// How many rows it splits, of how many that are not blank.
    split: usize,
    rows: usize,
    first_line: u64,
}

impl Candidate {
    fn doubt(&self) -> String {
        format!("{:?} may separate columns or be part of the key", self.delimiter)
    }
}

fn likeliest_delimiter(sample: &[Line], settings: &Settings) -> Result<Option<Candidate>> {
    let candidate = |delimiter| {
        let mut rows = Syntax::new(Some(delimiter), settings).rows(sample);
        rows.retain(|row| row.filled() > 0);
        let total = rows.len();
        rows.retain(|row| row.cells.len() > 1);
        Some(Candidate {
            delimiter,
            split: rows.len(),
            rows: total,
            first_line: rows.first()?.line,
        })
    };
    let mut found: Vec<_> = USUAL_DELIMITERS.into_iter().filter_map(candidate).collect();
    found.sort_by_key(|candidate| std::cmp::Reverse(candidate.split));
    // Values often hold commas and seldom tabs, so a tab wins a tie.
    if let [best, second, ..] = &found[..]
        && best.split == second.split
        && (best.delimiter != '\t' || settings.extension() == "csv")
    {
        let (one, other) = (best.delimiter, second.delimiter);
        let cause = format!(
            "the columns could be separated by {one:?} or by {other:?}; say which with --delimiter"
        );
        return bad(best.first_line, cause);
    }
    Ok(found.into_iter().next())
}

/// For a file that is known to be a table.
fn table_delimiter(sample: &[Line], settings: &Settings) -> Result<char> {
    let named_for_tabs = matches!(settings.extension(), "tsv" | "tab");
    let Some(found) = likeliest_delimiter(sample, settings)? else {
        if settings.format.is_none() {
            foreign::check_lines(sample, settings)?;
        }
        return Ok(if named_for_tabs { '\t' } else { ',' });
    };
    // One column of a real TSV holds commas as prose does; a misnamed CSV has one in every row.
    let spaced = format!("{} ", found.delimiter);
    let like_prose =
        found.split < found.rows || sample.iter().any(|line| line.text.contains(&spaced));
    if named_for_tabs && settings.format.is_none() && found.delimiter != '\t' && like_prose {
        let cause = format!("{}; give --format tsv, or --format csv", found.doubt());
        return bad(found.first_line, cause);
    }
    Ok(found.delimiter)
}

/// For a file whose name does not say that it is a table.
fn table_or_keys(sample: &[Line], settings: &Settings) -> Result<Option<char>> {
    let ask = |line, sign: &str, table: &str| {
        let advice = format!("give --format lines for one key a line, or --format {table}");
        bad(line, format!("{sign}; {advice}"))
    };
    let Some(found) = likeliest_delimiter(sample, settings)? else {
        let quoted = |line: &&Line| {
            let text = line.unmarked().trim_ascii();
            text.starts_with('"') && text.ends_with('"')
        };
        return match sample.iter().find(quoted).filter(|_| !settings.no_quotes) {
            Some(line) => ask(line.number, "the quotes may or may not be part of the key", "csv"),
            None => Ok(None),
        };
    };
    let splits_most = found.split * 2 > found.rows;
    let named_as_text = settings.extension() == "txt" && found.delimiter != '\t';
    match (splits_most, named_as_text) {
        (true, false) => Ok(Some(found.delimiter)),
        (false, true) => Ok(None),
        _ => ask(
            found.first_line,
            &found.doubt(),
            if found.delimiter == '\t' { "tsv" } else { "csv" },
        ),
    }
}
