//! Rows to records, with an account of what was assumed or tidied.

use super::cells::{Row, Syntax};
use super::columns::Columns;
use super::fault::{Parsed, Place, Result, bad, bad_file, excerpt};
use super::lines::{Line, Lines};
use super::notes::Notes;
use super::record::{Emit, Record};
use super::settings::{Column, Settings};
use super::{exported, heading};

const TRIMMED: &str = "fields with spaces trimmed from their ends, which --keep-spaces keeps";
const TOTALS: [&str; 4] = ["total", "totals", "grand total", "sum"];

/// Takes the header from `lines`, and any title above it. `sample` is a copy of the next lines.
pub fn take_header(
    lines: &mut Lines,
    sample: &[Line],
    syntax: Syntax,
    settings: &Settings,
    notes: &mut Notes,
) -> Result<Option<Row>> {
    let by_name =
        matches!(settings.columns, Some((Column::Named(_), _) | (_, Some(Column::Named(_)))))
            || matches!(settings.expiry(), Some((Column::Named(_), _)));
    let is_announced = settings.header || by_name;
    let rows = syntax.rows(sample);
    let Some(first) = rows.first() else { return Ok(None) };
    // A row may end before its expiry time, but not every row.
    if let Some((&Column::At(at), _)) = settings.expiry()
        && rows.iter().all(|row| row.cells.len() <= at)
    {
        return bad_file(format!("there is no column {} for the expiry times", at + 1));
    }
    let shown = excerpt(first.text(0));
    if settings.no_header {
        return Ok(None);
    } else if is_announced && settings.skip_lines > 0 {
        // Whoever skips lines and announces a header has said where the table starts.
    } else if let Some(&Row { line, .. }) = heading::find(&rows) {
        if line > first.line {
            lines.skip_to(line - 1)?;
            notes.add(format!("the header is on line {line}, so all from the title {shown} to there was passed over"));
        } else if !is_announced && first.column("key").and(first.column("value")).is_none() {
            notes.add(format!("line {line} was taken for the header; --no-header imports it"));
        }
    } else {
        heading::check(&rows, is_announced)?;
        if !is_announced {
            let layout = syntax.delimiter.map(|c| format!("columns separated by {c:?}"));
            let layout = layout.unwrap_or("one key a line".into());
            notes.add(format!("read as {layout}, with no header: the first key is {shown}"));
            return Ok(None);
        }
    }
    let mut rows = std::iter::from_fn(|| syntax.read_row(|| lines.next()).transpose());
    rows.find(|row| !matches!(row, Ok(row) if row.filled() == 0)).transpose()
}

pub fn read(
    mut lines: Lines,
    syntax: Syntax,
    header: Option<&Row>,
    settings: &Settings,
    notes: &mut Notes,
    emit: Emit,
) -> Result<()> {
    let mut columns = header.map(|row| Columns::find(row, true, settings)).transpose()?;
    if let Some((header, columns)) = header.zip(columns.as_ref()) {
        let key = header.text(columns.key);
        if settings.columns.is_none() && !key.trim().eq_ignore_ascii_case("key") {
            notes.add(format!("the keys are column {}; --columns picks another", excerpt(key)));
        }
        if let Some(flag) = columns.unused_expiry().filter(|_| settings.columns.is_some()) {
            notes.add(format!("no expiry times were set; {flag} would keep them"));
        }
    }
    let is_exported = columns.as_ref().is_some_and(|columns| columns.exported.is_some());
    let mut total = None;
    while let Some(row) = syntax.read_row(|| lines.next())? {
        let place = Place::Line(row.line);
        if row.filled() == 0 && !(is_exported && exported::is_empty_key(&row)) {
            notes.count("blank rows passed over", place);
            continue;
        }
        // Files that were joined together repeat their header.
        if header.is_some_and(|header| header.texts().eq(row.texts())) {
            if is_exported {
                continue;
            }
            notes.count("rows that repeat the header, and were imported like any other", place);
        }
        let columns = match &mut columns {
            Some(columns) => columns,
            unknown => unknown.insert(Columns::find(&row, false, settings)?),
        };
        let is_total = TOTALS.iter().any(|name| row.text(columns.key).eq_ignore_ascii_case(name));
        total = (is_total && columns.value.is_some()).then_some(place);
        record(&row, columns, notes).and_then(&mut *emit).or_else(|cause| bad(row.line, cause))?;
    }
    if let Some(place) = total {
        notes.add(format!("{place} looks like a row of totals, and was read like any other"));
    }
    Ok(())
}

fn record(row: &Row, columns: &Columns, notes: &mut Notes) -> Parsed<Record> {
    columns.check_extra(row)?;
    let place = Place::Line(row.line);
    let mut cell = |at: usize, role: &str| {
        let missing = || format!("the row has no column {} for the {role}", at + 1);
        let cell = row.cells.get(at).ok_or_else(missing)?;
        if cell.trimmed {
            notes.count(TRIMMED, place);
        }
        match &columns.exported {
            Some(exported) => exported.restore(row, at),
            None => Ok(cell.text.clone().into_bytes()),
        }
    };
    let key = cell(columns.key, "key")?;
    if key.is_empty() && !row.cells[columns.key].quoted {
        return Err("the key is missing; write \"\" if the empty key is meant".into());
    }
    let value = columns.value.map(|at| cell(at, "value")).transpose()?;
    let expiry = match (columns.expiry, &columns.exported) {
        (Some((at, parser)), Some(_)) => parser.parse(exported::unguarded(row.text(at)))?,
        (Some((at, parser)), None) => parser.parse(row.text(at))?,
        (None, Some(exported)) => exported.expiry(row)?,
        (None, None) => None,
    };
    let db = columns.exported.as_ref().map_or(Ok(None), |exported| exported.db(row))?;
    Ok(Record { place, db, key, value, expiry })
}
