//! What a follower shows while its leader is behind with removing expired keys.

use skipkv_testkit::cluster::Cluster;
use skipkv_testkit::{Reply, effort, eventually, pause, until};

/// A script's time stands still, so all these keys have expired when it ends. `token` comes last.
const EXPIRING: &str = "for i = 1, ARGV[1] do redis.call('SET', i, '', 'PX', 1) end \
    redis.call('SET', 'token', '', 'PX', 2) redis.call('SET', 'lease', '', 'PX', 1) \
    redis.call('PEXPIRE', 'lease', 3600000)";

#[test]
fn a_follower_shows_none_of_many_keys_that_expire_together() {
    for flags in [&[][..], &["--backend", "lockfree-skiplist"]] {
        let cluster = Cluster::start(3, flags);
        let [_, follower, _] = cluster.roles();
        cluster.write(&[format!("EVAL {EXPIRING:?} 0 {}", 5000 * effort())]);
        let requests = ["GET token", "MGET token lease", "RANGE - +", "DBSIZE", "RANDOMKEY"];
        let replies = Reply::Array(cluster.read_all(follower, &requests));
        assert_eq!(replies.to_string(), "[nil, [nil, ], [lease], :1, lease]");
        eventually(|| cluster.connect(follower).info("db0").starts_with("keys=1,"));
        let verdict = cluster.read(cluster.leader(), "MEMBER VERIFY").to_string();
        assert!(verdict.starts_with("OK"), "{verdict}");
    }
}

#[test]
fn a_follower_does_not_hide_a_key_that_a_running_script_goes_on_to_extend() {
    // It takes the lease while that is alive, and extends it well after its time.
    const SLOW_RENEWAL: &str = "local due = redis.call('PEXPIRETIME', KEYS[1]) \
        repeat local time = redis.call('TIME') until time[1] * 1000 + time[2] / 1000 > due + 150 \
        return redis.call('PEXPIRE', KEYS[1], 3600000)";
    let cluster = Cluster::start(3, &[]);
    let [leader, follower, _] = cluster.roles();
    // On a busy machine the lease can run out before the script begins.
    assert!((0..5).any(|_| {
        let (mut holder, renewal) =
            (cluster.connect(leader), format!("EVAL {SLOW_RENEWAL:?} 1 lease"));
        holder.check("SET lease held PX 400 => OK");
        holder.send(&renewal);
        let left = until("the lease is hidden or extended", || {
            let left = cluster.read(follower, "PTTL lease").integer();
            (!(0..=60_000).contains(&left)).then_some(left)
        });
        let is_renewed = holder.next_reply() == ":1";
        assert!(left > 0 || !is_renewed, "the lease was hidden");
        is_renewed
    }));
}

#[test]
fn a_stale_read_shows_no_key_after_its_time_even_with_no_leader() {
    let mut cluster = Cluster::start(3, &[]);
    let [_, follower, _] = cluster.roles();
    cluster.write(&["SET kept 1", "SET lease held PX 1500"]);
    cluster.read(follower, "GET kept");
    cluster.kill(&cluster.others(&[follower]));
    pause(1700);
    let replies = cluster.read_all(follower, &["READONLY", "GET lease", "RANGE - +", "DBSIZE"]);
    assert_eq!(Reply::Array(replies).to_string(), "[OK, nil, [kept], :1]");
}
