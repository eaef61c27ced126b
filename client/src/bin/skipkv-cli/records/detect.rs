//! Which format the first lines of a file are in.

use std::io::Read;

use super::cells::Syntax;
use super::text::{Line, Lines};
use super::{Format, Result, Settings, bad};

pub enum Layout {
    Jsonl,
    /// With this delimiter, or with none for one key a line.
    Table(Option<char>),
}

/// Takes the `sep=;` line with which a file can tell a spreadsheet its delimiter.
pub fn declared_delimiter(
    lines: &mut Lines<impl Read>,
    settings: &Settings,
) -> Result<Option<char>> {
    let declared = lines.peek()?.and_then(|line| {
        let delimiter = line.text.trim_matches('"').strip_prefix("sep=")?.parse().ok();
        delimiter.filter(|c| ",;\t|".contains(*c) && settings.format != Some(Format::Lines))
    });
    if declared.is_some() {
        lines.next()?;
    }
    Ok(declared)
}

pub fn layout(sample: &[Line], settings: &Settings, declared: Option<char>) -> Result<Layout> {
    let delimiter = settings.delimiter.or(declared);
    let format = settings.format.or(match &*settings.extension {
        _ if delimiter.is_some() => Some(Format::Csv),
        "csv" | "tsv" | "tab" => Some(Format::Csv),
        "jsonl" | "ndjson" | "json" => Some(Format::Jsonl),
        _ => looks_like_json(sample).then_some(Format::Jsonl),
    });
    let delimiter = match (format, delimiter) {
        (Some(Format::Jsonl), _) => return Ok(Layout::Jsonl),
        (Some(Format::Lines), _) => None,
        (_, Some(delimiter)) => Some(delimiter),
        (Some(Format::Tsv), _) => Some('\t'),
        (Some(Format::Csv), _) => Some(table_delimiter(sample, settings)?),
        (None, _) => table_or_keys(sample, settings)?,
    };
    Ok(Layout::Table(delimiter))
}

/// A brace is not enough: `{user}:1` is a common kind of key.
fn looks_like_json(sample: &[Line]) -> bool {
    sample.iter().take(3).any(|line| {
        let text = line.unmarked().trim_ascii().trim_start_matches(['[', ' ']);
        let inside = text.strip_prefix('{').map(str::trim_ascii_start);
        inside.is_some_and(|inside| inside.is_empty() || inside.starts_with('"'))
    })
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
    let mut found: Vec<_> = ['\t', ',', ';'].into_iter().filter_map(candidate).collect();
    found.sort_by_key(|candidate| std::cmp::Reverse(candidate.split));
    // Values often hold commas and seldom tabs, so a tab wins a tie.
    if let [best, second, ..] = &found[..]
        && best.split == second.split
        && (best.delimiter != '\t' || settings.extension == "csv")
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
    let named_for_tabs = matches!(&*settings.extension, "tsv" | "tab");
    let Some(found) = likeliest_delimiter(sample, settings)? else {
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
    let named_as_text = settings.extension == "txt" && found.delimiter != '\t';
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
