//! JSON to records, one at a time however the file is laid out.
//!
//! - `scanner`: the text to values; `shape`: what the first object is; `row`: an object to a record.

mod row;
mod scanner;
mod shape;

use self::row::Rows;
use self::scanner::Scanner;
use self::shape::FirstObject;
use super::lines::Lines;
use super::{BadInput, Format, Parsed, Place, Record, Result, Settings, bad, bad_file, detect};

const HEAD_BYTES: usize = 1 << 20;

#[derive(Clone, Copy, PartialEq)]
enum Shape {
    /// One object after another, as in JSON Lines.
    Rows,
    /// Such objects in an array.
    Array,
    /// One object, in which each field is a key.
    Map,
    /// What `etcdctl get -w json` prints: an object with the rows in its field `kvs`.
    Etcd,
}

pub struct Json<'a> {
    scanner: Scanner<'a>,
    shape: Shape,
    rows: Rows,
    /// How many brackets are open around the next record.
    depth: u8,
    entries: u64,
    /// How many keys etcd says that it found.
    etcd_count: u64,
    has_values: bool,
}

impl<'a> Json<'a> {
    pub fn new(lines: Lines<'a>, settings: Settings) -> Result<Self> {
        let line = lines.taken() + 1;
        let mut scanner = Scanner::new(lines.into_text(), line, settings.max_size());
        let start = Rows::new(&settings).and_then(|mut rows| {
            let shape = find_shape(&mut scanner, &settings, &mut rows)?;
            Ok((rows, shape))
        });
        let (rows, shape) = start.or_else(|cause| bad(line, cause))?;
        Ok(Self { scanner, shape, rows, depth: 0, entries: 0, etcd_count: 0, has_values: false })
    }

    pub fn read(&mut self) -> Result<Option<Record>> {
        let found = match self.shape {
            Shape::Rows => self.find_row(),
            Shape::Array => self.find_in_array(),
            Shape::Map => self.find_in_map(),
            Shape::Etcd => self.find_in_etcd(),
        };
        let place = match self.shape {
            Shape::Rows => Place::Line(self.scanner.line()),
            _ => Place::Entry(self.entries + 1),
        };
        let record = found.and_then(|found| found.then(|| self.record(place)).transpose());
        let record = record.map_err(|cause| BadInput { place: Some(place), cause })?;
        if record.is_none() && self.entries > 0 {
            self.rows.finish().or_else(bad_file)?;
        }
        Ok(record)
    }

    pub fn notes(&self) -> Vec<String> {
        let mut notes = self.rows.notes();
        if self.shape == Shape::Map {
            notes.insert(0, "read as one JSON object, in which each field is a key".into());
        }
        if self.shape == Shape::Etcd && !self.has_values {
            notes.push("every value is empty, as it is after etcdctl's --keys-only".into());
        }
        notes
    }

    fn record(&mut self, place: Place) -> Parsed<Record> {
        let record = if self.shape == Shape::Map {
            let key = self.scanner.name()?.into_bytes();
            Record {
                place,
                key,
                value: Some(self.rows.value(self.scanner.value()?)?),
                expiry: None,
            }
        } else {
            self.rows.record(place, self.scanner.value()?)?
        };
        self.entries += 1;
        self.has_values |= record.value.as_ref().is_some_and(|value| !value.is_empty());
        Ok(record)
    }

    // Each of these moves to the next record, and returns whether there is one.

    fn find_row(&mut self) -> Parsed<bool> {
        match self.scanner.peek()? {
            None => Ok(false),
            Some('{') => Ok(true),
            Some(_) => Err(format!(
                "{} is not a JSON object; --skip-lines passes over a title",
                self.scanner.glance()
            )),
        }
    }

    /// Several arrays may follow each other, as when files are joined.
    fn find_in_array(&mut self) -> Parsed<bool> {
        loop {
            if self.depth == 0 {
                if self.scanner.peek()?.is_none() {
                    return Ok(false);
                }
                self.open('[')?;
            }
            if self.next_item(']')? {
                return Ok(true);
            }
        }
    }

    fn find_in_map(&mut self) -> Parsed<bool> {
        if self.entries == 0 {
            self.open('{')?;
        }
        let found = self.next_item('}')?;
        if !found && self.scanner.peek()?.is_some() {
            return Err(format!(
                "{} follows the object; if each object is a row, name its fields with --columns",
                self.scanner.glance()
            ));
        }
        Ok(found)
    }

    fn find_in_etcd(&mut self) -> Parsed<bool> {
        loop {
            let depth = self.depth;
            match depth {
                0 if self.scanner.peek()?.is_some() => self.open('{')?,
                0 if self.etcd_count > self.entries => {
                    return Err(format!(
                        "etcd found {} keys, but the file has only {}; run etcdctl without --limit",
                        self.etcd_count, self.entries
                    ));
                }
                0 => return Ok(false),
                1 if self.next_item('}')? => self.etcd_field()?,
                2 if self.next_item(']')? => return Ok(true),
                _ => {}
            }
        }
    }

    fn etcd_field(&mut self) -> Parsed<()> {
        match &*self.scanner.name()? {
            "kvs" => self.open('[')?,
            "count" => {
                // etcd's HTTP gateway writes numbers as strings.
                let count = self.scanner.value()?.trim_matches('"').parse().unwrap_or(0);
                self.etcd_count = self.etcd_count.saturating_add(count);
            }
            "header" | "more" => drop(self.scanner.value()?),
            other => return Err(format!("etcdctl writes no field {}", super::excerpt(other))),
        }
        Ok(())
    }

    fn open(&mut self, bracket: char) -> Parsed<()> {
        self.depth += 1;
        self.scanner.open(bracket)
    }

    fn next_item(&mut self, closing: char) -> Parsed<bool> {
        let found = self.scanner.next_item(closing)?;
        self.depth -= u8::from(!found);
        Ok(found)
    }
}

fn find_shape(scanner: &mut Scanner, settings: &Settings, rows: &mut Rows) -> Parsed<Shape> {
    let format = detect::named_format(settings, None);
    if format == Some(Format::JsonObject) {
        if settings.names_columns() {
            return Err("--format json-object has no columns to choose".into());
        }
        return Ok(Shape::Map);
    }
    match scanner.peek()? {
        Some('[') => return Ok(Shape::Array),
        Some('{') => {}
        _ => return Ok(Shape::Rows),
    }
    let first = FirstObject::new(scanner.head(HEAD_BYTES));
    if first.is_etcd() {
        if settings.columns.is_some() {
            return Err("this is the output of etcdctl, which is read without --columns".into());
        }
        rows.is_etcd = true;
        return Ok(Shape::Etcd);
    }
    if first.is_row() || format == Some(Format::Jsonl) || settings.names_columns() {
        rows.is_alone = !first.is_followed;
        return Ok(Shape::Rows);
    }
    first.check_wrapper()?;
    Ok(Shape::Map)
}
