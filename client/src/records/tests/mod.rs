mod env;
mod expiry;
mod json;
mod kinds;
mod stores;
mod table;

use std::io;

use bytesize::ByteSize;

use super::settings::{Column, Format};
use super::*;

/// Gives one byte at a time, so that every character and line end is split.
struct Trickle<'a>(&'a [u8]);

impl Read for Trickle<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(&mut buffer[..1])
    }
}

fn records(input: impl Read, settings: Settings) -> (Result<Vec<Record>>, Notes) {
    let (mut records, mut notes) = (Vec::new(), Notes::default());
    let outcome = super::read(input, settings, &mut notes, &mut |record| {
        records.push(record);
        Ok(())
    });
    (outcome.map(|()| records), notes)
}

fn notes(input: &str) -> String {
    records(input.as_bytes(), Settings::default()).1.lines().collect::<Vec<_>>().join("\n")
}

/// The records as `key=value` or `key`, then `@moment` or `+ttl`, then `#db`; or else the error.
fn outcome(input: impl Read, settings: &Settings) -> String {
    let all = records(input, settings.clone()).0;
    let show = |record: Record| {
        let parts: Vec<_> = [Some(record.key), record.value].into_iter().flatten().collect();
        let expiry = record.expiry.map_or(String::new(), |expiry| match expiry {
            Expiry::At(ms) => format!("@{ms}"),
            Expiry::After(ms) => format!("+{ms}"),
        });
        let db = record.db.map(|db| format!("#{db}")).unwrap_or_default();
        String::from_utf8_lossy(&parts.join(&b'=')).into_owned() + &expiry + &db
    };
    match all {
        Ok(records) => records.into_iter().map(show).collect::<Vec<_>>().join("|"),
        Err(error) => error.to_string(),
    }
}

fn read(input: impl AsRef<[u8]>, change: impl FnOnce(&mut Settings)) -> String {
    let mut settings = Settings::default();
    change(&mut settings);
    let whole = outcome(input.as_ref(), &settings);
    assert_eq!(outcome(Trickle(input.as_ref()), &settings), whole);
    whole
}

fn plain(input: impl AsRef<[u8]>) -> String {
    read(input, |_| {})
}

fn named(name: &str, input: impl AsRef<[u8]>) -> String {
    read(input, |settings| settings.name = name.into())
}

fn read_as(format: Format, input: impl AsRef<[u8]>) -> String {
    read(input, |settings| settings.format = Some(format))
}

#[track_caller]
fn assert_says(outcome: String, part: &str) {
    assert!(outcome.contains(part), "{outcome}");
}

#[track_caller]
fn assert_stops(outcome: String, line: u64, advice: &str) {
    assert!(
        outcome.starts_with(&format!("line {line}: ")) && outcome.contains(advice),
        "{outcome}"
    );
}

fn column(name: &str) -> Column {
    name.parse().map_or(Column::Named(name.into()), Column::At)
}

fn columns(key: &str, value: &str) -> Option<(Column, Option<Column>)> {
    Some((column(key), Some(column(value))))
}
