//! Rows to records, with an account of what was assumed or tidied.

use super::cells::{Row, Syntax};
use super::columns::Columns;
use super::exported::{self, Heading};
use super::lines::{Line, Lines};
use super::{Column, Expiry, Place, Record, Result, Settings, bad, bad_file};
use super::{excerpt, heading};

pub struct Table {
    syntax: Syntax,
    settings: Settings,
    has_header: bool,
    /// The heading, if `export` wrote the file.
    exported: Option<Heading>,
    /// Known once the first row is read.
    columns: Option<Columns>,
    assumptions: Vec<String>,
    blank_rows: u64,
    trimmed_cells: u64,
    first_trimmed_line: u64,
    /// The line of the latest row, if that looks like a total.
    total_line: Option<u64>,
}

impl Table {
    pub fn new(sample: &[Line], syntax: Syntax, settings: &Settings) -> Result<Self> {
        let by_name =
            matches!(settings.columns, Some((Column::Named(_), _) | (_, Some(Column::Named(_)))))
                || matches!(settings.expiry, Some((Column::Named(_), _)));
        let header = settings.header.or(by_name.then_some(true));
        let rows = syntax.rows(sample);
        // Whoever skips lines and announces a header has said where the table starts.
        if header.is_none() || (header == Some(true) && settings.skip_lines == 0) {
            heading::check(&rows, header.is_some())?;
        }
        // A row may end before its expiry time, but not every row.
        if let Some((Column::At(at), _)) = settings.expiry
            && rows.iter().map(|row| row.cells.len()).max().is_some_and(|width| width <= at)
        {
            return bad_file(format!("there is no column {} for the expiry times", at + 1));
        }
        Ok(Self {
            syntax,
            settings: Settings { header, ..settings.clone() },
            has_header: header == Some(true),
            exported: None,
            columns: None,
            assumptions: Vec::new(),
            blank_rows: 0,
            trimmed_cells: 0,
            first_trimmed_line: 0,
            total_line: None,
        })
    }

    /// For the rows below the heading that `export` writes.
    pub(super) fn exported(heading: Heading, settings: &Settings) -> Result<Self> {
        let columns = Some(Columns::exported(&heading, settings)?);
        let table = Self::new(&[], heading.syntax, settings)?;
        Ok(Self { exported: Some(heading), columns, ..table })
    }

    pub fn read(&mut self, lines: &mut Lines) -> Result<Option<Record>> {
        while let Some(row) = self.syntax.read_row(|| lines.next())? {
            if row.filled() == 0 && !(self.exported.is_some() && exported::is_empty_key(&row)) {
                self.blank_rows += 1;
                continue;
            }
            let is_header = self.columns.is_none() && self.has_header;
            let columns = match self.columns.take() {
                Some(columns) => columns,
                None => self.find_columns(&row)?,
            };
            let record = (!is_header).then(|| self.record(&row, &columns));
            self.columns = Some(columns);
            if record.is_some() {
                return record.transpose();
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
        self.assumptions.iter().cloned().chain(counted).chain(total).collect()
    }

    fn find_columns(&mut self, first: &Row) -> Result<Columns> {
        let columns = Columns::find(first, self.has_header, &self.settings)?;
        self.assumptions.extend(self.describe(first, &columns));
        if let Some(flag) = columns.unused_expiry().filter(|_| self.settings.columns.is_some()) {
            self.assumptions.push(format!("no expiry times were set; {flag} would keep them"));
        }
        Ok(columns)
    }

    /// What was taken for granted about the first row.
    fn describe(&self, first: &Row, columns: &Columns) -> Option<String> {
        let key = excerpt(first.text(columns.key));
        if self.has_header {
            let is_plain = self.settings.columns.is_some() || key.eq_ignore_ascii_case("\"key\"");
            return (!is_plain)
                .then(|| format!("the keys are column {key}; --columns picks another"));
        }
        let layout = match self.syntax.delimiter {
            Some(delimiter) => format!("columns separated by {delimiter:?}"),
            None => "one key a line".into(),
        };
        (self.settings.header.is_none())
            .then(|| format!("read as {layout}, with no header: the first key is {key}"))
    }

    fn record(&mut self, row: &Row, columns: &Columns) -> Result<Record> {
        let line = row.line;
        columns.check_extra(row)?;
        let key = self.cell(row, columns.key, "key")?;
        if key.is_empty() && !row.cells[columns.key].quoted {
            return bad(line, "the key is missing; write \"\" if the empty key is meant");
        }
        let value = match columns.value {
            Some(at) if at == columns.key => Some(key.clone()),
            Some(at) => Some(self.cell(row, at, "value")?),
            None => None,
        };
        let is_total = value.is_some() && heading::is_total(&key);
        self.total_line = is_total.then_some(line);
        Ok(Record { place: Place::Line(line), key, value, expiry: self.expiry(row, columns)? })
    }

    fn cell(&mut self, row: &Row, at: usize, role: &str) -> Result<Vec<u8>> {
        let Some(cell) = row.cells.get(at) else {
            return bad(row.line, format!("the row has no column {} for the {role}", at + 1));
        };
        if cell.trimmed {
            self.trimmed_cells += 1;
            if self.trimmed_cells == 1 {
                self.first_trimmed_line = row.line;
            }
        }
        if let Some(heading) = &self.exported {
            return heading.restore(row, at).or_else(|cause| bad(row.line, cause));
        }
        Ok(cell.text.clone().into_bytes())
    }

    fn expiry(&self, row: &Row, columns: &Columns) -> Result<Option<Expiry>> {
        let parsed = match (columns.expiry, &self.exported) {
            (Some((at, parser)), _) => parser.parse(row.text(at)),
            (None, Some(heading)) => heading.expiry(row),
            (None, None) => Ok(None),
        };
        parsed.or_else(|cause| bad(row.line, cause))
    }
}
