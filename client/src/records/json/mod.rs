//! JSON to records, one at a time however the file is laid out.
//!
//! - `scanner`: the text to values; `shape`: how the records are laid out; `fields`: an object's
//!   fields; `row`: an object to a record; `stores`: the rows that etcd and Consul write.

mod fields;
mod row;
mod scanner;
mod shape;
mod stores;

use self::row::Rows;
use self::scanner::Scanner;
use self::shape::JsonShape;
use super::fault::{BadInput, Parsed, Place, Result, bad, bad_file, excerpt};
use super::lines::Lines;
use super::notes::Notes;
use super::record::{Emit, Record};
use super::settings::Settings;

pub fn read(lines: Lines, settings: &Settings, notes: &mut Notes, emit: Emit) -> Result<()> {
    let line = lines.taken() + 1;
    let mut scanner = Scanner::new(lines.into_text(), line, settings.max_size());
    let start = shape::find(&mut scanner, settings)
        .and_then(|shape| Ok((shape, Rows::new(settings, shape)?)));
    let (shape, rows) = start.or_else(|cause| bad(line, cause))?;
    let mut json = Json { rows, notes, emit, line: None, entries: 0, valueless: Some(Vec::new()) };
    let outcome = match shape {
        JsonShape::Rows { .. } => json.rows(&mut scanner),
        JsonShape::Array => json.arrays(&mut scanner),
        JsonShape::Map => json.map(&mut scanner),
        JsonShape::Etcd => json.etcd(&mut scanner),
    };
    let outcome = json.emit_as_keys_alone().and(outcome);
    outcome.map_err(|cause| BadInput { place: Some(json.place()), cause })?;
    if json.entries > 0 { json.rows.finish().or_else(bad_file) } else { Ok(()) }
}

struct Json<'a> {
    rows: Rows<'a>,
    notes: &'a mut Notes,
    emit: Emit<'a>,
    /// Where the current row starts, in a file whose rows are named by line.
    line: Option<u64>,
    entries: u64,
    /// etcd leaves out an empty value, and with `--keys-only` every value. So its first rows wait
    /// here until one with a value tells which it is, and this is `None` from then on.
    valueless: Option<Vec<Record>>,
}

impl Json<'_> {
    fn place(&self) -> Place {
        self.line.map_or(Place::Entry(self.entries + 1), Place::Line)
    }

    fn row(&mut self, scanner: &mut Scanner) -> Parsed<()> {
        match self.rows.record(self.place(), scanner.value()?, self.notes)? {
            Some(record) if self.rows.is_from_etcd() => self.etcd_row(record)?,
            Some(record) => (self.emit)(record)?,
            None => {}
        }
        self.entries += 1;
        Ok(())
    }

    fn etcd_row(&mut self, record: Record) -> Parsed<()> {
        const MOST_WAITING: usize = 10_000;
        if let Some(waiting) = self.valueless.as_mut().filter(|_| record.value.is_none()) {
            waiting.push(record);
            return if waiting.len() < MOST_WAITING { Ok(()) } else { self.emit_as_keys_alone() };
        }
        let mut ready = self.valueless.take().into_iter().flatten().chain([record]);
        ready.try_for_each(|row| {
            (self.emit)(Record { value: row.value.or(Some(Vec::new())), ..row })
        })
    }

    /// A row with no value does not empty a key that exists.
    fn emit_as_keys_alone(&mut self) -> Parsed<()> {
        for record in self.valueless.iter_mut().flat_map(std::mem::take) {
            self.notes.count("keys with no value, as after etcdctl's --keys-only", record.place);
            (self.emit)(record)?;
        }
        Ok(())
    }

    fn rows(&mut self, scanner: &mut Scanner) -> Parsed<()> {
        loop {
            let next = scanner.peek();
            self.line = Some(scanner.line());
            match next? {
                None => return Ok(()),
                Some('{') => self.row(scanner)?,
                Some(_) => {
                    let found = scanner.glance();
                    return Err(format!(
                        "{found} is not a JSON object; --skip-lines passes over a title"
                    ));
                }
            }
        }
    }

    /// Several arrays may follow each other, as when files are joined.
    fn arrays(&mut self, scanner: &mut Scanner) -> Parsed<()> {
        while scanner.peek()?.is_some() {
            scanner.items(['[', ']'], |scanner| self.row(scanner))?;
        }
        Ok(())
    }

    fn map(&mut self, scanner: &mut Scanner) -> Parsed<()> {
        self.notes.add("read as one JSON object, in which each field is a key");
        scanner.items(['{', '}'], |scanner| {
            let (place, key) = (self.place(), scanner.name()?.into_bytes());
            let value = Some(row::value(place, scanner.value()?, self.notes)?);
            (self.emit)(Record { place, db: None, key, value, expiry: None })?;
            self.entries += 1;
            Ok(())
        })?;
        match scanner.peek()? {
            None => Ok(()),
            Some(_) => Err(format!(
                "{} follows the object; if each object is a row, name its fields with --columns",
                scanner.glance()
            )),
        }
    }

    fn etcd(&mut self, scanner: &mut Scanner) -> Parsed<()> {
        let mut found = 0_u64;
        while scanner.peek()?.is_some() {
            scanner.items(['{', '}'], |scanner| match &*scanner.name()? {
                "kvs" => scanner.items(['[', ']'], |scanner| self.row(scanner)),
                "count" => {
                    // etcd's HTTP gateway writes numbers as strings.
                    let count = scanner.value()?.trim_matches('"').parse().unwrap_or(0);
                    found = found.saturating_add(count);
                    Ok(())
                }
                "header" | "more" => scanner.value().map(drop),
                other => Err(format!("etcdctl writes no field {}", excerpt(other))),
            })?;
        }
        if found > self.entries {
            return Err(format!(
                "etcd found {found} keys, but the file has only {}; run etcdctl without --limit",
                self.entries
            ));
        }
        Ok(())
    }
}
