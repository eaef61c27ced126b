use super::stores::ETCD;
use super::*;

#[test]
fn json_lines_carry_bytes_and_expiry_times() {
    let file = br#"{"expires_at_ms": 5, "value": {"base64": "/wA="}, "key": -7, "db": 3}"#;
    let record = records(&file[..], Settings::default()).0.unwrap().remove(0);
    let (key, value) = (b"-7".to_vec(), Some(vec![255, 0]));
    assert_eq!(
        record,
        Record { place: Place::Line(1), db: Some(3), key, value, expiry: Some(Expiry::At(5)) }
    );
    assert_eq!(read(r#"{"id":"a","n":1,"x":[]}"#, |s| s.columns = columns("id", "n")), "a=1");
}

#[test]
fn json_that_would_lose_something_is_refused() {
    for (line, cause) in [
        (r#"{"key":"b","ttl":5}"#, "--columns"),
        (r#"{"key":"b","key":"c"}"#, "twice"),
        (r#"{"value":"b"}"#, "missing"),
        (r#"{"key":1.50}"#, "must be a string"),
        (r#"{"key":{"base64":"!"}}"#, "base64"),
        (r#"{"key":"b","expires_at_ms":"soon"}"#, "milliseconds"),
        (r#"{"key":"b","db":"main"}"#, "database's number"),
        (r#"{"key":"b","val"#, "invalid JSON"),
        (r#"[{"key":"b"}]"#, "not a JSON object"),
    ] {
        assert_stops(plain(format!("{{\"key\":\"a\"}}\n\n{line}\n")), 3, cause);
    }
}

#[test]
fn every_shape_reads_alike_on_one_line_or_many() {
    let rows = r#"{"key":"a","value":"1"},{"key":"b","value":{"n":[2]}}"#;
    let shapes =
        [r#"{"a":"1","b":{"n":[2]}}"#.into(), format!("[{rows}]"), rows.replace("},{", "}\n{")];
    for file in shapes {
        let spread = file.replace('{', "{\r\n  ").replace(',', " ,\r\n\t").replace(']', "\r\n]");
        for (name, file) in [("", &file), ("a.json", &file), ("", &format!("\u{feff}\n{spread}"))] {
            assert_eq!(named(name, file), r#"a=1|b={"n":[2]}"#, "{file}");
        }
    }
    assert_eq!(plain("[]") + &plain("{ }\n"), "");
    assert_eq!(named("a.csv", r#"{"a":1,"b":2}"#), "a=1|b=2");
}

#[test]
fn a_value_that_is_not_a_string_keeps_its_spelling() {
    let long = "123456789012345678901234567890";
    for value in ["1.50", "-0", "1E+400", long, "true", "null", r#"["a \" b\\","\u00e9 "]"#] {
        assert_eq!(plain(format!(r#"{{"a": {value}}}"#)), format!("a={value}"));
        assert_eq!(
            plain(format!(r#"{{"key":{long},"value":{value}}}"#)),
            format!("{long}={value}")
        );
    }
}

#[test]
fn deep_nesting_needs_no_stack() {
    let deep = "[".repeat(200_000) + &"]".repeat(200_000);
    assert!(plain(format!(r#"{{"key":"a","value":{deep}}}"#)) == format!("a={deep}"));
    assert_says(plain(&deep[..200_000]), "invalid JSON");
}

#[test]
fn a_row_is_not_taken_for_a_map_of_keys() {
    assert_eq!(plain(r#"{"key":"a","value":"1"}"#), "a=1");
    let long = "x".repeat(1_100_000);
    let value_first = format!(r#"{{"value":"{long}","key":"a"}}"#);
    assert!(outcome(value_first.as_bytes(), &Settings::default()) == format!("a={long}"));
    assert_stops(plain("{\"id\":\"a\"}\n{\"id\":\"b\"}\n"), 1, "--columns");
    for file in [
        r#"{"key":"a","colour":"red"}"#,
        r#"{"n":1,"rows":[{"key":"a"}]}"#,
        r#"{"n":1,"Tags":[{"meta":{},"Key":"a"}]}"#,
        r#"{"data":[{"id":1}]}"#,
    ] {
        assert_stops(plain(file), 1, "--format json-object");
    }
    assert_says(plain(r#"[{"Value":"1","Key":"a"}]"#), "--columns Key,Value");
    assert_says(plain(r#"[{"name":"a","value":"1"}]"#), "--columns name,value");
    assert_stops(named("a.jsonl", r#"{"id":"a"}"#), 1, "--format json-object");
    assert_eq!(read_as(Format::JsonObject, r#"{"key":"a","value":"1"}"#), "key=a|value=1");
    assert_eq!(plain("[1]\n[2]\n{user}:1\n"), "[1]|[2]|{user}:1");
}

#[test]
fn a_document_that_is_cut_or_broken_is_refused() {
    let array = r#"[{"key":"a","value":12},{"key":"b"}]"#;
    for file in [array, r#"{"a":12,"b":[true]}"#, ETCD] {
        for cut in 1..file.len() {
            assert_says(named("a.json", &file[..cut]), "invalid JSON");
        }
        assert!(plain(format!("{file}x")).contains("\"x\""));
    }
    assert_says(plain("[{\"key\":\"a\"},\n{\"key\":\n?}]"), "entry 2: invalid JSON");
    assert_says(plain("[{\"key\":\"a\"},\n{\"key\":\n?}]"), "on line 3");
    assert_says(plain(r#"["a","b"]"#), "not a JSON object");
    assert_says(read(array, |s| s.max_row_size = Some(ByteSize(16))), "--max-row-size");
}

#[test]
fn a_field_called_db_is_left_out_only_from_rows_that_export_did_not_write() {
    let chosen = |file| read(file, |s| s.columns = columns("key", "value"));
    assert_eq!(chosen(r#"{"db":2,"key":"a","value":"1"}"#), "a=1#2");
    assert_eq!(chosen(r#"{"db":2,"key":"a","value":"1","host":"h"}"#), "a=1");
}

#[test]
fn a_document_is_read_no_further_ahead_than_its_head() {
    for (start, item) in [("[", r#"{"key":"a"},"#), ("{", r#""a":"1","#)] {
        let file = start.to_owned() + &item.repeat(500_000);
        let mut unread = file.as_bytes();
        let mut stop = |record: Record| Err(record.key.escape_ascii().to_string());
        let read =
            super::super::read(&mut unread, Settings::default(), &mut Notes::default(), &mut stop);
        assert_eq!(read.unwrap_err().to_string(), "entry 1: a");
        assert!(file.len() - unread.len() < 1_100_000);
    }
}
