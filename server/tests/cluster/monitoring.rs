//! Roles, terms and lag, as clients and operators see them.

use skipkv_testkit::cluster::{Cluster, Id, Link, MemberList};
use skipkv_testkit::{Connection, Port, assert_says, figure, until};

fn get(cluster: &Cluster, id: Id, path: &str) -> String {
    let mut connection = Connection::to(cluster[id].metrics_port.addr);
    connection.send_bytes(format!("GET {path} HTTP/1.1\r\n\r\n").as_bytes());
    connection.read_to_end()
}

fn metric(cluster: &Cluster, id: Id, name: &str) -> u64 {
    figure(&get(cluster, id, "/metrics"), &format!("skipkv_raft_{name}")) as u64
}

/// Of `/live`, `/health` and `/leader`.
fn statuses(cluster: &Cluster, id: Id) -> [u16; 3] {
    ["/live", "/health", "/leader"].map(|path| get(cluster, id, path)[9..12].parse().unwrap())
}

#[test]
fn every_view_of_a_healthy_cluster_agrees() {
    let cluster = Cluster::start(3, &[]);
    cluster.write(&["SET a 1"]);
    let [leader, first, second] = cluster.roles();
    let (term, applied) = (cluster.term(leader), cluster.number(leader, "raft_applied").unwrap());
    assert!(term > 0 && applied > 0);
    let place = |id: Id| format!("127.0.0.1, {}", cluster[id].addr().port());

    let role = cluster.read(leader, "ROLE");
    let [name, offset, followers] = role.items() else { panic!("{role}") };
    assert!(name.to_string() == "master" && offset.integer() > 0 && followers.items().len() == 2);
    assert_says(followers, &[&place(first), &place(second)]);
    let role = format!("[slave, {}, connected, :", place(leader).replace(' ', " :"));
    assert_says(cluster.read(first, "ROLE"), &[&role]);

    for id in [leader, first, second] {
        let leads = id == leader;
        assert_eq!(cluster.info(id, "role").unwrap(), if leads { "master" } else { "slave" });
        assert_says(cluster.read(id, "HELLO 3"), &[if leads { "master" } else { "replica" }]);
        assert_eq!(cluster.info(id, "cluster_id"), cluster.info(leader, "cluster_id"));
        let fields = ["member_id", "raft_term", "raft_leader"].map(|name| cluster.number(id, name));
        assert_eq!(fields, [id, term, leader].map(Some));
        let figures = ["term", "is_leader", "has_leader"].map(|name| metric(&cluster, id, name));
        assert_eq!(figures, [term, leads.into(), 1]);
        until("it applies", || (metric(&cluster, id, "applied_index") >= applied).then_some(()));
        let healthy = [200, 200, if leads { 200 } else { 503 }];
        until("it is healthy", || (statuses(&cluster, id) == healthy).then_some(()));

        let is_level = |list: &_| lags(list) == [0; 3];
        let list = until("no member lags", || cluster.member_list(id).filter(is_level));
        for (&member, row) in &list {
            assert_eq!(row["address"], cluster[member].raft_addr().to_string());
            assert_eq!(row["client"], cluster[member].addr().to_string());
            assert_eq!(row["role"], if member == leader { "leader" } else { "follower" });
            assert_eq!(row["reachable"], "1");
        }
    }
    let mut client = cluster.connect(first);
    client.ask("HELLO 3");
    client.send_all(["MEMBER LIST", "QUIT"]).unwrap();
    assert!(client.read_to_end().starts_with("*3\r\n%"));
}

fn lags(list: &MemberList) -> Vec<u64> {
    list.values().map(|row| row["lag"].parse().unwrap()).collect()
}

#[test]
fn a_member_that_is_cut_off_shows_on_both_sides() {
    let mut cluster = Cluster::start(3, &[]);
    let [_, absent, _] = cluster.roles();
    cluster.cut_off(&[absent], Link::Silent);
    (0..5).for_each(|number| cluster.write(&[format!("SET a {number}")]));
    // Whether it can be reached and its lag, by `MEMBER LIST` and by the metrics.
    let seen = |cluster: &Cluster| {
        let leader = cluster.leader();
        let row = cluster.member_list(leader)?.remove(&absent)?;
        let names = ["reachable", "lag"];
        let name = |name| format!("member_{name}{{member=\"{absent}\"}}");
        let listed = names.map(|name| row[name].parse::<u64>().unwrap());
        (names.map(|each| metric(cluster, leader, &name(each))) == listed).then_some(listed)
    };
    until("the leader misses it", || {
        seen(&cluster).filter(|&[reached, lag]| reached == 0 && lag >= 5)
    });
    until("it misses the leader", || (statuses(&cluster, absent) == [200, 503, 503]).then_some(()));
    assert_eq!(cluster.number(absent, "raft_leader"), Some(0));
    assert_eq!(metric(&cluster, absent, "has_leader"), 0);
    assert_says(cluster.read(absent, "ROLE"), &["[slave, ?, :0, connect, :"]);

    cluster.revive();
    until("it has caught up", || seen(&cluster).filter(|&seen| seen == [1, 0]));
    until("it is healthy", || (statuses(&cluster, absent)[1] == 200).then_some(()));

    let leader = cluster.settle();
    cluster.cut_off(&[leader], Link::Silent);
    until("the leader gives up", || (statuses(&cluster, leader) == [200, 503, 503]).then_some(()));
    assert_eq!(metric(&cluster, leader, "is_leader"), 0);
}

#[test]
fn clients_are_told_the_advertised_host_and_the_port_of_the_latest_start() {
    let mut cluster = Cluster::start(3, &[]);
    let [_, moved, other] = cluster.roles();
    cluster.stop(moved);
    cluster[moved].client_port = Port::claim();
    cluster.configure(moved, &[1, 2, 3], &["--advertise", "localhost"]);
    cluster.revive();
    cluster.hand_over(moved);
    cluster.settle();
    let address = format!("localhost:{}", cluster[moved].addr().port());
    assert_says(cluster.connect(other).ask("SET a 1"), &["-READONLY", &address]);
    assert_eq!(cluster.member_list(other).unwrap()[&moved]["client"], address);
}
