//! A revision as large as the data passes through the log and the feed without being copied.

use std::fs;

use skipkv_testkit::{Connection, Folder, Process};

/// Each has 1 MiB, so together they are more than the history has room for.
const VALUES: usize = 80;

fn status_kib(server: &Process, field: &str) -> u64 {
    let status = fs::read_to_string(format!("/proc/{}/status", server.id())).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix(field)).unwrap();
    line.split_whitespace().next().unwrap().parse().unwrap()
}

fn assert_renames_in_place(server: &Process, client: &mut Connection, has_feed: bool) {
    let value = "v".repeat(1 << 20);
    for key in 0..VALUES {
        client.ask_words(&["SET", &format!("old:{key}"), &value]);
    }
    let cursor = has_feed.then(|| client.cursor());
    let before = status_kib(server, "VmRSS:");
    let last = VALUES - 1;
    let script = format!("for i = 0, {last} do redis.call('RENAME', 'old:' .. i, 'new:' .. i) end");
    assert_eq!(client.eval(&script), "nil");
    let peak = status_kib(server, "VmHWM:");
    assert!(peak < before + before / 4, "it grew from {before} to {peak} KiB");
    if let Some(cursor) = cursor {
        client.assert_compacted(&cursor);
    }
}

#[test]
fn renaming_large_values_with_a_log_grows_the_server_by_under_a_quarter() {
    let folder = Folder::new();
    let (server, mut client) = folder.spawn(&["--fsync", "never"]);
    assert_renames_in_place(&server, &mut client, false);
    drop(server);
    let (_server, mut client) = folder.spawn(&[]);
    client.check(&format!("DBSIZE => :{VALUES}\n STRLEN new:{} => :1048576", VALUES - 1));
}

#[test]
fn renaming_large_values_with_a_feed_grows_the_server_by_under_a_quarter() {
    let server = Process::start(&[]);
    assert_renames_in_place(&server, &mut Connection::to(server.addr), true);
}
