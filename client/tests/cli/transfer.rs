use std::io::Write;

use flate2::Compression;
use flate2::write::GzEncoder;
use skipkv_client::{Client, Result};

use super::Cli;

#[tokio::test]
async fn an_export_imports_to_the_same_data() -> Result<()> {
    round_trip("export").await?;
    round_trip("export --format csv").await
}

async fn round_trip(export: &str) -> Result<()> {
    let (from, to) = (Cli::start(&[]), Cli::start(&[]));
    let mut source = Client::connect(from.server.addr().to_string()).await?;
    source.mset((0..=255).map(|byte| ([byte], [b' ', byte, b'\n']))).await?;
    source.mset((-9..1500).map(|key| (key, ""))).await?;
    source.mset([("", "\u{feff}é\u{2028}"), ("007", &"long".repeat(100_000))]).await?;
    from.ok("pexpireat 007 4102444800123");

    let exported = from.ok(export);
    let rows = source.db_size().await?;
    assert_eq!(
        to.run(&["import"], &exported).ok(),
        format!("imported {rows} rows: {rows} added\n")
    );
    let mut copy = Client::connect(to.server.addr().to_string()).await?;
    assert!(copy.range_with_values(..).await? == source.range_with_values(..).await?);
    assert_eq!(to.ok("pexpiretime 007") + &to.ok("pexpiretime 7"), "4102444800123\n-1\n");
    Ok(())
}

#[test]
fn a_range_or_a_prefix_is_exported() {
    let cli = Cli::start(&[]);
    cli.run(&[], "mset -5 a 9 b 10 c\nset u:1 \"\\xff\" pxat 4102444800000\n").ok();
    assert_eq!(
        cli.ok("export --from -5 --to (10"),
        "{\"key\":\"-5\",\"value\":\"a\"}\n{\"key\":\"9\",\"value\":\"b\"}\n"
    );
    assert_eq!(
        cli.ok("export --prefix u:"),
        "{\"key\":\"u:1\",\"value\":{\"base64\":\"/w==\"},\"expires_at_ms\":4102444800000}\n"
    );
    cli.run(&["export", "--prefix", "u", "--to", "9"], "").fails(2, "--prefix");
}

#[test]
fn every_row_is_accounted_for() {
    let cli = Cli::start(&[]);
    cli.ok("mset a old b old");
    let rows = r#"{"key":"a","value":"new"}
        {"key":"b"}
        {"key":"c","value":"new"}
        {"key":"d","value":"new","expires_at_ms":1000}"#;
    assert_eq!(
        cli.run(&["import"], rows).ok(),
        "imported 4 rows: 1 added, 1 replaced, 1 already there and kept, 1 already expired\n"
    );
    assert_eq!(
        cli.run(&["import", "--keep-existing", "--json"], "b,new\ne,new\n").ok(),
        "{\"rows\":2,\"added\":1,\"replaced\":0,\"kept\":1,\"expired\":0,\"leased\":0,\"other_databases\":0}\n"
    );
    assert_eq!(cli.ok("mget a b c d e"), "new\nold\nnew\n\nnew\n");
}

#[test]
fn the_flags_in_the_messages_settle_a_spreadsheet() {
    let cli = Cli::start(&[]);
    let file = tempfile::Builder::new().suffix(".CSV").tempfile().unwrap();
    std::fs::write(&file, b"Stock in May;;\r\n;;\r\nname;shelf;price\r\ncaf\xe9;4;1,50\r\n")
        .unwrap();
    let mut args = vec!["import", file.path().to_str().unwrap()];
    for flag in ["--encoding windows-1252", "--columns 1,3"] {
        let named = flag.trim_end_matches(" 1,3");
        cli.run(&args, "").fails(1, named).fails(1, "Nothing was imported");
        args.extend(flag.split(' '));
    }
    assert_eq!(cli.run(&args, "").ok(), "imported 1 row: 1 added\n");
    assert_eq!(cli.ok("range - + withvalues"), "café\n1,50\n");
}

#[test]
fn an_import_resumes_at_the_bad_row() {
    let cli = Cli::start(&[]);
    let row = |n| if n == 1500 { "oops\n".into() } else { format!("{n},v\n") };
    let file: String = (1..=2000).map(row).collect();
    let run = cli.run(&["import"], &file).fails(1, "line 1500: the row has no column 2");
    assert_eq!(run.out + &cli.ok("dbsize"), "imported 1499 rows: 1499 added\n1499\n");
    cli.run(&["import", "--skip-lines", "1500"], &file).ok();
    assert_eq!(cli.ok("dbsize"), "1999\n");
}

#[test]
fn rows_that_the_server_refuses_are_named() {
    let cli = Cli::start(&["--max-value-size", "64"]);
    let long = "x".repeat(65);
    cli.run(&["import"], format!("1,a\n2,{long}\n3,b\n"))
        .fails(1, "line 2: ERR")
        .fails(1, "the other rows up to line 3 were imported");
    assert_eq!(cli.ok("range - +"), "1\n3\n");
    cli.run(&["import", "no-such-file.csv"], "").fails(2, "cannot read no-such-file.csv");
}

#[test]
fn a_formula_is_exported_as_text() {
    let cli = Cli::start(&[]);
    cli.run(&[], "mset -5 =1+1 a \"\\t@x\" b \"\\xff\"\npexpireat b 4102444800000\n").ok();
    assert_eq!(
        cli.ok("export --format csv"),
        "key,value,expires_at_ms,base64\n\"'-5\",\"'=1+1\",,\n\"a\",\"'\t@x\",,\n\
         \"b\",\"/w==\",'4102444800000,value\n"
    );
}

#[test]
fn a_column_sets_expiry_times() {
    let cli = Cli::start(&[]);
    let file = "key,value,ttl\na,1,86400\nb,2,\n";
    cli.run(&["import"], file).fails(1, "--ttl-column");
    cli.run(&["import", "--ttl-column", "ttl"], file).ok();
    assert!((80_000..=86_400).contains(&cli.ok("ttl a").trim().parse().unwrap()));
    let flags = ["import", "--expires-column", "3", "--zero-means", "never"];
    cli.run(&flags, "a,1,2100-01-01T00:00:00Z\nc,3,0\n").ok();
    assert_eq!(cli.run(&[], "expiretime a\nttl b\nttl c\n").ok(), "4102444800\n-1\n-1\n");
}

#[test]
fn rows_of_a_document_are_named_by_their_number() {
    let cli = Cli::start(&["--max-value-size", "64"]);
    cli.run(&["import"], format!(r#"{{"a":1,"b":"{}","c":3}}"#, "x".repeat(65)))
        .fails(1, "entry 2: ERR");
    cli.run(&["import"], r#"[{"key":"d"},7]"#).fails(1, "The rows before entry 2 were imported");
    assert_eq!(cli.ok("range - +"), "a\nc\nd\n");
}

#[test]
fn nothing_is_imported_from_a_damaged_gzip_file() {
    let cli = Cli::start(&[]);
    let mut encoder = GzEncoder::new(Vec::new(), Compression::none());
    (0..20_000).for_each(|n| writeln!(encoder, "{n},v").unwrap());
    let mut packed = encoder.finish().unwrap();
    assert_eq!(cli.run(&["import"], &packed).ok(), "imported 20000 rows: 20000 added\n");
    let first_value = packed.iter().position(|&byte| byte == b'v').unwrap();
    packed[first_value] = b'w';
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, &packed).unwrap();
    cli.run(&["import"], &packed).fails(1, "damaged");
    cli.run(&["import", file.path().to_str().unwrap()], "").fails(1, "damaged");
    assert_eq!(cli.ok("get 0"), "v\n");
}

#[test]
fn the_files_of_a_data_directory_are_named() {
    let dir = tempfile::tempdir().unwrap();
    let cli = Cli::start(&["--data-dir", dir.path().to_str().unwrap()]);
    cli.run(&[], "set a 1\nsave\nset b 2\n").ok();
    for (kind, advice) in [("snapshot", "skipkv-server restore"), ("log", "a skipkv log")] {
        let file = dir.path().join(format!("{kind}-00000002.skv"));
        cli.run(&["import", file.to_str().unwrap()], "").fails(1, advice);
    }
}

#[test]
fn a_csv_with_a_plain_header_and_the_exports_of_other_stores_need_no_flag() {
    let cli = Cli::start(&[]);
    cli.run(&["import"], "My keys\nkey,value\nc,3\n").ok();
    cli.run(&["import"], r#"[{"key": "a", "flags": 0, "value": "MQ=="}]"#).ok();
    let etcd = r#"{"header":{"cluster_id":1},"kvs":[{"key":"Yg==","mod_revision":2,"value":"Mg=="},
        {"key":"bG9jaw==","mod_revision":3,"value":"bWU=","lease":7}],"count":2}"#;
    assert_eq!(
        cli.run(&["import"], etcd).ok(),
        "imported 1 row: 1 added\nleft out 1 key with a lease; --lease-ttl SECONDS imports such keys\n"
    );
    assert_eq!(cli.ok("range - + withvalues"), "a\n1\nb\n2\nc\n3\n");
    cli.run(&["import", "--lease-ttl", "86400"], etcd).ok();
    assert!((80_000..=86_400).contains(&cli.ok("ttl lock").trim().parse().unwrap()));
    assert_eq!(cli.ok("ttl b"), "-1\n");
}
