//! `--target redis`.

use rustix::process::Signal;
use skipkv_testkit::{Connection, Redis, eventually};

use super::support::{Running, Tap, contents, exits, loadgen, move_in, result};

#[test]
#[ignore = "needs redis-server"]
fn redis_gives_the_answers_that_skipkv_does_and_keeps_its_own_keys() {
    let redis = Redis::start(&[]);
    let mut owner = Connection::to(redis.addr);
    let before = move_in(&mut owner);
    let presets = "abcdef".chars().map(|letter| format!("--preset ycsb-{letter}"));
    let others = [
        "--mix 25/25/25/25",
        "--mix 25/25/25/25 --value-size 20",
        "--ratio 1:3 --fill 30",
        "--ratio 1:3 --fill 30 --key-format uuid --expiry-range 1h-2h",
    ];
    for workload in presets.chain(others.map(String::from)) {
        let flags = format!("{workload} --clients 1 --pipeline 8 --keys 100 --ops 400");
        let tap = Tap::before(redis.addr);
        let theirs = result(&format!("{flags} --target redis --addr {}", tap.addr));
        let ours = result(&flags);
        assert_eq!(theirs["target"], "redis");
        assert_eq!(theirs["check"], ours["check"], "{workload}");
        assert_eq!(theirs["by_operation"]["all"]["hits"], ours["by_operation"]["all"]["hits"]);

        let requests = tap.requests();
        let prefix = &requests[1][1][.."loadgen:0123456789ab:".len()];
        for request in &requests[1..] {
            let keys = match &*request[0] {
                "SCAN" => &request[3..4],
                "UNLINK" => &request[1..],
                _ => &request[1..2],
            };
            assert!(keys.iter().all(|key| key.starts_with(prefix)), "{request:?}");
        }
        assert_eq!(contents(&mut owner), before, "{workload}");
    }
}

#[test]
#[ignore = "needs redis-server"]
fn ctrl_c_removes_the_keys_from_redis() {
    let redis = Redis::start(&[]);
    let mut owner = Connection::to(redis.addr);
    let before = move_in(&mut owner);
    for workload in ["--mix 33/33/34", "--preset ycsb-d --value-size 1"] {
        let flags = format!("--target redis --addr {} {workload} --duration 60", redis.addr);
        let run = Running::start(&mut loadgen(&flags));
        eventually(|| owner.size() > before.len());
        run.signal(Signal::INT);
        run.exits(130);
        assert_eq!(contents(&mut owner), before, "{workload}");
    }
}

#[test]
#[ignore = "needs redis-server"]
fn redis_is_not_measured_as_skipkv() {
    let redis = Redis::start(&[]);
    exits(2, &mut loadgen(&format!("--addr {}", redis.addr))).assert_noted("add --target redis");
}
