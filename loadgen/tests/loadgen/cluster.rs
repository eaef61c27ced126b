//! `loadgen run` against a cluster.

use skipkv_testkit::cluster::Cluster;
use skipkv_testkit::eventually;

use super::support::{Running, closed_addr, exits, loadgen, result};

#[test]
fn the_load_goes_to_the_leader_from_a_list_or_a_follower() {
    let cluster = Cluster::embedded();
    let (follower, leader) = (cluster.follower_addr(), cluster.leader_addr());
    for addrs in [format!("{},{follower},{leader}", closed_addr()), follower] {
        let result = result(&format!("--addr {addrs} --ops 300 --pipeline 8"));
        assert_eq!(result["addr"], leader);
        assert_eq!(cluster.connect(cluster.leader()).size(), 0);
    }
}

#[test]
fn a_failover_ends_the_run_and_its_keys_are_removed_on_the_next_leader() {
    let mut cluster = Cluster::embedded();
    let [_, follower, _] = cluster.roles();
    let run =
        Running::start(&mut loadgen(&format!("--addr {} --duration 60", cluster.addr_list())));
    eventually(|| cluster.connect(follower).size() > 0);
    cluster.stop_leader();
    assert!(!run.exits(1).stderr.contains("keys may be left"));
    assert_eq!(cluster.connect(follower).size(), 0);
}

#[test]
fn a_list_of_two_clusters_is_refused() {
    let [one, other] = [(); 2].map(|()| Cluster::embedded());
    let flags = format!("--addr {},{} --ops 1", one.addr_list(), other.follower_addr());
    exits(2, &mut loadgen(&flags)).assert_noted("belong to different clusters");
}
