//! The program against a real Redis.

use std::process::{Command, Stdio};
use std::time::Duration;

use skipkv_testkit::Redis;

use super::{Cli, command, eventually, run};

const DATA: &str = "set plain 1\nset \"\\xff\\x00\" \"\\r\\n\" pxat 4102444800123\n\
    setrange large 3000000 x\npexpireat large 4102444800456";

/// The output of commands, one a line, which must succeed.
#[track_caller]
fn tell(redis: &Redis, lines: &str) -> String {
    run(&mut command(&redis.addr.to_string(), &[]), format!("{lines}\n").as_bytes()).ok()
}

#[track_caller]
fn has_data(cli: &Cli) {
    let asked = "get plain\npexpiretime plain\npexpiretime \"\\xff\\x00\"\nstrlen large\npexpiretime large\n";
    assert_eq!(cli.run(&[], asked).ok(), "1\n-1\n4102444800123\n3000001\n4102444800456\n");
}

#[test]
#[ignore = "needs redis-server"]
fn strings_are_copied_other_types_counted_and_nothing_changed() {
    let (redis, to) = (Redis::start(&["--enable-debug-command", "yes"]), Cli::start(&[]));
    tell(&redis, &format!("{DATA}\nhset h1 a 1\nhset h2 a 1\nrpush l 1\nxadd s * a 1"));
    let changes =
        |info: String| info.lines().find(|line| line.contains("changes")).unwrap().to_owned();
    let state = || (tell(&redis, "debug digest"), changes(tell(&redis, "info persistence")));
    let (url, before) = (format!("redis://{}/0", redis.addr), state());
    assert_eq!(
        to.import(&url, "").fails(1, "--skip-other-types").out,
        "imported 3 keys: 3 added\nleft out 4 keys of other types: 2 hash, 1 list, 1 stream\n"
    );
    has_data(&to);
    let json = to.import(&url, "--skip-other-types --json").ok();
    assert!(json.contains(r#""other_types":{"hash":2,"list":1,"stream":1}"#), "{json}");
    assert_eq!(to.import(&url, "--prefix la").ok(), "imported 1 key: 0 added, 1 replaced\n");
    assert_eq!(state(), before);
}

#[test]
#[ignore = "needs redis-server"]
fn a_user_who_may_only_read_is_enough() {
    let redis = Redis::start(&[]);
    tell(&redis, &format!("{DATA}\nacl setuser all on >pw ~* +@read"));
    tell(
        &redis,
        "acl setuser some on >pw ~p* +@read +@transaction\nacl setuser none on >pw ~* +scan",
    );
    let url = |user: &str| format!("redis://{user}:pw@{}", redis.addr);
    let to = Cli::start(&[]);
    to.import(&url("none"), "").fails(1, "'strlen'").fails(1, "not complete");
    let some = to.import(&url("some"), "").fails(1, "key large: the source refused it: NOPERM");
    assert_eq!(some.out, "imported 1 key: 1 added\nleft out 2 keys because of errors\n");
    to.import(&url("all"), "").ok();
    has_data(&to);
}

#[test]
#[ignore = "needs redis-server"]
fn every_database_is_found_with_or_without_info() {
    let redis = Redis::start(&[]);
    tell(&redis, "set a 0\nselect 9\nset a 9\nacl setuser plain on >pw ~* +@all -@dangerous");
    for credentials in ["", "plain:pw@"] {
        let to = Cli::start(&[]);
        to.import(&format!("redis://{credentials}{}", redis.addr), "").ok();
        assert_eq!(to.ok("get a") + &to.ok("-n 9 get a"), "0\n9\n");
    }
}

#[test]
#[ignore = "needs redis-server"]
fn a_replica_and_a_full_server_can_be_read() {
    let primary = Redis::start(&["--repl-diskless-sync-delay", "0"]);
    tell(&primary, DATA);
    let replica = Redis::start(&["--replicaof", "127.0.0.1", &primary.addr.port().to_string()]);
    eventually(|| tell(&replica, "info replication").contains("master_link_status:up"));
    tell(&primary, "config set maxmemory 1");
    for redis in [replica, primary] {
        let to = Cli::start(&[]);
        assert_eq!(
            to.import(&format!("redis://{}", redis.addr), "").ok(),
            "imported 3 keys: 3 added\n"
        );
        has_data(&to);
    }
}

#[test]
#[ignore = "needs redis-server"]
fn without_pexpiretime_the_time_left_is_copied() {
    let redis = Redis::start(&["--rename-command", "PEXPIRETIME", "hidden"]);
    tell(&redis, &format!("{DATA}\nacl setuser reader on >pw ~* +@read"));
    for credentials in ["", "reader:pw@"] {
        let to = Cli::start(&[]);
        to.import(&format!("redis://{credentials}{}", redis.addr), "").ok();
        let copied: u64 = to.ok("pexpiretime large").trim().parse().unwrap();
        assert!(
            Duration::from_millis(copied.abs_diff(4_102_444_800_456)) < Duration::from_secs(600)
        );
        assert_eq!(to.ok("pexpiretime plain"), "-1\n");
    }
}

#[test]
#[ignore = "needs redis-server"]
fn a_node_of_a_cluster_is_not_taken_for_the_whole() {
    let bus = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    let redis = Redis::start(&["--cluster-enabled", "yes", "--cluster-port", &bus.to_string()]);
    tell(&redis, "cluster addslotsrange 0 16383\nacl setuser reader on >pw ~* +@read");
    eventually(|| tell(&redis, "cluster info").contains("cluster_state:ok"));
    tell(&redis, DATA);
    for credentials in ["", "reader:pw@"] {
        let (url, to) = (format!("redis://{credentials}{}", redis.addr), Cli::start(&[]));
        to.import(&url, "").fails(2, "--one-node");
        assert_eq!(to.ok("dbsize"), "0\n");
        to.import(&url, "--one-node").ok();
        has_data(&to);
    }
}

#[test]
#[ignore = "needs redis-server"]
fn every_type_that_redis_sends_is_read() {
    let redis = Redis::start(&["--enable-debug-command", "yes"]);
    let types = ["double", "bignum", "true", "null", "set", "map", "attrib", "push", "verbatim"];
    let script: String = types.map(|name| format!("debug protocol {name}\n")).concat();
    let out = run(
        &mut command(&redis.addr.to_string(), &["--json"]),
        format!("hello 3\n{script}").as_bytes(),
    )
    .ok();
    let expected = [
        "3.141",
        r#""1234567999999999999999999999999999999""#,
        "true",
        "null",
        "[0,1,2]",
        "[0,false,1,true,2,false]",
        r#""Some real reply following the attribute""#,
        r#""Some real reply following the push reply""#,
        r#""This is a verbatim\nstring""#,
    ];
    assert_eq!(out.lines().skip(1).collect::<Vec<_>>(), expected);
}

#[test]
#[ignore = "needs redis-server and redis-cli"]
fn the_files_of_a_redis_are_named_and_its_commands_can_be_piped() {
    let (redis, to) =
        (Redis::start(&["--appendonly", "yes", "--appendfsync", "always"]), Cli::start(&[]));
    tell(&redis, &format!("{DATA}\nsave"));
    let dir = redis.dir.path().to_str().unwrap();
    let refuse =
        |file: &str, advice| to.run(&["import", &format!("{dir}/{file}")], "").fails(1, advice);
    refuse("dump.rdb", "--dbfilename");
    for part in ["manifest", "1.base.rdb", "1.incr.aof"] {
        refuse(&format!("appendonlydir/appendonly.aof.{part}"), "--appendonly yes");
    }
    let commands = std::fs::read(format!("{dir}/appendonlydir/appendonly.aof.1.incr.aof")).unwrap();
    to.run(&["import"], &commands).fails(1, "-n DB --pipe < FILE");
    assert_eq!(to.ok("dbsize"), "0\n");
    let mut pipe = Command::new("redis-cli");
    pipe.args(["-p", &to.server.addr().port().to_string(), "--pipe"]);
    run(pipe.stdin(Stdio::piped()).stdout(Stdio::piped()), &commands).ok();
    has_data(&to);
}
