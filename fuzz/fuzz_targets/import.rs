//! The readers of `skipkv-cli import`: the same records however the file's bytes arrive.
#![no_main]

use std::io::{self, Read};

use bytesize::ByteSize;
use encoding_rs::{SHIFT_JIS, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use libfuzzer_sys::fuzz_target;
use skipkv_client::records::expiry::Zero;
use skipkv_client::records::settings::{Column, Format};
use skipkv_client::records::{self, Notes, Place, Record, Settings, exported};

const FORMATS: [Format; 7] = [
    Format::Jsonl,
    Format::Json,
    Format::JsonObject,
    Format::Csv,
    Format::Tsv,
    Format::Env,
    Format::Lines,
];
const NAMES: [&str; 7] =
    ["a.csv", "a.tsv", "a.txt", "a.jsonl", "a.json.gz", ".env", "a.properties"];

fuzz_target!(|data: &[u8]| {
    let Some((&[chunk_len, ref choices @ ..], file)) = data.split_first_chunk::<12>() else {
        return;
    };
    let settings = settings(choices);
    let whole = read(file, settings.clone());
    assert!(whole.0.is_sorted_by(|earlier, later| earlier.place <= later.place));
    let chunks = read(Chunks { file, size: usize::from(chunk_len) + 1 }, settings);
    // How much is unpacked before damage shows depends on the chunks.
    let is_damaged_gzip = file.starts_with(b"\x1f\x8b") && whole.1.is_err() && chunks.1.is_err();
    assert!(whole == chunks || is_damaged_gzip);
    check_export(file.split_at(usize::from(chunk_len).min(file.len())));
});

/// Any key and value come back from the CSV that `export` writes.
fn check_export((key, value): (&[u8], &[u8])) {
    let db = key.first().map(|&byte| byte.into());
    let mut file = Vec::new();
    exported::write_header(&mut file, db.is_some()).unwrap();
    exported::write_row(&mut file, db, key, value, None).unwrap();
    let (key, value) = (key.into(), Some(value.into()));
    let record = Record { place: Place::Line(2), db, key, value, expiry: None };
    let (records, notes) = read(&file[..], Settings::default());
    assert_eq!((records, notes.err()), (vec![record], None));
}

fn settings(choices: &[u8; 11]) -> Settings {
    fn pick<T: Clone>(choice: u8, options: &[T]) -> Option<T> {
        options.get(usize::from(choice) % (2 * options.len())).cloned()
    }
    let [format, name, encoding, delimiter, header, skip, key, value, expiry, switches, row] =
        *choices;
    let named = |name: &str| Column::Named(name.into());
    let columns = [Column::At(0), Column::At(1), Column::At(usize::MAX - 1), named("a"), named("")];
    Settings {
        format: pick(format, &FORMATS),
        name: pick(name, &NAMES).unwrap_or_default().into(),
        encoding: pick(encoding, &[UTF_8, UTF_16LE, UTF_16BE, WINDOWS_1252, SHIFT_JIS]),
        delimiter: pick(delimiter, &[',', ';', '\t', '|', ' ', '"', '§']),
        header: header % 4 == 0,
        no_header: header % 4 == 1,
        skip_lines: pick(skip, &[1, 2, u64::MAX]).unwrap_or(0),
        columns: pick(key, &columns).map(|key| (key, pick(value, &columns))),
        ttl_column: pick(expiry, &columns).filter(|_| switches & 8 == 0),
        expires_column: pick(expiry, &columns).filter(|_| switches & 8 != 0),
        zero_means: pick(switches >> 4, &[Zero::Never, Zero::Expired]),
        lease_ttl: (switches & 128 != 0).then_some(1),
        keep_variables: switches & 64 != 0,
        keep_spaces: switches & 1 != 0,
        no_quotes: switches & 2 != 0,
        max_row_size: (switches & 4 != 0).then_some(ByteSize(row.into())),
    }
}

/// The records, then the notes or the place at fault. A row with two faults may name either.
fn read(file: impl Read, settings: Settings) -> (Vec<Record>, Result<Notes, Option<Place>>) {
    let (mut records, mut notes) = (Vec::new(), Notes::default());
    let outcome = records::read(file, settings, &mut notes, &mut |record| {
        records.push(record);
        Ok(())
    });
    (records, outcome.map(|()| notes).map_err(|bad| bad.place))
}

struct Chunks<'a> {
    file: &'a [u8],
    size: usize,
}

impl Read for Chunks<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        (&mut self.file).take(self.size as u64).read(buffer)
    }
}
