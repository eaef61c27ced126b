use std::io;

use super::*;

/// Gives one byte at a time, so that every character and line end is split.
struct Trickle<'a>(&'a [u8]);

impl Read for Trickle<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(&mut buffer[..1])
    }
}

/// The records as `key=value` or `key`, or else the error.
fn outcome(input: impl Read, settings: &Settings) -> String {
    let all = Reader::new(input, settings.clone()).and_then(|mut reader| {
        std::iter::from_fn(|| reader.read().transpose()).collect::<Result<Vec<_>>>()
    });
    let show = |record: Record| {
        let parts: Vec<_> = [Some(record.key), record.value].into_iter().flatten().collect();
        String::from_utf8_lossy(&parts.join(&b'=')).into_owned()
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

#[track_caller]
fn assert_stops(outcome: String, line: u64, advice: &str) {
    assert!(
        outcome.starts_with(&format!("line {line}: ")) && outcome.contains(advice),
        "{outcome}"
    );
}

fn columns(key: &str, value: &str) -> Option<(Column, Option<Column>)> {
    let column = |name: &str| name.parse().map_or(Column::Named(name.into()), Column::At);
    Some((column(key), Some(column(value))))
}

#[test]
fn a_table_reads_the_same_however_it_was_saved() {
    let clean = "café,hot\nb,\"x, \"\"y\"\"\"\nc,\n";
    let utf16 = |bytes: fn(u16) -> [u8; 2]| {
        format!("\u{feff}{clean}").encode_utf16().flat_map(bytes).collect::<Vec<u8>>()
    };
    let saved = [
        clean.to_owned(),
        format!("\u{feff}{clean}"),
        format!("\n\n{clean},\n  \n\n"),
        format!("sep=,\n{clean}"),
        clean.trim_end().to_owned(),
        clean.replace('\n', "\r\n"),
        clean.replace('\n', "\r"),
        clean.replace('\n', ",\n"),
        clean.replace("\nb", "\n\n\u{feff}b"),
        "café;hot\nb;\"x, \"\"y\"\"\"\nc;\n".into(),
        "café\thot\nb\tx, \"y\"\nc\t\n".into(),
        "\"café\",\"hot\"\n\"b\",\"x, \"\"y\"\"\"\n\"c\",\"\"\n".into(),
        "café , hot\nb, \"x, \"\"y\"\"\" \nc, \n".into(),
    ];
    let saved = saved.map(String::into_bytes);
    for file in saved.into_iter().chain([utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)]) {
        assert_eq!(plain(&file), "café=hot|b=x, \"y\"|c=", "{}", file.escape_ascii());
    }
}

#[test]
fn quoted_text_is_kept_exactly() {
    assert_eq!(plain("a,\" x\r\n\ny \"\n\"\",empty\n"), "a= x\r\n\ny |=empty");
    assert_eq!(read("a, x \n", |s| s.keep_spaces = true), "a= x ");
    assert_eq!(read("a\t\"x\" y\n", |s| s.no_quotes = true), "a=\"x\" y");
}

#[test]
fn keys_come_one_a_line() {
    assert_eq!(plain("A's\r\n\r\nnew york \r\n{user}:1"), "A's|new york|{user}:1");
    assert_eq!(read("a,b\n\"c\"\n", |s| s.format = Some(Format::Lines)), "a,b|\"c\"");
    assert_eq!(read("a\n\"b,c\"\n", |s| s.extension = "csv".into()), "a|b,c");
    assert_eq!(plain(""), "");
}

#[test]
fn a_doubtful_format_is_put_to_the_user() {
    assert_stops(plain("a\nb,c\nd\n"), 2, "--format lines");
    assert_stops(plain("\"a\"\n\"b\"\n"), 1, "--format csv");
    assert_stops(read("Doe, J\nRoe, R\n", |s| s.extension = "txt".into()), 1, "--format lines");
    let named_tsv = |file| read(file, |s| s.extension = "tsv".into());
    assert_stops(named_tsv("Doe, J\nRoe, R\n"), 1, "--format tsv");
    assert_stops(named_tsv("a\nb,c\n"), 2, "--format tsv");
    assert_eq!(named_tsv("a,1\nb,2\n"), "a=1|b=2");
    assert_eq!(named_tsv("Doe, J\t1\n"), "Doe, J=1");
    assert_stops(plain("a;1,5\nb;2,5\n"), 1, "--delimiter");
    assert_eq!(read("a;1,5\nb;2,5\n", |s| s.delimiter = Some(';')), "a=1,5|b=2,5");
}

#[test]
fn a_header_is_put_to_the_user() {
    for file in ["Key,Value\na,b\n", "city,people\na,1\nb,2\nc,3\n", "user_id\n7\n"] {
        assert_stops(plain(file), 1, "--header");
    }
    assert_eq!(read("key,value\na,b\n", |s| s.header = Some(true)), "a=b");
    assert_eq!(read("Value,Key\nb,a\n", |s| s.header = Some(true)), "a=b");
    assert_eq!(read("key,value\na,b\n", |s| s.header = Some(false)), "key=value|a=b");
}

#[test]
fn a_title_is_put_to_the_user() {
    for title in ["Stock\n\n", "Stock,\n,\n", "Exported,today\nBy,me\n"] {
        let file = format!("{title}key,value\na,1\nb,2\n");
        assert_stops(plain(&file), 1, "--skip-lines 2");
        assert_stops(read(&file, |s| s.header = Some(true)), 1, "--skip-lines 2");
        assert_eq!(read(&file, |s| (s.header, s.skip_lines) = (Some(true), 2)), "a=1|b=2");
    }
    assert_stops(plain("Stock in May,\na,1\nb,2\n"), 1, "--skip-lines 1");
    assert_eq!(plain("a,\nb,2\n"), "a=|b=2");
}

#[test]
fn a_second_header_row_is_put_to_the_user() {
    let file = "Item,Money\nsku,price\na,1\nb,2\n";
    assert_stops(read(file, |s| s.header = Some(true)), 2, "--skip-lines 1");
    assert_eq!(read(file, |s| (s.header, s.skip_lines) = (Some(true), 1)), "a=1|b=2");
    assert_eq!(read("key,value\nname,Ada\n", |s| s.header = Some(true)), "name=Ada");
}

#[test]
fn what_was_assumed_or_tidied_is_noted() {
    let settings = Settings { header: Some(true), ..Settings::default() };
    let mut reader = Reader::new(&b"sku,price\na,1\n\nb, 2\nTotal,3\n"[..], settings).unwrap();
    while reader.read().unwrap().is_some() {}
    let notes = reader.notes().join("\n");
    for part in ["column \"sku\"", "blank rows passed over: 1", "1, the first on line 4", "line 5"]
    {
        assert!(notes.contains(part), "{notes}");
    }
}

#[test]
fn a_code_page_is_put_to_the_user() {
    let file = b"a,b\ncaf\xe9,c\n";
    assert_stops(plain(file), 2, "--encoding");
    assert_eq!(read(file, |s| s.encoding = Some(encoding_rs::WINDOWS_1252)), "a=b|café=c");
    assert_stops(plain(b"a\0\n\0"), 1, "--encoding utf-16le");
    assert_eq!(read(b"a\0\n\0", |s| s.encoding = Some(encoding_rs::UTF_16LE)), "a");
    assert_stops(plain(b"a\n\xc3"), 2, "not valid UTF-8");
}

#[test]
fn extra_columns_are_put_to_the_user() {
    assert_stops(plain("a,1\nb,2,x\n"), 2, "--columns");
    assert_eq!(read("a,1,x\nb,2,y\n", |s| s.columns = columns("2", "0")), "x=a|y=b");
    assert_eq!(read("n,Sku,qty\na,b,c\n", |s| s.columns = columns("sku", "qty")), "b=c");
    assert_stops(read("a,1,x\nb,2,5,y\n", |s| s.columns = columns("0", "2")), 2, "extra column");
    assert_stops(read("n,n\na,b\n", |s| s.columns = columns("n", "1")), 1, "several columns");
    assert_stops(read("n,m\na,b\n", |s| s.columns = columns("k", "m")), 1, "\"k\"");
}

#[test]
fn a_bad_row_has_its_line_number() {
    for (row, cause) in [
        ("c", "no column 2"),
        (",3", "key is missing"),
        ("c,\"3\nd,4", "never closed"),
        ("c,\"3\" inches", "closing quote"),
    ] {
        assert_stops(plain(format!("a,\"1\n1\"\n\nb,2\n{row}\n")), 5, cause);
    }
}

#[test]
fn a_row_is_bounded() {
    let small = |s: &mut Settings| s.max_row_size = Some(8);
    assert_eq!(read("a,345678\n", small), "a=345678");
    assert_stops(read("a,3456789\n", small), 1, "--max-row-size");
    assert_stops(read(format!("a,1\nb,\"{}", "\n".repeat(9)), small), 2, "--max-row-size");
}

#[test]
fn json_lines_carry_bytes_and_deadlines() {
    let file = br#"{"expires_at_ms": 5, "value": {"base64": "/wA="}, "key": -7}"#;
    let record = Reader::new(&file[..], Settings::default()).unwrap().read().unwrap().unwrap();
    let (key, value) = (b"-7".to_vec(), Some(vec![255, 0]));
    assert_eq!(record, Record { line: 1, key, value, expires_at_ms: Some(5) });
    assert_eq!(read(r#"{"id":"a","n":1,"x":[]}"#, |s| s.columns = columns("id", "n")), "a=1");
}

#[test]
fn json_that_would_lose_something_is_refused() {
    for (line, cause) in [
        (r#"{"key":"b","ttl":5}"#, "--columns"),
        (r#"{"key":"b","key":"c"}"#, "twice"),
        (r#"{"value":"b"}"#, "missing"),
        (r#"{"key":1.50}"#, "must be a string"),
        (r#"{"key":"b","value":null}"#, "must be a string"),
        (r#"{"key":{"base64":"!"}}"#, "base64"),
        (r#"{"key":"b","expires_at_ms":"soon"}"#, "milliseconds"),
        (r#"{"key":"b","val"#, "invalid JSON"),
        (r#"[{"key":"b"}]"#, "jq"),
    ] {
        assert_stops(plain(format!("{{\"key\":\"a\"}}\n\n{line}\n")), 3, cause);
    }
}

#[test]
fn every_short_mix_of_syntax_reads_alike_whole_and_split() {
    let parts: [&[u8]; 8] = [b"\"", b",", b"\t", b"\r", b"\n", b" ", "é".as_bytes(), b"\xff"];
    for mix in 0..parts.len().pow(4) {
        plain([0, 3, 6, 9].map(|shift| parts[mix >> shift & 7]).concat());
    }
}
