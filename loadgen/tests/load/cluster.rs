//! `loadgen run` against a cluster.

use std::net::TcpListener;

use skipkv_server::Server;
use tempfile::TempDir;

use crate::support::{Running, Visitor, closed_addr, loadgen, result, server, wait_until};

/// Three members, of which the last leads.
fn cluster(folder: &TempDir) -> Vec<Server> {
    let ports = [1, 2, 3].map(|id| (id, TcpListener::bind("127.0.0.1:0").unwrap()));
    let peers = ports.map(|(id, port)| format!("{id}={}", port.local_addr().unwrap())).join(",");
    let start = |id| {
        let data = folder.path().join(id);
        server(&["--member-id", id, "--cluster", &peers, "--data-dir", data.to_str().unwrap()])
    };
    let mut members = Vec::from(["1", "2", "3"].map(start));
    let leads = |member: &Server| Visitor::to(member.addr()).call(&["ROLE"])[0] == "master";
    wait_until(|| members.iter().any(leads));
    members.sort_by_cached_key(leads);
    members
}

#[test]
fn the_load_goes_to_the_leader_from_a_list_or_a_follower() {
    let folder = TempDir::new().unwrap();
    let members = cluster(&folder);
    let (follower, leader) = (members[0].addr(), members[2].addr());
    for addrs in [format!("{},{follower},{leader}", closed_addr()), follower.to_string()] {
        let result = result(&format!("--addr {addrs} --ops 300 --pipeline 8"));
        assert_eq!(result["addr"], leader.to_string());
        assert_eq!(Visitor::to(leader).size(), 0);
    }
}

#[test]
fn a_failover_ends_the_run_and_its_keys_are_removed_on_the_next_leader() {
    let folder = TempDir::new().unwrap();
    let mut members = cluster(&folder);
    let addrs: Vec<_> = members.iter().map(|member| member.addr().to_string()).collect();
    let run = Running::start(&mut loadgen(&format!("--addr {} --duration 60", addrs.join(","))));
    wait_until(|| Visitor::to(members[0].addr()).size() > 0);
    drop(members.pop());
    assert!(!run.exits(1).stderr.contains("keys may be left"));
    assert_eq!(Visitor::to(members[0].addr()).size(), 0);
}
