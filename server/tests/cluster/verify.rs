//! Members compare their data, and one that differs stops.

use std::fs;

use skipkv_testkit::cluster::{Cluster, Id, Link};
use skipkv_testkit::{Connection, assert_says, beside, eventually, figure, until};

const VALUE: &str = "a-value-that-will-be-altered";

fn start(size: Id) -> Cluster {
    let cluster = Cluster::start(size, &[]);
    cluster.write(&["SELECT 3", &format!("SET key {VALUE}")]);
    cluster.same_data();
    cluster
}

/// Restarts a member with the value altered in its files, in a way that their checksums cannot show.
fn alter(cluster: &mut Cluster, id: Id, offset: usize) {
    const CRC_POLYNOMIAL: [u8; 5] = [0x41, 0x06, 0x71, 0xdb, 0x01];
    cluster.stop(id);
    for file in fs::read_dir(&cluster[id].data).unwrap() {
        let path = file.unwrap().path();
        let mut bytes = fs::read(&path).unwrap();
        if let Some(at) = bytes.windows(VALUE.len()).position(|it| it == VALUE.as_bytes()) {
            bytes[at + offset..].iter_mut().zip(CRC_POLYNOMIAL).for_each(|(byte, by)| *byte ^= by);
            fs::write(path, bytes).unwrap();
        }
    }
    cluster.run(&[id]);
    assert_ne!(cluster.read_all(id, &["SELECT 3", "GET key"])[1].bytes(), VALUE.as_bytes());
}

fn verify(cluster: &Cluster) -> String {
    until("a leader compares the data", || {
        let reply = cluster.try_ask(cluster.leader(), "MEMBER VERIFY")?.to_string();
        (!reply.starts_with("-READONLY") && !reply.starts_with("-CLUSTERDOWN")).then_some(reply)
    })
}

/// How many members had the same data as this one at the last comparison, and how many had not.
fn tally(cluster: &Cluster, id: Id) -> [f64; 2] {
    let mut connection = Connection::to(cluster[id].metrics_port.addr);
    connection.send_bytes(b"GET /metrics HTTP/1.1\r\n\r\n");
    let page = connection.read_to_end();
    ["agreeing", "differing"].map(|name| figure(&page, &format!("skipkv_raft_verify_{name}")))
}

fn assert_stops_for_good(cluster: &mut Cluster, id: Id) {
    let advice = [&format!("data of member {id} differs"), &*format!("MEMBER REMOVE {id}")];
    assert_says(cluster.await_failure(id), &advice);
    cluster[id].spawn();
    assert_says(cluster.await_failure(id), &advice);
}

#[test]
fn members_on_different_backends_agree_beside_writers() {
    let mut cluster = Cluster::plan(3, &[]);
    cluster.configure(2, &[1, 2, 3], &["--backend", "lockfree-skiplist"]);
    cluster.revive();
    let [leader, follower, _] = cluster.roles();
    assert_eq!(tally(&cluster, follower), [0.0, 0.0]);
    assert_says(cluster.connect(follower).ask("MEMBER VERIFY"), &["-READONLY"]);
    cluster.fill(1, "long", 20_000);
    let write = |client: &mut Connection| {
        let requests = ["INCR n", "APPEND text x", "SET brief 1 PX 1", "MSET a 1 b 2", "DEL a"];
        let _ = client.try_ask_all(requests.repeat(10));
    };
    let change_and_verify = |()| {
        cluster.write(&["INCR changes"]);
        verify(&cluster)
    };
    let replies = beside(cluster[leader].addr(), write, || [(); 5].map(change_and_verify));
    for reply in &replies {
        assert_says(reply, &["OK revision=", " digest=", " members=1,2,3"]);
    }
    assert_ne!(replies[0].split(' ').nth(2), replies[4].split(' ').nth(2));
    eventually(|| tally(&cluster, follower) == [3.0, 0.0]);
}

#[test]
fn a_member_that_is_behind_or_down_is_reported_so_and_compared_when_it_is_back() {
    let mut cluster = start(3);
    let [_, absent, _] = cluster.roles();
    alter(&mut cluster, absent, 0);
    cluster.kill(&[absent]);
    assert_says(verify(&cluster), &["-INCOMPLETE", &format!("; member {absent} is down")]);
    assert_eq!(tally(&cluster, cluster.leader()), [2.0, 0.0]);
    cluster[absent].spawn();
    assert_stops_for_good(&mut cluster, absent);
    eventually(|| tally(&cluster, cluster.leader()) == [2.0, 1.0]);

    cluster.remove(absent);
    let late = cluster.joiner(&[]);
    cluster.add(late);
    cluster.cut_off(&[late], Link::DropsLarge);
    cluster.fill(0, "large", 10_000);
    assert_says(verify(&cluster), &["-INCOMPLETE", &format!("; member {late} is behind")]);
    cluster.revive();
    cluster.same_data();
    assert_says(verify(&cluster), &["OK revision="]);
}

#[test]
fn a_leader_that_differs_says_so_and_stops() {
    let mut cluster = start(3);
    alter(&mut cluster, 2, 0);
    cluster.hand_over(2);
    let words =
        ["-DIVERGED", "data of member 2 differs from that of the majority, members 1 and 3"];
    assert_says(verify(&cluster), &words);
    assert_stops_for_good(&mut cluster, 2);
    assert_eq!(cluster.same_data()[&(3, "key".into())], VALUE.as_bytes());
}

#[test]
fn a_snapshot_has_the_members_compare_by_themselves() {
    let mut cluster = start(3);
    let [_, altered, _] = cluster.roles();
    alter(&mut cluster, altered, 0);
    cluster.settle();
    cluster.try_ask(altered, "SAVE");
    assert_stops_for_good(&mut cluster, altered);
}

#[test]
fn without_a_majority_the_difference_is_shown_and_nobody_stops() {
    let mut cluster = start(2);
    alter(&mut cluster, 2, 1);
    assert_says(verify(&cluster), &["-DIVERGED", "no majority agrees", "member 1: ", "member 2: "]);
    for id in [1, 2] {
        eventually(|| cluster[id].log().contains("no majority agrees"));
        assert_eq!(tally(&cluster, id), [1.0, 1.0]);
    }
    cluster.write(&["SELECT 3", "SET key mended"]);
    assert_says(verify(&cluster), &["OK revision=", "members=1,2"]);
    eventually(|| tally(&cluster, 1) == [2.0, 0.0]);
}
