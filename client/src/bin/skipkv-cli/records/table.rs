//! Rows to records: which cell is the key, which the value, and that nothing else is left over.

use std::io::Read;
use std::mem;

use super::cells::{Row, Syntax};
use super::text::{Line, Lines};
use super::{Column, Record, Result, Settings, bad, excerpt, heading};

pub struct Table {
    syntax: Syntax,
    chosen: Option<(Column, Option<Column>)>,
    has_header: bool,
    header_was_settled: bool,
    /// Known once the first row is read.
    columns: Option<Columns>,
    assumption: Option<String>,
    blank_rows: u64,
    trimmed_cells: u64,
    first_trimmed_line: u64,
    /// The line of the latest row, if that looks like a total.
    total_line: Option<u64>,
}

#[derive(Clone, Copy)]
struct Columns {
    key: usize,
    value: Option<usize>,
    /// Anything in a cell past these is an error.
    width: usize,
}

impl Table {
    pub fn new(sample: &[Line], syntax: Syntax, settings: &Settings) -> Result<Self> {
        let by_name =
            matches!(settings.columns, Some((Column::Named(_), _) | (_, Some(Column::Named(_)))));
        let header = settings.header.or(by_name.then_some(true));
        // Whoever skips lines and announces a header has said where the table starts.
        if header.is_none() || (header == Some(true) && settings.skip_lines == 0) {
            heading::check(&syntax.rows(sample), header.is_some())?;
        }
        Ok(Self {
            syntax,
            chosen: settings.columns.clone(),
            has_header: header == Some(true),
            header_was_settled: header.is_some(),
            columns: None,
            assumption: None,
            blank_rows: 0,
            trimmed_cells: 0,
            first_trimmed_line: 0,
            total_line: None,
        })
    }

    pub fn read(&mut self, lines: &mut Lines<impl Read>) -> Result<Option<Record>> {
        while let Some(row) = self.syntax.read_row(|| lines.next())? {
            if row.filled() == 0 {
                self.blank_rows += 1;
                continue;
            }
            if let Some(columns) = self.columns {
                return self.record(row, columns).map(Some);
            }
            let columns = self.find_columns(&row)?;
            self.columns = Some(columns);
            self.assumption = self.describe(&row, columns);
            if !self.has_header {
                return self.record(row, columns).map(Some);
            }
        }
        Ok(None)
    }

    pub fn notes(&self) -> Vec<String> {
        let blank = format!("blank rows passed over: {}", self.blank_rows);
        let trimmed = format!(
            "fields with spaces trimmed from their ends: {}, the first on line {}; --keep-spaces \
             keeps them",
            self.trimmed_cells, self.first_trimmed_line
        );
        let counted = [(self.blank_rows, blank), (self.trimmed_cells, trimmed)];
        let counted = counted.into_iter().filter(|(count, _)| *count > 0).map(|(_, note)| note);
        let total = self.total_line.map(|line| {
            format!("line {line} looks like a row of totals, and was read like any other")
        });
        self.assumption.iter().cloned().chain(counted).chain(total).collect()
    }

    /// What was taken for granted about the first row.
    fn describe(&self, first: &Row, columns: Columns) -> Option<String> {
        let key = excerpt(first.text(columns.key));
        if self.has_header {
            let is_plain = self.chosen.is_some() || key.eq_ignore_ascii_case("\"key\"");
            return (!is_plain)
                .then(|| format!("the keys are column {key}; --columns picks another"));
        }
        let layout = match self.syntax.delimiter {
            Some(delimiter) => format!("columns separated by {delimiter:?}"),
            None => "one key a line".into(),
        };
        (!self.header_was_settled)
            .then(|| format!("read as {layout}, with no header: the first key is {key}"))
    }

    fn find_columns(&self, first: &Row) -> Result<Columns> {
        let named = |name: &str| {
            let is_it = |at: &usize| first.text(*at).trim().to_lowercase() == name.to_lowercase();
            (0..first.cells.len()).filter(|_| self.has_header).filter(is_it).collect::<Vec<_>>()
        };
        let Some((key, value)) = &self.chosen else {
            let width = first.cells.len().min(2);
            let reversed = width == 2 && (named("key") == [1] || named("value") == [0]);
            let (key, value) = if reversed { (1, 0) } else { (0, 1) };
            return Ok(Columns { key, value: (width == 2).then_some(value), width });
        };
        let place = |column: &Column| match column {
            Column::At(at) => Ok(*at),
            Column::Named(name) => match named(name)[..] {
                [at] => Ok(at),
                [] => bad(first.line, format!("no header names the column {name:?} of --columns")),
                _ => bad(first.line, format!("several columns are named {name:?}; give a number")),
            },
        };
        let (key, value) = (place(key)?, value.as_ref().map(place).transpose()?);
        Ok(Columns { key, value, width: first.cells.len() })
    }

    fn record(&mut self, mut row: Row, columns: Columns) -> Result<Record> {
        let line = row.line;
        if row.filled() > columns.width {
            let extra = excerpt(row.text(row.filled() - 1));
            let advice = match self.chosen {
                None if columns.width == 2 => {
                    "choose the key and value with --columns, such as --columns 1,2"
                }
                _ => "pass over a title with --skip-lines",
            };
            let cause = format!(
                "{extra} is in an extra column, number {}; {advice}, or quote a field that holds \
                 the delimiter",
                row.filled()
            );
            return bad(line, cause);
        }
        let mut take = |at: usize, role: &str| {
            let Some(cell) = row.cells.get_mut(at) else {
                return bad(line, format!("the row has no column {} for the {role}", at + 1));
            };
            if cell.trimmed {
                self.trimmed_cells += 1;
                if self.trimmed_cells == 1 {
                    self.first_trimmed_line = line;
                }
            }
            Ok((mem::take(&mut cell.text).into_bytes(), cell.quoted))
        };
        let (key, quoted) = take(columns.key, "key")?;
        if key.is_empty() && !quoted {
            return bad(line, "the key is missing; write \"\" if the empty key is meant");
        }
        let value = match columns.value {
            Some(at) if at == columns.key => Some(key.clone()),
            Some(at) => Some(take(at, "value")?.0),
            None => None,
        };
        self.total_line = (value.is_some() && heading::is_total(&key)).then_some(line);
        Ok(Record { line, key, value, expires_at_ms: None })
    }
}
