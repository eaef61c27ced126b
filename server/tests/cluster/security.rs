//! Who may take part: passwords, TLS, strangers, and bad bytes on the Raft port.

use std::io::{ErrorKind, Read, Write};
use std::net::{Shutdown, TcpStream};

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use skipkv_testkit::cluster::{Cluster, Id, Load, MAGIC};
use skipkv_testkit::{DEADLINE, Files, assert_says, over_tls, until};

const PASSWORD: &str = "open-sesame";

fn guarded(size: Id, flags: &[&str]) -> Cluster {
    let mut cluster = Cluster::plan(size, flags);
    cluster.password = Some(PASSWORD);
    cluster.proxy.listen_in();
    cluster.revive();
    cluster
}

#[track_caller]
fn await_log(cluster: &Cluster, id: Id, text: &str) {
    until(&format!("member {id} logs {text}"), || cluster[id].log().contains(text).then_some(()));
}

/// Checks that the cluster will not add a running member, and that both sides say why.
#[track_caller]
fn assert_refused(cluster: &Cluster, stranger: Id, reason: &str) {
    let leader = cluster.settle();
    assert_says(cluster.connect(leader).ask(&cluster.add_request(stranger)), &["-ERR", reason]);
    await_log(cluster, leader, reason);
    await_log(cluster, stranger, reason);
    assert!(cluster.member_list(leader).unwrap().keys().eq(&cluster.voters));
}

#[test]
fn members_prove_the_password_without_sending_it() {
    let files = Files::new();
    let flags = ["--password-file", &files.write("right", PASSWORD)];
    let mut cluster = guarded(3, &flags);
    cluster.write(&["SET a plain-to-see"]);
    for flags in [&["--password-file", &files.write("wrong", "guess")][..], &[]] {
        let stranger = cluster.joiner(flags);
        assert_refused(&cluster, stranger, "password");
        cluster.discard_outsiders();
    }
    let friend = cluster.joiner(&flags);
    cluster.add(friend);
    assert_eq!(cluster.same_data().len(), 1);
    assert!(cluster.proxy.has_overheard("plain-to-see") && !cluster.proxy.has_overheard(PASSWORD));
}

#[test]
fn a_member_with_a_password_does_not_join_a_cluster_without_one() {
    let mut cluster = Cluster::start(1, &[]);
    let files = Files::new();
    let stranger = cluster.joiner(&["--password-file", &files.write("password", PASSWORD)]);
    assert_refused(&cluster, stranger, "password");
}

#[test]
fn with_tls_nothing_passes_between_members_in_the_clear() {
    let files = Files::new();
    let ((cert, key), password) = (files.identity("all"), files.write("password", PASSWORD));
    let flags = ["--password-file", &password, "--tls-cert", &cert, "--tls-key", &key];
    let mut cluster = guarded(3, &flags);
    let ask = |cluster: &Cluster, id: Id, request: &str| {
        let requests = format!("AUTH {PASSWORD}\n{request}\nQUIT\n");
        over_tls(cluster[id].addr(), &cert, &requests).unwrap_or_default()
    };
    let write = |cluster: &Cluster, request: &str| {
        let takes = |&id: &Id| cluster[id].is_running() && ask(cluster, id, request).contains(":1");
        until("a leader takes a write", || cluster.voters.iter().copied().find(takes))
    };
    let old = write(&cluster, "SETRANGE hidden-key 0 x");
    cluster.kill(&[old]);
    let new = write(&cluster, "SETRANGE second-key 0 x");
    cluster.revive();
    until("it has both", || ask(&cluster, old, "DBSIZE").contains(":2").then_some(()));
    for text in ["hidden-key", "second-key", PASSWORD] {
        assert!(!cluster.proxy.has_overheard(text), "{text}");
    }

    let plain = cluster.joiner(&flags[..2]);
    assert_says(ask(&cluster, new, &cluster.add_request(plain)), &["-ERR"]);
    assert!(!cluster.proxy.has_overheard("hidden-key"));
}

#[test]
fn a_member_with_other_settings_is_refused_by_name() {
    let mut cluster = Cluster::start(1, &[]);
    for flags in [["--key-order", "bytes"], ["--databases", "4"]] {
        let stranger = cluster.joiner(&flags);
        assert_refused(&cluster, stranger, flags[0]);
    }
}

#[test]
fn a_member_of_another_cluster_is_refused_by_name_and_keeps_its_data() {
    let mut cluster = Cluster::start(1, &[]);
    cluster.write(&["SET whose ours"]);
    let stranger = cluster.joiner(&[]);
    cluster.kill(&[stranger]);
    std::fs::remove_dir_all(&cluster[stranger].data).unwrap();
    cluster.configure(stranger, &[stranger], &[]);
    cluster.run(&[stranger]);
    cluster.connect(stranger).check("MEMBER FOUND => OK");
    cluster.read(stranger, "SET whose theirs");

    let reply = cluster.connect(1).ask(&cluster.add_request(stranger));
    assert_says(reply, &["-ERR", "another cluster"]);
    for (id, value) in [(1, "ours"), (stranger, "theirs")] {
        await_log(&cluster, id, "another cluster");
        assert_eq!(cluster.read(id, "GET whose").to_string(), value);
    }
}

#[test]
fn bad_bytes_on_the_raft_port_cost_only_their_connection() {
    let cluster = Cluster::start(3, &[]);
    let load = Load::start(&cluster);
    let greeting =
        |version: u32, id: Id| [MAGIC, &version.to_le_bytes()[..], &id.to_le_bytes()].concat();
    let starts = [
        Vec::new(),
        b"GET / HTTP/1.1\r\n\r\n".into(),
        b"*1\r\n$4\r\nPING\r\n".into(),
        MAGIC.into(),
        greeting(u32::MAX, 2),
        greeting(1, 0),
        greeting(1, 2),
        greeting(1, Id::MAX),
    ];
    let mut random = SmallRng::seed_from_u64(0);
    let mut silent = Vec::new();
    for &id in &cluster.voters {
        let addr = cluster[id].raft_port.addr;
        silent.extend((0..20).map(|_| TcpStream::connect(addr).unwrap()));
        for start in &starts {
            let noise = (0..random.random_range(1..5000)).map(|_| random.random()).collect();
            for rest in [Vec::new(), vec![0; 300], vec![0xff; 300], noise] {
                let mut socket = TcpStream::connect(addr).unwrap();
                socket.set_read_timeout(Some(DEADLINE)).unwrap();
                // The member may close before it has read everything.
                let _ = socket.write_all(&[start.clone(), rest].concat());
                let _ = socket.shutdown(Shutdown::Write);
                let end = socket.read_to_end(&mut Vec::new());
                assert!(!end.is_err_and(|error| error.kind() == ErrorKind::WouldBlock));
            }
        }
        load.await_progress();
    }
    load.finish(&cluster);
}
