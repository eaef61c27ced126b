use std::io::Write;

use flate2::{Compression, GzBuilder};

use super::*;

fn gzipped(stored_name: &str, content: impl AsRef<[u8]>) -> Vec<u8> {
    let mut encoder = GzBuilder::new().filename(stored_name).write(Vec::new(), Compression::fast());
    encoder.write_all(content.as_ref()).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn gzip_is_unpacked_and_the_inner_name_counts() {
    assert_eq!(plain([gzipped("", "a,1\nb,"), gzipped("", "2\n")].concat()), "a=1|b=2");
    assert_eq!(named("app.env.gz", gzipped("", "a='1'")), "a=1");
    assert_eq!(plain(gzipped("App.env", "a='1'")), "a=1");
    assert_eq!(named("a.csv.gz", "a,1\n"), "a=1");
}

#[test]
fn gzip_that_is_cut_or_damaged_is_refused() {
    let file = gzipped("", "a,1\nb,2\n");
    for cut in 2..file.len() {
        assert_says(plain(&file[..cut]), "cut short");
        assert!(gzip::verify(&file[..cut]).is_err());
    }
    let mut damaged = file.clone();
    damaged[file.len() - 8] ^= 1;
    assert_says(plain(damaged), "damaged");
}

#[test]
fn a_binary_file_is_named_under_every_encoding() {
    let tar = [&b"a.csv"[..], &[0; 252], b"ustar\0"].concat();
    let noise: Vec<u8> =
        (0..4000_u32).map(|n| (n.wrapping_mul(2_654_435_761) >> 13) as u8).collect();
    for (file, kind) in [
        (&b"REDIS0010\xfa\x09redis-ver\x067.0.15\xfa\x08aof-base\xc0\x00"[..], "--dbfilename"),
        (b"VALKEY080\xfa\x0avalkey-ver\xfe\0", "--dbfilename"),
        (b"REDIS0010\xfa\x08aof-base\xc0\x01\xfe\0", "--appendonly yes"),
        (b"REDIS0009\xfa\x0caof-preamble\xc0\x01\xfe\0", "--appendonly yes"),
        (b"*3\r\n$3\r\nSET\r\n$1\r\na\r\n$1\r\n\xff\r\n", "--pipe"),
        (b"#TS:1700000000\r\n*2\r\n$6\r\nSELECT\r\n$1\r\n0\r\n", "--pipe"),
        (b"skipkvSN\x02\0\0\0", "`skipkv-server restore FILE --data-dir NEW`"),
        (&[&[0; 16][..], b"\xed\xda\x0c\xed"].concat(), "etcd snapshot"),
        (b"PK\x03\x04\x14\0", "a .zip file"),
        (b"\x28\xb5\x2f\xfd\0", "a .zst file"),
        (b"\xfd7zXZ\0", "a .xz file"),
        (b"SQLite format 3\0", "a .sqlite file"),
        (b"\x89PNG\r\n\x1a\n\0", "a .png file"),
        (&tar, "a .tar file"),
        (&gzipped("", &tar), "a .tar file"),
    ] {
        for encoding in [None, Some(encoding_rs::WINDOWS_1252), Some(encoding_rs::UTF_8)] {
            let outcome = read(file, |s| s.encoding = encoding);
            assert!(!outcome.contains("--encoding"), "{outcome}");
            assert_says(outcome, kind);
        }
    }
    assert_says(read(&noise, |s| s.encoding = Some(encoding_rs::WINDOWS_1252)), "binary data");
    assert_says(named("appendonly.aof.1.incr.aof", "*1\r\n$5\r\nMULTI\r\n"), "--appendonly yes");
    assert_eq!(plain("REDIS001\nskipkvSN\n"), "REDIS001|skipkvSN");
}

#[test]
fn text_may_start_like_a_binary_file() {
    assert_eq!(plain("BMW,1\nMZ,%PDF\n"), "BMW=1|MZ=%PDF");
    assert_says(plain(b"BMW,caf\xe9\n"), "--encoding windows-1252");
    assert_eq!(
        read(b"BMW,caf\xe9\n", |s| s.encoding = Some(encoding_rs::WINDOWS_1252)),
        "BMW=café"
    );
}

#[test]
fn text_of_another_kind_is_not_stored_as_keys() {
    for (file, kind) in [
        ("SET a 1\n", "skipkv-cli < FILE"),
        ("# seed\nmulti\nset a \"1,2\"\nhset h f v\nexec\n", "skipkv-cli < FILE"),
        ("file appendonly.aof.1.base.rdb seq 1 type b\n", "--appendonly yes"),
        ("a: 1\nb: x, y\n", "YAML"),
        ("---\nhosts:\n  - a\n  - b\n  - c\n", "YAML"),
        ("[server]\nhosts = [\n  \"a\",\n  \"b\",\n]\n", "TOML"),
        ("; note\n[main]\nPORT=80\n", "INI"),
        ("db.url=jdbc:x\ndb.user = ada\n", "settings"),
        ("<?xml version=\"1.0\"?>\n<a/>\n", ".xml"),
        ("INSERT INTO t VALUES ('a','1');\n", "SQL"),
        ("insert into t values ('a');\n", "SQL"),
        ("add 1\nadd 2\n", "skipkv-cli < FILE"),
        ("redis-cli SET a 1\n", "shell script"),
        ("[1,2]\n[3,4]\n", "JSON arrays"),
    ] {
        assert_says(plain(file), kind);
        assert_says(named("a.txt", file), kind);
        assert_eq!(read_as(Format::Lines, file).split('|').count(), file.lines().count());
    }
    for name in ["a.yml", "a.toml", "a.ini", "a.properties", ".env.yaml"] {
        assert_says(named(name, "a\n"), "JSON object");
    }
}

#[test]
fn keys_that_only_resemble_those_kinds_are_keys() {
    for file in
        ["set\nget\nadd\n", "set up\napple\npear\n", "user:\nuser:1\n", "<a>\n<b>\n", "*1\n*2\n"]
    {
        assert_eq!(plain(file), file.trim_end().replace('\n', "|"));
    }
    assert_eq!(plain("set,a b\nget,c d\n"), "set=a b|get=c d");
    assert_eq!(plain("Add to cart,A\nSelect all,T\n"), "Add to cart=A|Select all=T");
    assert_eq!(named("a.csv", "auth0|1,x\ngoogle|2,y\n"), "auth0|1=x|google|2=y");
    for file in ["get started\nset up\n", "a.edu/~x\nb.edu/~y\n", "lodash@^4\nreact@^18\n"] {
        assert_eq!(plain(file), file.trim_end().replace('\n', "|"));
    }
}
