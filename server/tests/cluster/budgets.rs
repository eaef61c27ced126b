//! A cluster has one limit on memory and one eviction policy, whatever one member's flags are.

use skipkv_testkit::cluster::{Cluster, Id};
use skipkv_testkit::{assert_says, eventually};

const LARGE: &[&str] = &["--max-memory", "8MiB", "--evict", "all"];
const SMALL: &[&str] = &["--max-memory", "200KiB", "--evict", "all"];

fn fill(cluster: &Cluster, prefix: &str) {
    (0..20).for_each(|key| cluster.fill(0, &format!("{prefix}:{key}"), 10_000));
}

fn budget(cluster: &Cluster, id: Id) -> String {
    let settings = cluster.read(id, "CONFIG GET maxmemory maxmemory-policy").texts();
    format!("{} {}", settings[1], settings[3])
}

fn restart(cluster: &mut Cluster, id: Id, flags: &[&str]) {
    cluster.stop(id);
    cluster.configure(id, &[1, 2, 3], flags);
    cluster.revive();
    cluster.settle();
}

#[test]
fn a_smaller_limit_counts_only_once_every_voter_has_it() {
    let mut cluster = Cluster::plan(3, LARGE);
    cluster.configure(1, &[1, 2, 3], SMALL);
    cluster.revive();
    fill(&cluster, "first");
    eventually(|| cluster.find_leader(&[1]).is_some());
    let refusal = cluster.read(cluster.settle(), "MEMBER LEAD 1");
    assert_says(refusal, &["member 1 has a smaller --max-memory"]);
    let warning =
        "has --max-memory 8 MiB --evict all, in place of this member's --max-memory 200 KiB";
    eventually(|| cluster[1].log().contains(warning));

    // Only members with the smaller limit are left to fail over to, and they have been restarted.
    restart(&mut cluster, 2, SMALL);
    restart(&mut cluster, 1, SMALL);
    cluster.kill(&[3]);
    fill(&cluster, "second");
    assert_eq!(cluster.same_data().len(), 40);
    let refusal = cluster.read(cluster.settle(), "MEMBER REMOVE 3");
    assert_says(refusal, &["--max-memory 200 KiB --evict all, and would evict keys"]);
    cluster.revive();
    eventually(|| cluster.leads(3));
    assert_eq!(cluster.same_data().len(), 40);

    restart(&mut cluster, 3, SMALL);
    eventually(|| cluster.read(3, "DBSIZE").integer() < 20);
    eventually(|| budget(&cluster, 3) == "204800 allkeys-lru");
}

#[test]
fn config_set_reaches_every_member_and_lasts_until_the_flags_change() {
    let mut cluster = Cluster::start(3, &[]);
    let [leader, follower, absent] = cluster.roles();
    cluster.kill(&[absent]);
    assert_eq!(
        cluster.read(follower, &format!("CONFIG SET maxmemory {}", 1u64 << 63)).to_string(),
        "OK"
    );
    let change = "CONFIG SET maxmemory 2mb timeout 900 maxmemory-policy volatile-lru";
    assert_eq!(cluster.read(follower, change).to_string(), "OK");
    assert_eq!(budget(&cluster, leader), "2097152 volatile-lru");
    assert_eq!(budget(&cluster, follower), "2097152 volatile-lru");
    let timeout = |id| cluster.read(id, "CONFIG GET timeout").texts().remove(1);
    assert_eq!([leader, follower].map(timeout), ["0", "900"]);

    let transaction = ["MULTI", "CONFIG SET maxmemory 1mb", "EXEC"];
    assert_says(&cluster.connect(follower).ask_all(transaction)[2], &["-READONLY"]);
    cluster.write(&transaction);
    let all_have = |cluster: &Cluster, expected: &str| {
        eventually(|| cluster.voters.iter().all(|&id| budget(cluster, id) == expected));
    };
    cluster.revive();
    all_have(&cluster, "1048576 volatile-lru");

    // The log before a snapshot is not applied again.
    for id in [1, 2, 3] {
        assert_eq!(cluster.read(id, "SAVE").to_string(), "OK");
    }
    cluster.kill(&[1, 2, 3]);
    cluster.revive();
    all_have(&cluster, "1048576 volatile-lru");

    cluster.kill(&[1, 2, 3]);
    (1..=3).for_each(|id| cluster.configure(id, &[1, 2, 3], LARGE));
    cluster.revive();
    all_have(&cluster, "8388608 allkeys-lru");
}
