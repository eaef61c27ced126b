//! The program against clusters.

use skipkv_testkit::cluster::{Cluster, PASSWORD};
use skipkv_testkit::{Closed, LEADER, mock};

use super::{Run, command, run};

fn at(addrs: &str, args: &str, input: &str) -> Run {
    let args: Vec<_> = args.split_whitespace().collect();
    run(command(addrs, &args).env("SKIPKV_PASSWORD", PASSWORD), input.as_bytes())
}

#[test]
fn the_leader_is_found_from_a_list_a_url_or_a_follower() {
    let mut cluster = Cluster::embedded_with_password();
    assert_eq!(at(&cluster.addr_list(), "incr n", "").ok(), "1\n");
    assert_eq!(at(&cluster.follower_addr(), "incr n", "").ok(), "2\n");
    let script = "select 3\nmulti\nincr n\nexec\nget n\n";
    assert_eq!(at(&cluster.follower_addr(), "", script).ok(), "OK\nOK\nQUEUED\n1\n1\n");
    at(&cluster.follower_addr(), "import --format csv", "a,1\nb,2\n").ok();
    assert_eq!(at(&cluster.follower_addr(), "member list", "").ok().matches("follower").count(), 2);

    cluster.stop_leader();
    assert_eq!(at(&format!("redis://{}/3", cluster.addr_list()), "incr n", "").ok(), "2\n");
    assert_eq!(at(&cluster.leader_addr(), "mget a b", "").ok(), "1\n2\n");
}

#[test]
fn an_import_does_not_count_an_uncertain_row_as_refused() {
    let leader = mock(|request| match request.split(' ').next().unwrap() {
        "ROLE" => LEADER.into(),
        "SET" => "-UNCERTAIN deposed\r\n".into(),
        "CONTAINS" => ":0\r\n".into(),
        _ => "+OK\r\n".into(),
    });
    let down = Closed::new();
    at(&format!("{},{leader}", down.addr), "import --format csv", "a,1\n")
        .fails(2, "line 1 may have been");
}

#[test]
fn a_list_that_cannot_be_used_is_named() {
    let (one, other) = (Closed::new(), Closed::new());
    let list = format!("{},{}", one.addr, other.addr);
    at(&list, "--timeout 1 ping", "").fails(2, &format!("cannot connect to {list}: "));
    at(&format!("{list},"), "ping", "").fails(2, "is not HOST:PORT");
    at(&list, "-h a,b ping", "").fails(2, "-h takes a host alone");
}

#[test]
fn a_list_of_two_clusters_is_refused() {
    let [one, other] = [(); 2].map(|()| Cluster::embedded_with_password());
    let list = format!("{},{}", one.addr_list(), other.follower_addr());
    at(&list, "set a 1", "").fails(2, "belong to different clusters");
    assert_eq!([one.same_data(), other.same_data()], [[].into(), [].into()]);
}
