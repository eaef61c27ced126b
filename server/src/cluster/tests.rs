//! What cannot be tested from outside: openraft's own suite, and members with wrong clocks.

use std::net::TcpListener;
use std::sync::Arc;

use clap::Parser;
use openraft::StorageError;
use openraft::testing::log::{StoreBuilder, Suite};
use skipkv_engine::disk::raft;
use skipkv_engine::disk::raft::{Opened, RaftLog, Types};
use tempfile::TempDir;

use super::machine::{Machine, StateMachine};
use crate::Server;
use crate::config::Config;
use crate::exec::Shared;
use crate::tests::{Connection, Reply, eventually};

struct Stores;

struct Guard(RaftLog, #[expect(dead_code, reason = "kept until the end")] TempDir);

impl Drop for Guard {
    fn drop(&mut self) {
        self.0.close();
    }
}

impl StoreBuilder<Types, RaftLog, StateMachine, Guard> for Stores {
    async fn build(&self) -> Result<(Guard, RaftLog, StateMachine), StorageError<Types>> {
        let directory = TempDir::new().unwrap();
        let Shared { keyspace, clients, .. } =
            Shared::new(Config::parse_from([""]), vec![], None, crate::commands::install());
        let Opened { log, snapshots, loaded, .. } =
            raft::open(directory.path(), 1, None, &keyspace).unwrap();
        let machine = Machine::new(keyspace, clients, log.clone(), snapshots, loaded);
        Ok((Guard(log.clone(), directory), log, StateMachine(machine)))
    }
}

#[tokio::test]
async fn the_log_and_the_state_machine_pass_openrafts_suite() {
    Suite::test_all(Stores).await.unwrap();
}

const MINUTE: i64 = 60_000;

/// Three members whose clocks are wrong by this many milliseconds.
fn start(directory: &TempDir, skews: [i64; 3]) -> Vec<Server> {
    // Another test can take a port between its choice and its use.
    let mut tries = (0..10).map(|attempt| {
        let free = [(); 3].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
        let listed =
            (1..).zip(free).map(|(id, port)| format!("{id}={}", port.local_addr().unwrap()));
        let cluster = format!("--cluster={}", listed.collect::<Vec<_>>().join(","));
        let member = |(id, skew): (u64, i64)| {
            let data = directory.path().join(format!("{attempt}-{id}"));
            let (id, data) =
                (format!("--member-id={id}"), format!("--data-dir={}", data.display()));
            let server = Server::start(["--port=0", &id, &data, &cluster]).ok()?;
            server.shared.keyspace.skew_clock(skew);
            Some(server)
        };
        (1..).zip(skews).map(member).collect::<Option<Vec<_>>>()
    });
    tries.find_map(|members| members).unwrap()
}

/// Asks until no election is in the way.
fn ask(server: &Server, line: &str) -> Reply {
    let mut reply = None;
    eventually(|| {
        reply = Connection::to(server.addr()).try_ask_all([line]).ok().map(|mut all| all.remove(0));
        reply.as_ref().is_some_and(|reply| !matches!(reply, Reply::Error(_)))
    });
    reply.unwrap()
}

fn make_leader(members: &[Server], id: usize) {
    let member = |place: usize| Arc::clone(members[place].shared.member.as_ref().unwrap());
    eventually(|| {
        if let Some(leader) = (0..members.len()).find(|&place| member(place).view().leads()) {
            let _ =
                Connection::to(members[leader].addr()).try_ask_all([format!("MEMBER LEAD {id}")]);
        }
        member(id - 1).view().leads()
    });
}

#[test]
fn keys_expire_on_time_under_leaders_whose_clocks_differ_by_minutes() {
    let directory = TempDir::new().unwrap();
    let members = start(&directory, [0, 10 * MINUTE, -10 * MINUTE]);
    let time = |member: &Server| member.shared.keyspace.clock().read() as i64;
    make_leader(&members, 1);
    eventually(|| members.iter().all(|member| (time(member) - time(&members[0])).abs() < 1000));
    ask(&members[0], "SET lock held EX 300");

    for id in [2, 3, 1] {
        ask(
            members.iter().find(|one| one.shared.member.as_ref().unwrap().view().leads()).unwrap(),
            "SET brief 1 PX 300",
        );
        make_leader(&members, id);
        eventually(|| ask(&members[id - 1], "EXISTS brief").integer() == 0);
        for member in &members {
            assert_eq!(ask(member, "DBSIZE").integer(), 1);
            assert!((200..=301).contains(&ask(member, "TTL lock").integer()));
        }
    }
}

#[test]
fn a_leader_moves_the_clusters_time_towards_its_own_clock() {
    let directory = TempDir::new().unwrap();
    let members = start(&directory, [0; 3]);
    make_leader(&members, 1);
    let clock = members[0].shared.keyspace.clock();
    clock.adjust(-MINUTE);
    let first = clock.offset();
    eventually(|| clock.offset() > first + 3);
    assert!(clock.offset() < first + 1000);
}

#[test]
fn a_follower_removes_no_key_by_its_own_clock() {
    let directory = TempDir::new().unwrap();
    let mut members = start(&directory, [0; 3]);
    make_leader(&members, 1);
    ask(&members[0], "SET lock held EX 300");
    assert_eq!(ask(&members[2], "GET lock").bytes(), b"held");
    // With the others gone, nobody corrects its time.
    let follower = members.pop().unwrap();
    follower.shared.member.as_ref().unwrap().raft.runtime_config().elect(false);
    members.into_iter().rev().for_each(drop);
    eventually(|| follower.shared.member.as_ref().unwrap().view().leader.is_none());
    follower.shared.keyspace.skew_clock(10 * MINUTE);
    Connection::to(follower.addr()).check(
        "READONLY => OK
         GET lock => held
         TTL lock => :0
         COUNT - + => :1
         DBSIZE => :1",
    );
    assert_eq!(follower.shared.keyspace.expired(), 0);
}
