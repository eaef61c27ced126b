//! A server with `--evict`, as its clients and the system see it.

use std::thread;

use skipkv_testkit::{Connection, Process, eventually, on_every_backend, start};

const SMALL_CACHE: [&str; 4] = ["--max-memory", "128KiB", "--evict", "all"];

fn fill(client: &mut Connection, prefix: &str, count: usize, len: usize) {
    let value = "v".repeat(len);
    for keys in Vec::from_iter(0..count).chunks((1 << 20) / (len + 100) + 1) {
        let keys = Vec::from_iter(keys.iter().map(|key| format!("{prefix}{key}")));
        let replies = client.ask_all_words(keys.iter().map(|key| ["set", key, &value]));
        assert!(replies.iter().all(|reply| reply.to_string() == "OK"), "{}", replies[0]);
    }
}

#[test]
fn racing_writers_stay_within_the_limit_and_every_eviction_is_counted() {
    on_every_backend(&[&SMALL_CACHE[..], &["--threads", "2"]].concat(), |server| {
        // Each also deletes keys that are about to be evicted, which must count only once.
        let write = |writer: &str| {
            let client = &mut Connection::to(server.addr());
            let round = |round| {
                fill(client, &format!("{writer}{round}:"), 50, 300);
                client.ask(&format!("del {writer}{round}:10 {writer}{round}:40")).integer()
            };
            (0..20).map(round).sum::<i64>()
        };
        let deleted: i64 = thread::scope(|scope| {
            let writers = ["a", "b", "c"].map(|writer| scope.spawn(move || write(writer)));
            writers.into_iter().map(|writer| writer.join().unwrap()).sum()
        });
        assert!(deleted > 0);
        let mut client = Connection::to(server.addr());
        eventually(|| client.stat("memory_bytes") <= 128 << 10);
        eventually(|| client.stat("keys") + client.stat("evicted_keys") + deleted == 3000);
        assert!(client.stat("keys") > 200);
        assert_eq!(client.ask("count - +").integer(), client.stat("keys"));
    });
}

#[test]
fn the_policy_and_the_count_have_redis_names() {
    for (evict, policy) in
        [("all", "allkeys-lru"), ("expiring", "volatile-lru"), ("none", "noeviction")]
    {
        let server = start(&["--max-memory", "128KiB", "--evict", evict]);
        let mut client = Connection::to(server.addr());
        assert_eq!(client.ask("config get maxmemory-policy").texts()[1], policy);
        let value = "v".repeat(1000);
        let replies = client.ask_all((0..500).map(|key| format!("set {key} {value} ex 1000")));
        assert_eq!(replies[499].to_string().starts_with("-OOM"), evict == "none");
        eventually(|| {
            let (info, evicted) = (client.ask("info").to_string(), client.stat("evicted_keys"));
            assert!(info.contains(&format!("maxmemory_policy:{policy}")), "{info}");
            info.contains(&format!("evicted_keys:{evicted}"))
                && (evicted > 300) == (evict != "none")
        });
    }
}

#[test]
fn eviction_needs_a_limit() {
    let error = skipkv_server::Server::start(["--evict", "all"]).err().unwrap().to_string();
    assert!(error.contains("--max-memory"), "{error}");
}

#[test]
fn an_eviction_breaks_a_watch() {
    let server = start(&SMALL_CACHE);
    let (mut watcher, mut writer) = (Connection::to(server.addr()), Connection::to(server.addr()));
    watcher.ask_all(["set watched 1", "watch watched", "multi", "ping"]);
    fill(&mut writer, "k", 1000, 1000);
    assert_eq!(writer.ask("exists watched").integer(), 0);
    assert_eq!(watcher.ask("exec"), writer.ask("get watched"));
}

#[test]
fn a_transaction_and_a_large_value_make_room_for_themselves() {
    let server = start(&["--max-memory", "4MiB", "--evict", "all"]);
    let mut client = Connection::to(server.addr());
    fill(&mut client, "small", 100_000, 10);
    let sets = (0..1000).map(|key| format!("set queued{key} {}", "v".repeat(900)));
    let replies = client.ask_all(["multi".into()].into_iter().chain(sets).chain(["exec".into()]));
    assert_eq!(replies[1001].items().len(), 1000);
    assert!(client.stat("memory_bytes") < (4 << 20) + (256 << 10));
    assert_eq!(client.ask_words(&["set", "large", &"v".repeat(3 << 20)]).to_string(), "OK");
    assert!(client.stat("memory_bytes") < (4 << 20) + (256 << 10));
    assert_eq!(client.ask("strlen large").integer(), 3 << 20);
    let refusal = client.ask_words(&["set", "larger", &"v".repeat(5 << 20)]).to_string();
    assert!(refusal.starts_with("-OOM") && client.ask("exists large").integer() == 1, "{refusal}");
}

#[test]
fn unfinished_requests_take_a_quarter_of_the_cache_at_most_and_give_it_back() {
    const LIMIT: i64 = 4 << 20;
    let server = start(&["--max-memory", "4MiB", "--evict", "all"]);
    let (mut client, mut slow) = (Connection::to(server.addr()), Connection::to(server.addr()));
    slow.send_bytes(&[b"*2\r\n$4\r\necho\r\n$9000000\r\n", &[0; 8 << 20][..]].concat());
    let mut rounds = 0..;
    let mut settles_at = |percent: i64| {
        eventually(|| {
            fill(&mut client, &format!("{:?}:", rounds.next()), 1000, 1000);
            (100 * client.stat("memory_bytes") / LIMIT - percent).abs() <= 2
        });
    };
    (0..10).for_each(|_| settles_at(75));
    drop(slow);
    settles_at(100);
}

#[test]
fn evicted_keys_stay_gone_after_a_restart_and_a_lower_limit_evicts_more() {
    let folder = tempfile::tempdir().unwrap();
    let stored = ["--data-dir", folder.path().to_str().unwrap(), "--fsync", "everysec"];
    let list = |client: &mut Connection| client.ask("range - + limit 10000").texts();
    let before = {
        let server = start(&[&stored[..], &SMALL_CACHE].concat());
        let mut client = Connection::to(server.addr());
        fill(&mut client, "k", 2000, 300);
        eventually(|| client.stat("memory_bytes") <= 128 << 10);
        list(&mut client)
    };
    assert!((200..500).contains(&before.len()), "{}", before.len());
    assert_eq!(list(&mut Connection::to(start(&stored).addr())), before);
    let server = start(&[&stored[..], &["--max-memory", "32KiB", "--evict", "all"]].concat());
    let mut client = Connection::to(server.addr());
    eventually(|| client.stat("memory_bytes") <= 32 << 10);
}

#[test]
fn resident_memory_follows_the_limit_while_scattered_keys_outlive_a_change_of_sizes() {
    const LIMIT: usize = 64 << 20;
    let server = Process::start(&["--max-memory", "64MiB", "--evict", "all", "--threads", "2"]);
    let mut client = Connection::to(server.addr);
    // A debug build's own code is larger than the allowance.
    let at_start = client.stat("resident_bytes") as usize;
    let mut in_use: Vec<String> = Vec::new();
    for len in [300, 1 << 19, 10_000, 1500] {
        let (prefix, count) = (format!("{len}:"), LIMIT / len);
        for part in 0..8 {
            fill(&mut client, &format!("{prefix}{part}:"), count / 6, len);
            in_use.extend(
                (0..count / 6).step_by(12).map(|key| format!("strlen {prefix}{part}:{key}")),
            );
            client.ask_all(&in_use);
        }
        assert!(client.stat("memory_bytes") as usize > LIMIT / 20 * 19);
        eventually(|| {
            (client.stat("resident_bytes") as usize) < at_start + LIMIT / 10 * 11 + (12 << 20)
        });
    }
}

/// A cache of 4 MiB that holds 3 MiB of small values, which expire.
fn nearly_full(evict: &str) -> (skipkv_server::Server, Connection) {
    let server = start(&["--max-memory", "4MiB", "--evict", evict]);
    let (mut client, value) = (Connection::to(server.addr()), "v".repeat(980));
    for keys in Vec::from_iter(0..3000).chunks(50) {
        client.ask_all(keys.iter().map(|key| format!("set small{key} {value} ex 1000")));
    }
    (server, client)
}

#[track_caller]
fn assert_refused(client: &mut Connection, words: &[&str]) {
    let counts = |client: &mut Connection| [client.stat("keys"), client.stat("evicted_keys")];
    let before = counts(client);
    let reply = client.ask_words(words).to_string();
    assert!(reply.starts_with("-OOM"), "{}: {reply}", words[0]);
    assert_eq!(counts(client), before, "{}", words[0]);
}

#[test]
fn a_write_whose_result_cannot_fit_is_refused_and_evicts_nothing() {
    let (nearly_all, half) = ("v".repeat((4 << 20) - 1000), "v".repeat(2_090_000));
    let names = Vec::from_iter((0..200_000).map(|key| key.to_string()));
    let tiny_pairs = names.iter().flat_map(|name| [&name[..], ""]);
    for evict in ["all", "expiring"] {
        let (_server, mut client) = nearly_full(evict);
        for words in [
            &["setbit", "big", "400000000", "1"][..],
            &["setrange", "big", "50000000", "x"],
            &["setrange", "small0", "4194000", "x"],
            &["setrange", "big", "3000000", &half],
            &["set", "big", &nearly_all],
            &["setnx", "big", &nearly_all],
            &["setex", "big", "100", &nearly_all],
            &["append", "small0", &nearly_all],
            &["mset", "a", &half, "b", &half],
            &Vec::from_iter(["mset"].into_iter().chain(tiny_pairs.clone())),
        ] {
            assert_refused(&mut client, words);
        }
        client.check("dbsize => :3000\n strlen small0 => :980");
        // A write that changes nothing needs no room.
        assert_eq!(client.ask_words(&["setnx", "small0", &half]).integer(), 0);
        assert_eq!(client.stat("evicted_keys"), 0);
    }
}

#[test]
fn a_large_value_evicts_others_but_never_itself_or_its_source() {
    let (_server, mut client) = nearly_full("all");
    client.check("setrange big 2499999 x => :2500000");
    assert!(client.stat("memory_bytes") <= 4 << 20);
    assert_refused(&mut client, &["copy", "big", "twin"]);
    assert_refused(&mut client, &["copy", "big", "twin", "db", "1"]);
    assert_refused(&mut client, &["bitop", "not", "twin", "big"]);
    assert_refused(&mut client, &["append", "big", &"v".repeat(1_700_000)]);
    client.check("bitop not big big => :2500000");
    let part = "v".repeat(10_000);
    let mut len = 2_500_000;
    while let Ok(longer) =
        client.ask_words(&["append", "big", &part]).to_string()[1..].parse::<i64>()
    {
        len += 10_000;
        assert_eq!(len, longer);
    }
    assert!(len > 3_900_000 && client.ask("strlen big").integer() == len, "{len}");
}

#[test]
fn a_write_must_fit_beside_the_keys_that_may_not_be_evicted() {
    let (_server, mut client) = nearly_full("expiring");
    client.check("setrange lasting 2499999 x => :2500000");
    assert_refused(&mut client, &["setbit", "big", "16000000", "1"]);
    assert_refused(&mut client, &["set", "big", &"v".repeat(2_000_000), "ex", "100"]);
    assert_eq!(client.ask_words(&["set", "lasting", &"v".repeat(2_500_000)]).to_string(), "OK");
    client.check("setbit big 8000000 1 => :0\n exists big lasting => :2");
}

#[test]
fn a_transaction_whose_writes_cannot_fit_is_discarded_whole() {
    let (_server, mut client) = nearly_full("all");
    let parts = Vec::from_iter((0..50).map(|key| format!("setrange part{key} 99999 x")));
    let small = Vec::from_iter((0..4000).map(|key| format!("set new{key} {}", "v".repeat(980))));
    client.ask("setrange old 499999 x");
    let counts = |client: &mut Connection| [client.stat("keys"), client.stat("evicted_keys")];
    let before = counts(&mut client);
    for writes in [
        "setbit big 400000000 1",
        "setrange a 2500000 x; del old; setrange b 2500000 x",
        "setrange a 3000000 x; select 1; set z 1; flushdb; select 0; setrange b 3000000 x",
        "setrange a 3000000 x; set z 1; delprefix z; setrange b 3000000 x",
        "setbit old 1 1; setrange b 3700000 x",
        &parts.join("; "),
        &small.join("; "),
    ] {
        let reply = exec(&mut client, &format!("del small2999; {writes}; incr n"));
        assert!(reply.starts_with("-EXECABORT") && reply.contains("OOM"), "{reply}");
        assert_eq!(counts(&mut client), before);
    }
}

#[test]
fn what_a_transaction_has_moved_or_removed_does_not_count_twice() {
    for writes in [
        "setrange a 2200000 x; rename a b; append b x",
        "setrange a 2200000 x; flushdb; setrange b 2200001 x",
        "setrange a 2200000 x; delprefix a; setrange b 2200001 x",
        "setrange a 2200000 x; del a; setrange b 2200001 x",
    ] {
        let (_server, mut client) = nearly_full("all");
        let reply = exec(&mut client, writes);
        assert!(reply.ends_with(":2200002]"), "{writes}: {reply}");
        assert_eq!(client.ask("strlen b").integer(), 2_200_002);
    }
}

#[test]
fn large_values_that_are_never_read_go_before_newer_small_ones() {
    let server = start(&["--max-memory", "16MiB", "--evict", "all"]);
    let (mut client, large) = (Connection::to(server.addr()), "v".repeat(1_500_000));
    for round in 0..12 {
        fill(&mut client, &format!("small{round}:"), 1200, 980);
        client.ask_words(&["set", &format!("large{round}"), &large]);
    }
    assert_eq!(client.ask("keys small11:*").items().len(), 1200);
    assert!(client.ask("keys large*").items().len() <= 6);
}

#[test]
fn sessions_that_are_kept_alive_with_expire_stay() {
    let server = start(&["--max-memory", "4MiB", "--evict", "all"]);
    let (mut client, value) = (Connection::to(server.addr()), "v".repeat(980));
    let mut round = |round: i64| {
        let keys = || 50 * round..50 * (round + 1);
        client.ask_all(keys().map(|key| format!("set s{key} {value} ex 900")));
        let replies = client.ask_all(keys().map(|key| format!("expire s{} 900", key - 1200)));
        replies.iter().map(|reply| reply.integer()).sum::<i64>()
    };
    let found = Vec::from_iter((0..300).map(&mut round));
    assert!(found[200..].iter().sum::<i64>() > 4500, "{found:?}");
}

fn exec(client: &mut Connection, commands: &str) -> String {
    let commands = Vec::from_iter(["multi"].into_iter().chain(commands.split("; ")));
    commands.chunks(50).for_each(|some| drop(client.ask_all(some.iter().copied())));
    client.ask("exec").to_string()
}

#[test]
fn a_write_that_cannot_fit_beside_the_lasting_keys_evicts_nothing() {
    let server = start(&["--max-memory", "4MiB", "--evict", "expiring"]);
    let mut client = Connection::to(server.addr());
    for round in 0.. {
        if client.stat("memory_bytes") > (4 << 20) - 40_000 {
            break;
        }
        fill(&mut client, &format!("lasting{round}:"), 20, 980);
    }
    client.ask("set brief 1 ex 1000");
    assert_refused(&mut client, &["set", "x", &"v".repeat(60_000), "ex", "1000"]);
    assert_refused(&mut client, &["setrange", "x", "60000", "x"]);
}

#[test]
fn a_transaction_that_turns_eviction_on_is_still_discarded_whole() {
    let server = start(&["--max-memory", "4MiB"]);
    let mut client = Connection::to(server.addr());
    let writes = "set a 1; config set maxmemory-policy allkeys-lru; setrange b 9000000 x";
    assert!(exec(&mut client, writes).starts_with("-EXECABORT"));
    assert_eq!(client.stat("keys"), 0);
}

#[test]
fn a_script_whose_writes_cannot_fit_is_undone_and_evicts_nothing() {
    let (_server, mut client) = nearly_full("all");
    let writing = |count: usize, len: usize| {
        format!("for i = 1, {count} do redis.call('SET', 'new' .. i, string.rep('v', {len})) end")
    };
    let one_bit = "redis.call('SET', 'first', 1) redis.call('SETBIT', 'big', 400000000, 1)";
    let patches = "for i = 1, 16 do redis.call('SETRANGE', 'new' .. i, 262000, 'x') end";
    for script in [one_bit, patches, &writing(5000, 1000), &writing(5, 1_000_000)] {
        assert_refused(&mut client, &["eval", script, "0"]);
    }
    client.ask_words(&["eval", &writing(3000, 1000), "0"]);
    assert!(client.stat("memory_bytes") <= 4 << 20);
    assert_eq!(client.ask("keys new*").items().len(), 3000);
}

#[test]
fn each_way_of_asking_for_a_recent_key_makes_the_cache_keep_such_keys() {
    const GAP: usize = 700;
    let value = "v".repeat(980);
    for (ask, options, miss) in [
        ("get", "", "nil"),
        ("getdel", "", "nil"),
        ("getex", "ex 100", "nil"),
        ("exists", "", ":0"),
        ("del", "", ":0"),
        ("append", "x", ":1"),
    ] {
        // Old keys that have been used leave the new ones only the usual probation.
        let (_server, mut client) = nearly_full("all");
        client.ask_all((0..6000).map(|key| format!("touch small{}", key % 3000)));
        fill(&mut client, "crawled", 2000, 980);
        let mut misses = [0; 3];
        for first in (0..6 * GAP).step_by(25) {
            let set = |key| ["asked", "other"].map(|name| format!("set {name}{key} {value}"));
            client.ask_all((first..first + 25).flat_map(set));
            let Some(first) = first.checked_sub(GAP) else { continue };
            let replies = client
                .ask_all((first..first + 25).map(|key| format!("{ask} asked{key} {options}")));
            misses[first / (2 * GAP)] +=
                replies.iter().filter(|reply| reply.to_string() == miss).count();
        }
        assert!(misses[0] > GAP / 4 && misses[2] == 0, "{ask}: {misses:?}");
    }
}
