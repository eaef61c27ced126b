use super::*;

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
    assert_eq!(read("a\n\"b,c\"\n", |s| s.name = "a.csv".into()), "a|b,c");
    assert_eq!(plain(""), "");
}

#[test]
fn a_doubtful_format_is_put_to_the_user() {
    assert_stops(plain("a\nb,c\nd\n"), 2, "--format lines");
    assert_stops(plain("\"a\"\n\"b\"\n"), 1, "--format csv");
    assert_stops(read("Doe, J\nRoe, R\n", |s| s.name = "a.txt".into()), 1, "--format lines");
    let named_tsv = |file| read(file, |s| s.name = "a.tsv".into());
    assert_stops(named_tsv("Doe, J\nRoe, R\n"), 1, "--format tsv");
    assert_stops(named_tsv("a\nb,c\n"), 2, "--format tsv");
    assert_eq!(named_tsv("a,1\nb,2\n"), "a=1|b=2");
    assert_eq!(named_tsv("Doe, J\t1\n"), "Doe, J=1");
    assert_stops(plain("a;1,5\nb;2,5\n"), 1, "--delimiter");
    assert_eq!(read("a;1,5\nb;2,5\n", |s| s.delimiter = Some(';')), "a=1,5|b=2,5");
}

#[test]
fn a_header_with_usual_names_needs_no_flag() {
    let headers = [
        "key,value",
        "KEY,Value",
        "\"key\",\"value\"",
        "k,v",
        "name,value",
        "id,name",
        "Key name,Value",
        "key,val",
        "sku,price",
    ];
    let titles = [
        "",
        "Stock\n",
        "Stock\n\n",
        "Stock,\n,\n",
        "Stock\nMay\nLondon\n",
        "# from a, b\n",
        "Saved on:,today\n",
        "\"Stock, May\"\n",
    ];
    for (header, title) in headers.iter().flat_map(|header| titles.map(|title| (header, title))) {
        for delimiter in [",", ";", "\t", "|"] {
            let file = format!("{title}{header}\na,b\n").replace(',', delimiter);
            for name in ["", "a.csv", "a.txt"] {
                assert_eq!(named(name, &file), "a=b", "{file}");
            }
            assert_eq!(read(&file, |s| s.header = true), "a=b", "{file}");
        }
    }
    assert_eq!(plain("Stock of May 1, 2026\nkey,value\na,b\n"), "a=b");
    assert_eq!(plain("Value,Key\nb,a\n"), "a=b");
    assert_eq!(plain("key;value\na;1,5\n"), "a=1,5");
    assert_eq!(plain("city,count\na,1\nb,2\nc,3\n"), "a=1|b=2|c=3");
    assert_eq!(plain("user_id\n7\n8\n9\n"), "7|8|9");
    assert_eq!(plain("key,value\nkey,value\n"), "key=value");
    assert_eq!(read("key,value\na,b\n", |s| s.no_header = true), "key=value|a=b");
    assert_says(notes("Stock\nkey,value\na,b\n"), "from the title \"Stock\" to there");
    assert_stops(plain("alpha,\nbeta,\nlabel,Name\ncolor,red\n"), 1, "--no-header");
    assert_stops(plain("mode,text\nport,80\ntimeout,30\nretries,3\n"), 1, "--no-header");
    let env = "HOST=db\nPORT=5432\nFIELDS=id,name,email\n";
    assert_eq!(plain(env), "HOST=db|PORT=5432|FIELDS=id,name,email");
}

#[test]
fn a_row_that_may_be_a_header_or_data_is_put_to_the_user() {
    for file in [
        "name,Ada\ncity,Paris\n",
        "mode,fast\na,1\nb,2\nc,3\n",
        "key\nlock\n",
        "name,Name\n",
        "my_key,my_value\n",
        "count,word\n7,a\n",
    ] {
        assert_stops(plain(file), 1, "--header");
    }
    assert_eq!(plain("key1,value1\nkey2,value2\n"), "key1=value1|key2=value2");
}

#[test]
fn rows_that_may_be_a_title_or_data_are_put_to_the_user() {
    let file = "Exported,today\nBy,me\nkey,value\na,1\nb,2\n";
    assert_stops(plain(file), 1, "--skip-lines 2");
    assert_stops(read(file, |s| s.header = true), 1, "--skip-lines 2");
    assert_eq!(read(file, |s| s.skip_lines = 2), "a=1|b=2");
    assert_stops(plain("Stock in May,\na,1\nb,2\n"), 1, "--skip-lines 1");
    assert_eq!(plain("a,\nb,2\n"), "a=|b=2");
}

#[test]
fn a_second_header_row_is_put_to_the_user() {
    let file = "Item,Money\nsku,price\na,1\nb,2\n";
    assert_stops(read(file, |s| s.header = true), 1, "--skip-lines 1");
    assert_eq!(read(file, |s| (s.header, s.skip_lines) = (true, 1)), "a=1|b=2");
    assert_eq!(read("key,value\nname,Ada\n", |s| s.header = true), "name=Ada");
}

#[test]
fn what_was_assumed_or_tidied_is_noted() {
    let notes = notes("sku,price\na,1\n\nb, 2\nTotal,3\n");
    for part in ["column \"sku\"", "blank rows passed over: 1", "1, the first at line 4", "line 5"]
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
    assert_eq!(read(b"a\0b", |s| s.encoding = Some(encoding_rs::UTF_8)), "a\0b");
    assert_eq!(read(b"a\0\n\0", |s| s.encoding = Some(encoding_rs::UTF_16LE)), "a");
    assert_eq!(read("\u{feff}é", |s| s.encoding = Some(encoding_rs::WINDOWS_1252)), "é");
}

#[test]
fn bytes_that_cannot_be_decoded_are_never_replaced() {
    for file in [&b"a\n\xc3"[..], b"\xef\xbb\xbfa\nb\xff\n", b"caf\xc3\xa9\ncaf\xe9\n"] {
        assert_stops(plain(file), 2, "not valid UTF-8");
    }
    for file in [&b"\xff\xfea\0\n\0\0\xd8b\0"[..], b"\xff\xfea\0\n\0b"] {
        assert_stops(plain(file), 2, "not valid UTF-16LE");
    }
    for file in [&b"a\n\x82\n"[..], b"a\n\x82"] {
        assert_stops(read(file, |s| s.encoding = Some(encoding_rs::SHIFT_JIS)), 2, "Shift_JIS");
    }
    assert_says(plain(b"{\"a\":\"\xff\"}"), "not valid UTF-8");
    assert_eq!(plain("a,\u{fffd}\n"), "a=\u{fffd}");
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
    let small = |s: &mut Settings| s.max_row_size = Some(ByteSize(8));
    assert_eq!(read("a,345678\n", small), "a=345678");
    assert_stops(read("a,3456789\n", small), 1, "--max-row-size");
    assert_stops(read(format!("a,1\nb,\"{}", "\n".repeat(9)), small), 2, "--max-row-size");
}

#[test]
fn every_short_mix_of_syntax_reads_alike_whole_and_split() {
    let parts: [&[u8]; 8] = [b"\"", b",", b"\t", b"\r", b"\n", b" ", "é".as_bytes(), b"\xff"];
    for mix in 0..parts.len().pow(4) {
        plain([0, 3, 6, 9].map(|shift| parts[mix >> shift & 7]).concat());
    }
}

#[test]
fn another_delimiter_is_put_to_the_user() {
    for name in ["a.csv", "a.tsv", "a.txt", ""] {
        for file in ["a|1\n", "a|1,5\nb|2,5\n", "\"a\"|\"1\"\n"] {
            assert_stops(named(name, file), 1, "--delimiter '|'");
        }
        assert_stops(named(name, "a\x011\n"), 1, r"--delimiter $'\x01'");
        assert_eq!(named(name, "user|1\nuser|2\n"), "user|1|user|2");
    }
    assert_eq!(read("a|1,5\n", |s| s.delimiter = Some('|')), "a=1,5");
    assert_eq!(plain("~/notes\n"), "~/notes");
    assert_eq!(named("a.csv", "a,x|y\nb,z|w\n"), "a=x|y|b=z|w");
}

fn exported(rows: &[(&[u8], &[u8])]) -> String {
    let mut file = Vec::new();
    exported::write_header(&mut file, false).unwrap();
    for (key, value) in rows {
        exported::write_row(&mut file, None, key, value, None).unwrap();
    }
    String::from_utf8(file).unwrap()
}

#[test]
fn every_short_value_comes_back_from_an_exported_table() {
    let parts: [&[u8]; 12] =
        [b"", b"'", b"=", b"\"", b",", b"\t", b"\r", b"\n", b" ", b"\0", b"\xfb", b"\xef\xbb\xbf"];
    let mixes =
        parts.iter().flat_map(|a| parts.iter().flat_map(move |b| parts.map(|c| [*a, b, c])));
    let values: Vec<_> = mixes.map(|mix| mix.concat()).collect();
    let rows: Vec<(&[u8], &[u8])> =
        values.iter().flat_map(|value| [(&value[..], &b""[..]), (b"k", value)]).collect();
    let file = exported(&rows);
    let (records, notes) = records(file.as_bytes(), Settings::default());
    let records = records.unwrap();
    assert_eq!((records.len(), notes), (rows.len(), Notes::default()));
    for ((key, value), record) in rows.into_iter().zip(records) {
        assert_eq!((&record.key[..], record.value.as_deref()), (key, Some(value)));
    }
}

#[test]
fn an_apostrophe_is_a_guard_only_under_the_exported_heading() {
    let file = exported(&[(b"a", b"1"), (b"-b", b"=2")]);
    assert!(file.ends_with("\"'-b\",\"'=2\",,\n"), "{file}");
    assert_eq!(plain(file.replace(',', ";").replace('"', "")), "a=1|-b==2");
    assert_eq!(plain(format!("My keys\n{file}{file}")), "a=1|-b==2|a=1|-b==2");
    assert_eq!(read(&file, |s| s.skip_lines = 2), "-b==2");
    assert_eq!(read(&file, |s| s.columns = columns("value", "key")), "1=a|=2=-b");
    assert_eq!(read("key,value\n'-b,'=2\n", |s| s.header = true), "'-b='=2");
    let edited = "note,base64,value,key,expires_at_ms\n,value,MQ==,'-a,5\n";
    assert_eq!(plain(edited), "-a=1@5");
    assert_eq!(plain("Key,Value,Expires At Ms,Base64,Db\n'-a,1,5.0,,2.0\n"), "-a=1@5#2");
    assert_stops(plain(format!("{edited}checked,,2,b,\n")), 3, "--columns");
    assert_stops(plain(file + "c,3,4.10244E+12,\n"), 4, "whole number");
}

#[test]
fn what_a_spreadsheet_would_rewrite_is_exported_as_text() {
    let rewritten = [
        "007",
        "1.50",
        "123456789012",
        "1e5",
        "2026-01-31",
        "1/2",
        "12:30",
        "MARCH1",
        "true",
        "5%",
    ];
    let kept = ["7", "19.99", "user:1", "3 apples", "march", "9f3a"];
    for (texts, guard) in [(&rewritten[..], "'"), (&kept, "")] {
        for text in texts {
            let file = exported(&[(b"k", text.as_bytes())]);
            assert!(file.ends_with(&format!(",\"{guard}{text}\",,\n")), "{file}");
            assert_eq!(plain(file), format!("k={text}"));
        }
    }
}
