//! `import --from`, with skipkv or a mock as the source.

use std::collections::HashMap;

use skipkv_client::{Client, Result};
use skipkv_testkit::mock;
use tempfile::TempDir;

use super::security::{certificate, write};
use super::{Cli, Run, run};

impl Cli {
    fn url(&self) -> String {
        format!("redis://{}", self.server.addr())
    }

    /// The flags are split at spaces.
    pub fn import(&self, url: &str, flags: &str) -> Run {
        let args = ["import", "--from", url].into_iter().chain(flags.split_whitespace());
        self.run(&args.collect::<Vec<_>>(), "")
    }
}

fn bulk(text: &str) -> String {
    format!("${}\r\n{text}\r\n", text.len())
}

/// A source with these pages of keys. Each request in `answers` gets those replies in
/// turn, and any other is answered as for a string `v` that never expires.
fn source(pages: &'static [&[&str]], answers: &[(&'static str, &[&str])]) -> String {
    let in_turn = |replies: &[&str]| replies.iter().rev().map(|&reply| reply.to_owned()).collect();
    let mut answers: HashMap<_, Vec<_>> =
        answers.iter().map(|&(request, replies)| (request, in_turn(replies))).collect();
    let addr = mock(move |request| {
        if let Some(reply) = answers.get_mut(request).and_then(Vec::pop) {
            return reply;
        }
        match request.split(' ').collect::<Vec<_>>()[..] {
            ["SCAN", cursor, ..] => {
                let at: usize = cursor.parse().unwrap();
                let next = bulk(&((at + 1) % pages.len()).to_string());
                let keys: String = pages[at].iter().map(|key| bulk(key)).collect();
                format!("*2\r\n{next}*{}\r\n{keys}", pages[at].len())
            }
            ["STRLEN", _] => ":1\r\n".into(),
            ["PEXPIRETIME", _] => ":-1\r\n".into(),
            ["GET", _] => bulk("v"),
            _ => format!("-ERR unknown command 'x', with args beginning with: {request}\r\n"),
        }
    });
    format!("redis://{addr}")
}

#[tokio::test]
async fn a_copy_has_the_same_keys_values_and_expiry_times() -> Result<()> {
    let (from, to) = (Cli::start(&[]), Cli::start(&[]));
    let mut source = Client::connect(from.server.addr().to_string()).await?;
    source.mset((0..=255).map(|byte| ([byte], [b'\r', byte, b'\n']))).await?;
    source.mset((10..3000).map(|key| (key, ""))).await?;
    for (key, len) in [("", 700_000), ("a1", 1 << 20), ("a2", 5_000_001), ("a3", 700_000)] {
        source.set(key, (0..len).map(|at| (at % 251) as u8).collect::<Vec<_>>()).await?;
    }
    from.run(&[], "pexpireat a2 4102444800123\npexpireat 77 4102444800456\n").ok();
    to.run(&[], "set 78 old ex 1000\n").ok();

    let keys = source.db_size().await?;
    let summary = format!("imported {keys} keys: {} added, 1 replaced\n", keys - 1);
    let copied = to.import(&from.url(), "");
    assert_eq!((copied.code, copied.out, &*copied.err), (0, summary, ""));
    assert!(to.ok("export") == from.ok("export"));
    Ok(())
}

#[test]
fn a_prefix_is_not_a_pattern_and_existing_keys_can_stay() {
    let (from, to) = (Cli::start(&[]), Cli::start(&[]));
    from.ok(r"mset [a]*?\1 new [a]*?\2 new a*?\3 new [a]xy\4 new");
    to.ok(r"set [a]*?\1 old");
    assert_eq!(
        to.import(&from.url(), r"--prefix [a]*?\ --keep-existing --json").ok(),
        r#"{"keys":2,"added":1,"replaced":0,"kept":1,"expired":0,"vanished":0,"failed":0,"other_types":{}}"#.to_owned() + "\n"
    );
    assert_eq!(to.ok("range - + withvalues"), "[a]*?\\1\nold\n[a]*?\\2\nnew\n");
}

#[test]
fn databases_are_chosen_and_the_others_mentioned() {
    let (from, to) = (Cli::start(&[]), Cli::start(&[]));
    from.run(&[], "add zero\nselect 3\nadd three\nselect 9\nmset a 1 b 2\n").ok();
    let copied = to.import(&format!("{}/3", from.url()), "--db 5");
    copied.fails(0, "also has 1 key in database 0, 2 keys in database 9,");
    to.import(&format!("{}/9", from.url()), "").fails(0, "database 9 is copied into database 0");
    assert_eq!(to.ok("-n 5 keys *") + &to.ok("keys *"), "three\na\nb\n");
    to.import(&format!("{}/16", from.url()), "").fails(1, "source: ERR DB index is out of range");

    from.import(&from.url(), "").fails(2, "the same database");
    assert_eq!(from.import(&format!("{}/0", from.url()), "-n 1").ok(), "imported 1 key: 1 added\n");
}

#[test]
fn what_the_target_cannot_hold_is_named_and_the_rest_copied() {
    let from = Cli::start(&[]);
    let to = Cli::start(&["--max-key-size", "200", "--max-value-size", "1000"]);
    let key = "k".repeat(201);
    from.run(
        &[],
        format!("mset a 1 {key} 2 z 3\nsetrange b 1000 x\nsetrange \"c\\x1b\" 3000000 x\n"),
    )
    .ok();
    let copied = to.import(&from.url(), "").fails(1, "3 keys could not be copied");
    assert_eq!(copied.out, "imported 2 keys: 2 added\nleft out 3 keys because of errors\n");
    copied
        .fails(1, "key b: ERR a value")
        .fails(1, r#"key "c\x1b": ERR a value"#)
        .fails(1, "kk...: ERR a key");
    assert_eq!(to.ok("keys *"), "a\nz\n");
}

#[test]
fn a_full_target_stops_the_copy_with_a_true_count() {
    let (from, to) = (Cli::start(&[]), Cli::start(&["--max-memory", "2MiB"]));
    from.run(&[], (0..600).map(|key| format!("setrange {key} 10000 x\n")).collect::<String>()).ok();
    let copied = to.import(&from.url(), "").fails(1, "target: OOM").fails(1, "not complete");
    assert!(
        copied.out.starts_with(&format!("imported {} keys", to.ok("dbsize").trim())),
        "{copied:?}"
    );
}

#[test]
fn the_source_has_its_own_password_and_certificate() {
    let folder = TempDir::new().unwrap();
    let (cert, key) = certificate(&folder, "server", "127.0.0.1");
    let file = write(&folder, "password", "se same/@:\n");
    let from = Cli::start(&["--password-file", &file, "--tls-cert", &cert, "--tls-key", &key]);
    from.ok(&format!("--cacert {cert} --password-file {file} setrange a 3000000 x"));
    let to = Cli::start(&[]);
    let url = |credentials: &str| format!("rediss://{credentials}{}", from.server.addr());
    let trust = format!("--from-cacert {cert}");
    for credentials in [":se%20same%2F%40%3A@", "default:se same/@:@", "se%20same%2f%40%3a@"] {
        assert!(to.import(&url(credentials), &trust).ok().starts_with("imported 1 key"));
    }
    to.import(&url("default@"), &format!("{trust} --from-password-file {file}")).ok();
    let mut import = to.command(&["import", "--from", &url(""), "--from-cacert", &cert]);
    run(&mut import, b"").fails(1, "SKIPKV_FROM_PASSWORD");
    run(import.env("SKIPKV_FROM_PASSWORD", "se same/@:"), b"").ok();
    assert_eq!(to.ok("strlen a"), "3000001\n");

    let (stranger, _) = certificate(&folder, "stranger", "127.0.0.1");
    to.import(&url(""), &format!("--from-cacert {stranger}")).fails(2, "invalid peer certificate");
    to.import(&from.url(), &trust).fails(2, "rediss://");
}

#[test]
fn no_message_shows_the_password() {
    let folder = TempDir::new().unwrap();
    let from = Cli::start(&["--password-file", &write(&folder, "password", "right")]);
    let to = Cli::start(&[]);
    let secret = |url: &str| url.replace("://", "://me:sesame@");
    let url = secret(&from.url());
    for run in [
        to.import(&url, "").fails(1, "source: WRONGPASS"),
        to.import(&secret(&source(&[&[]], &[])), "").fails(1, "unknown command"),
        to.import(&format!("{url}/x"), "").fails(2, "database"),
        to.import("redis://me:sesame", "").fails(2, "port"),
        to.import(&url, "--header").fails(2, "--header"),
        to.import(&url, "file.csv").fails(2, "FILE"),
        to.run(&["import", &url], "").fails(2, "--from"),
    ] {
        assert!(!format!("{run:?}").contains("sesame"), "{run:?}");
    }
    to.run(&["import", "--prefix", "a"], "b\n").fails(2, "--from");
}

#[test]
fn keys_that_change_meanwhile_are_counted_as_what_they_became() {
    const WRONG: &str = "-WRONGTYPE no\r\n";
    let url = source(
        &[&["twice", "gone", "now-hash"], &[], &["twice", "now-string", "gone-list", "old"]],
        &[
            ("GET gone", &["$-1\r\n"]),
            ("GET now-hash", &[WRONG]),
            ("TYPE now-hash", &["+hash\r\n"]),
            ("STRLEN now-string", &[WRONG]),
            ("TYPE now-string", &["+string\r\n"]),
            ("STRLEN gone-list", &[WRONG]),
            ("TYPE gone-list", &["+none\r\n"]),
            ("PEXPIRETIME old", &[":5\r\n", ":5\r\n"]),
        ],
    );
    let to = Cli::start(&[]);
    let summary = [
        "imported 3 keys: 2 added, 1 already expired",
        "left out 1 key of other types: 1 hash",
        "left out 2 keys that expired or went from the source meanwhile",
    ];
    let copied = to.import(&url, "").fails(1, "--skip-other-types");
    assert_eq!(copied.out.lines().collect::<Vec<_>>(), summary);
    assert_eq!(to.ok("keys *"), "now-string\ntwice\n");
}

#[test]
fn a_value_never_gets_the_expiry_time_of_another() {
    let (never, later, large) = (":-1\r\n", ":4102444800000\r\n", bulk(&"x".repeat(3 << 20)));
    let url = source(
        &[&["a", "large", "restless", "small", "z"]],
        &[
            ("PEXPIRETIME small", &[never, later, later, later]),
            ("GET small", &[&bulk("stale")]),
            ("PEXPIRETIME large", &[later, never]),
            ("GET large", &[&large, "$-1\r\n"]),
            ("PEXPIRETIME restless", &[never, later].repeat(10)),
        ],
    );
    let to = Cli::start(&[]);
    let copied = to.import(&url, "").fails(1, "key restless: it changed at the source");
    assert!(copied.out.starts_with("imported 3 keys: 3 added\n"), "{copied:?}");
    assert_eq!(to.ok("range - + withvalues"), "a\nv\nsmall\nv\nz\nv\n");
    assert_eq!(to.ok("pexpiretime small"), "4102444800000\n");
}

#[test]
fn a_lost_source_leaves_no_part_of_a_value() {
    let half = format!("${}\r\n{}", 8 << 20, "x".repeat(4 << 20));
    let answers = [("GET b", &[&*half][..]), ("PEXPIRETIME b", &[":-1\r\n", ""])];
    let to = Cli::start(&[]);
    let copied = to.import(&source(&[&["a"], &["b"]], &answers), "");
    let copied = copied.fails(2, "source: the connection was lost").fails(2, "not complete");
    assert_eq!(copied.out + &to.ok("keys *"), "imported 1 key: 1 added\na\n");
}

#[test]
fn a_source_with_another_clock_gives_the_time_that_is_left() {
    let time = format!("*2\r\n{}{}", bulk("5"), bulk("0"));
    let url = source(&[&["a"]], &[("TIME", &[&time]), ("PTTL a", &[":86400000\r\n"; 2])]);
    let to = Cli::start(&[]);
    to.import(&url, "").ok();
    assert!((80_000..=86_400).contains(&to.ok("ttl a").trim().parse().unwrap()));
}

#[test]
fn a_replica_without_its_primary_is_pointed_out() {
    let url = source(&[&["a"]], &[("INFO", &[&bulk("master_link_status:down")])]);
    Cli::start(&[]).import(&url, "").fails(0, "cut off from its primary");
}
