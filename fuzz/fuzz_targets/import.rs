//! The readers of `skipkv-cli import`: the same records however the file's bytes arrive.
#![no_main]

#[allow(dead_code)]
#[path = "../../client/src/bin/skipkv-cli/records/mod.rs"]
mod records;

use std::io::{self, Read};

use encoding_rs::{SHIFT_JIS, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use libfuzzer_sys::fuzz_target;

use records::{Column, Format, Reader, Record, Settings};

fuzz_target!(|data: &[u8]| {
    let Some((&[piece, ref choices @ ..], file)) = data.split_first_chunk::<11>() else { return };
    let settings = settings(choices);
    let whole = read(file, settings.clone());
    assert!(whole.0.is_sorted_by(|earlier, later| earlier.line < later.line));
    assert_eq!(whole, read(Pieces { file, size: usize::from(piece) + 1 }, settings));
});

fn settings(choices: &[u8; 10]) -> Settings {
    fn pick<T: Clone>(choice: u8, options: &[T]) -> Option<T> {
        options.get(usize::from(choice) % (2 * options.len())).cloned()
    }
    let [format, extension, encoding, delimiter, header, skip, key, value, switches, row] =
        *choices;
    let named = |name: &str| Column::Named(name.into());
    let columns = [Column::At(0), Column::At(1), Column::At(usize::MAX - 1), named("a"), named("")];
    Settings {
        format: pick(format, &[Format::Jsonl, Format::Csv, Format::Tsv, Format::Lines]),
        extension: pick(extension, &["csv", "tsv", "txt", "jsonl"]).unwrap_or_default().into(),
        encoding: pick(encoding, &[UTF_8, UTF_16LE, UTF_16BE, WINDOWS_1252, SHIFT_JIS]),
        delimiter: pick(delimiter, &[',', ';', '\t', '|', ' ', '"', '§']),
        header: pick(header, &[false, true]),
        skip_lines: pick(skip, &[1, 2, u64::MAX]).unwrap_or(0),
        columns: pick(key, &columns).map(|key| (key, pick(value, &columns))),
        keep_spaces: switches & 1 != 0,
        no_quotes: switches & 2 != 0,
        max_row_size: (switches & 4 != 0).then_some(row.into()),
    }
}

/// The records, then the notes or the line at fault. A line with two faults may name either.
fn read(file: impl Read, settings: Settings) -> (Vec<Record>, Result<Vec<String>, u64>) {
    let mut records = Vec::new();
    let notes = Reader::new(file, settings).and_then(|mut reader| {
        while let Some(record) = reader.read()? {
            records.push(record);
        }
        Ok(reader.notes())
    });
    (records, notes.map_err(|bad| bad.line))
}

struct Pieces<'a> {
    file: &'a [u8],
    size: usize,
}

impl Read for Pieces<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        (&mut self.file).take(self.size as u64).read(buffer)
    }
}
