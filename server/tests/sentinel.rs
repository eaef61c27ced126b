//! The Sentinel port of real members: what it says as the leader changes, and who gets in.

use std::io::{Read, Write};
use std::net::SocketAddr;

use rustix::process::Signal;
use skipkv_testkit::cluster::{Cluster, Id};
use skipkv_testkit::{Connection, Files, eventually, over_tls, tls_client};

const FIND: &str = "SENTINEL GET-MASTER-ADDR-BY-NAME skipkv";

/// Where a member listens.
struct Member {
    id: Id,
    addr: SocketAddr,
    sentinel: SocketAddr,
}

fn start<const N: usize>(flags: &[&str]) -> (Cluster, [Member; N]) {
    let mut cluster = Cluster::plan(N as Id, &[&["--sentinel-port=0"], flags].concat());
    cluster.revive();
    let members = std::array::from_fn(|at| {
        let member = &cluster[cluster.voters[at]];
        Member { id: member.id, addr: member.addr(), sentinel: member.sentinel_addr() }
    });
    (cluster, members)
}

impl Member {
    fn connect(&self) -> Connection {
        Connection::to(self.sentinel)
    }

    /// Where its clients connect, as an event has it.
    fn words(&self) -> String {
        format!("127.0.0.1 {}", self.addr.port())
    }

    fn names(&self, leader: &Member) -> bool {
        let expected = format!("[127.0.0.1, {}]", leader.addr.port());
        self.find(FIND) == Some(expected)
    }

    /// `None` if it closes the connection, as it does while it knows of no leader.
    fn find(&self, request: &str) -> Option<String> {
        Some(self.connect().try_ask_all([request]).ok()?[0].to_string())
    }

    fn subscribe(&self, pattern: &str) -> Connection {
        let mut events = self.connect();
        events.check(&format!("PSUBSCRIBE {pattern} => [psubscribe, {pattern}, :1]"));
        events
    }
}

/// Once every sentinel names the same leader, puts it first.
fn agree(members: &mut [Member]) {
    let mut found = None;
    eventually(|| {
        found = members.iter().position(|leader| members.iter().all(|each| each.names(leader)));
        found.is_some()
    });
    members.swap(0, found.unwrap());
}

fn await_event(events: &mut Connection, end: &str) {
    while !events.next_reply().ends_with(&format!("{end}]")) {}
}

#[test]
fn every_member_describes_the_cluster() {
    let (_cluster, mut members) = start::<3>(&[]);
    agree(&mut members);
    Connection::to(members[0].addr).check("SET a 1 => OK");
    for member in &members {
        let mut sentinel = member.connect();
        sentinel
            .check(&format!("ROLE => [sentinel, [skipkv]]\nSENTINEL MYID => {:040}", member.id));
        let mut lists = |request: &str, ports: Vec<u16>| {
            eventually(|| {
                let reply = sentinel.ask(request).to_string();
                let is_listed = |port| reply.contains(&format!("ip, 127.0.0.1, port, {port},"));
                ports.iter().all(is_listed) && reply.matches("runid").count() == ports.len()
            });
        };
        let others = members.iter().filter(|other| other.id != member.id);
        lists("SENTINEL SENTINELS skipkv", others.map(|other| other.sentinel.port()).collect());
        let ports: Vec<u16> = members.iter().map(|each| each.addr.port()).collect();
        lists("SENTINEL MASTERS", ports[..1].to_vec());
        lists("SENTINEL REPLICAS skipkv", ports[1..].to_vec());
    }
}

#[test]
fn subscribers_hear_of_a_handover_a_death_and_the_loss_of_the_majority() {
    let (mut cluster, mut members) = start::<3>(&[]);
    agree(&mut members);
    let [first, second, third] = &members;
    let (mut switches, mut downs) = (third.subscribe("+switch-master"), third.subscribe("+sdown"));
    Connection::to(first.addr).check(&format!("MEMBER LEAD {} => OK", second.id));
    await_event(&mut switches, &format!("skipkv {} {}", first.words(), second.words()));
    assert!(third.names(second));

    cluster[second.id].signal(Signal::KILL);
    while !downs.next_reply().contains(&second.words()) {}
    let switch = switches.next_reply();
    assert!(switch.contains(&format!("skipkv {} 127.0.0.1", second.words())), "{switch}");

    cluster[first.id].signal(Signal::KILL);
    eventually(|| third.find(FIND).is_none());
    eventually(|| third.connect().ask("SENTINEL CKQUORUM skipkv").to_string().contains("NOQUORUM"));
}

#[test]
fn a_leader_that_stops_names_the_next_one() {
    let (mut cluster, mut members) = start::<3>(&[]);
    agree(&mut members);
    let [first, others @ ..] = &mut members;
    eventually(|| first.connect().ask("SENTINEL CKQUORUM skipkv").to_string().starts_with("OK 3"));
    let mut switches = first.subscribe("+switch-master");
    cluster[first.id].signal(Signal::TERM);
    let switch = switches.next_reply();
    assert!(others.iter().any(|next| switch.ends_with(&format!("{}]", next.words()))), "{switch}");
}

#[test]
fn the_cluster_can_be_given_a_name_and_a_host() {
    let (_cluster, [member]) = start(&["--cluster-name", "shop", "--advertise", "db.example"]);
    let expected = format!("[db.example, {}]", member.addr.port());
    eventually(|| member.find("SENTINEL GET-MASTER-ADDR-BY-NAME shop").as_ref() == Some(&expected));
    member.connect().check(&format!("{FIND} => nil"));
}

#[test]
fn the_port_demands_the_password() {
    let (files, longest) = (Files::new(), "p".repeat(4096));
    let (_cluster, [member]) = start(&["--password-file", &files.write("password", &longest)]);
    eventually(|| member.find(&format!("HELLO 3 AUTH default {longest}")).is_some());
    member.connect().check(&format!(
        "{FIND} => -NOAUTH...
         INFO => -NOAUTH...
         PSUBSCRIBE * => -NOAUTH...
         HELLO 3 => -NOAUTH...
         AUTH wrong => -WRONGPASS...
         HELLO 3 AUTH other {longest} => -WRONGPASS...
         ROLE => -NOAUTH...
         AUTH {longest} => OK
         ROLE => [sentinel, [skipkv]]
         RESET => RESET
         ROLE => -NOAUTH...
         HELLO 3 AUTH default {longest} SETNAME app => [server, skipkv...
         ROLE => [sentinel, [skipkv]]"
    ));
}

#[test]
fn strangers_make_way_and_then_newcomers_are_refused() {
    let files = Files::new();
    let (_cluster, [member]) =
        start(&["--password-file", &files.write("password", "p"), "--max-clients=2"]);
    let log_in = || {
        let mut client = member.connect();
        client.check("AUTH p => OK");
        client
    };
    let (mut first, mut stranger) = (log_in(), member.connect());
    stranger.check("PING => -NOAUTH...");
    let mut second = log_in();
    assert_eq!(stranger.read_to_end(), "");
    assert!(member.connect().read_to_end().starts_with("-ERR max number of clients reached (2"));
    first.check("PING => PONG");
    second.check("PING => PONG");
}

#[test]
fn a_stranger_is_closed_in_the_end() {
    let files = Files::new();
    let (_cluster, [member]) = start(&["--password-file", &files.write("password", "p")]);
    let (mut known, mut stranger) = (member.connect(), member.connect());
    known.check("AUTH p => OK");
    stranger.send_bytes(b"*2\r\n$4\r\nAUTH");
    assert_eq!(stranger.read_to_end(), "");
    known.check("PING => PONG");
}

#[test]
fn the_port_speaks_tls_when_the_server_does() {
    let files = Files::new();
    let (cert, key) = files.identity("member");
    let (_cluster, [member]) = start(&["--tls-cert", &cert, "--tls-key", &key, "--max-clients=1"]);
    let mut plain = member.connect();
    plain.send_bytes(b"*1\r\n$4\r\nPING\r\n");
    assert!(!plain.read_to_end().contains("PONG"));

    let (mut held, mut reply) = (tls_client(member.sentinel, &cert), [0; 7]);
    held.write_all(b"PING\n").unwrap();
    held.read_exact(&mut reply).unwrap();
    assert_eq!(&reply, b"+PONG\r\n");
    let ask = || over_tls(member.sentinel, &cert, "ECHO hello\nQUIT\n").unwrap();
    assert!(ask().starts_with("-ERR max number of clients reached"));
    drop(held);
    eventually(|| ask() == "+hello\r\n+OK\r\n");
}

#[test]
fn bad_bytes_cost_only_their_connection() {
    let (_cluster, [member]) = start(&[]);
    let mut bystander = member.connect();
    let endless = [b'a'; 100_000];
    for bad in [
        &b"*1\r\n$4097\r\n"[..],
        b"*129\r\n",
        b"*1\r\n$-5\r\n",
        b"*1\r\n\xff\x00",
        b"\"open\n",
        b"POST / HTTP/1.1\r\nHost: a\r\n\r\nROLE\r\n",
        &endless,
    ] {
        let mut client = member.connect();
        client.send_bytes(bad);
        let replies = client.read_to_end();
        assert!(replies.starts_with("-ERR Protocol error") && replies.lines().count() == 1);
    }
    bystander.check(r#""a\r\n+OK" => -ERR unknown command 'a  +ok'..."#);
    bystander.check("PING => PONG");
}
