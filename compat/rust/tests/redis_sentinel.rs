//! The redis crate in its Sentinel mode, while the leader of three processes changes.

use std::net::TcpListener;
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread::{self, sleep};
use std::time::{Duration, Instant};
use std::{env, io, process};

use redis::sentinel::{SentinelClient, SentinelNodeConnectionInfo, SentinelServerType::Master};
use redis::{Client, Commands, Connection, RedisConnectionInfo, RedisResult, Role};
use skipkv_server::Server;
use tempfile::TempDir;

const PASSWORD: &str = "sesame";
/// Cargo builds no other package's program for a test, so each member is this test run again,
/// with its flags in this variable, one to a line.
const FLAGS: &str = "MEMBER_FLAGS";

/// Killed when dropped.
struct Member {
    id: u16,
    port: u16,
    sentinel_port: u16,
    process: Child,
    _folder: TempDir,
}

#[test]
fn follows_the_leader_and_loses_no_write() {
    if let Ok(flags) = env::var(FLAGS) {
        let _server = Server::start(flags.lines()).unwrap();
        // The pipe closes if the parent dies.
        io::read_to_string(io::stdin()).unwrap();
        process::exit(1);
    }
    let mut members = start_cluster();
    let first = leader(&members);
    // So that the client loses its first sentinel too.
    members.swap(0, first);
    let mut sentinel = sentinel_client(&members);
    let count = AtomicUsize::new(0);
    let await_writes = || {
        let enough = count.load(Relaxed) + 20;
        eventually(|| (count.load(Relaxed) >= enough).then_some(()));
    };
    let acknowledged = thread::scope(|scope| {
        let failovers = scope.spawn(|| {
            await_writes();
            drop(members.remove(leader(&members)));
            await_writes();
            let second = leader(&members);
            let mut lead = redis::cmd("MEMBER");
            lead.arg("LEAD").arg(members[1 - second].id);
            lead.exec(&mut members[second].connect().unwrap()).unwrap();
            eventually(|| (leader(&members) != second).then_some(()));
            await_writes();
        });
        let (mut acknowledged, mut db) = (Vec::new(), None);
        for key in (0..).take_while(|_| !failovers.is_finished()) {
            match set(&mut sentinel, &mut db, key) {
                Ok(()) => acknowledged.push(key),
                Err(_) => sleep(Duration::from_millis(10)),
            }
            count.store(acknowledged.len(), Relaxed);
        }
        acknowledged
    });
    let values: Vec<u64> = sentinel.get_connection().unwrap().mget(&acknowledged).unwrap();
    assert_eq!(values, acknowledged);
}

fn sentinel_client(members: &[Member]) -> SentinelClient {
    let sentinels = members.iter().map(|member| url(member.sentinel_port)).collect();
    let login = RedisConnectionInfo::default().set_password(PASSWORD);
    let servers = SentinelNodeConnectionInfo::default().set_redis_connection_info(login);
    SentinelClient::build(sentinels, "skipkv".into(), Some(servers), Master).unwrap()
}

/// The crate asks the sentinels only for a new connection, so one that has failed is dropped.
fn set(sentinel: &mut SentinelClient, kept: &mut Option<Connection>, key: u64) -> RedisResult<()> {
    let mut db = kept.take().map_or_else(|| sentinel.get_connection(), Ok)?;
    db.set::<_, _, ()>(key, key)?;
    *kept = Some(db);
    Ok(())
}

fn start_cluster() -> Vec<Member> {
    // Below the ports that the system gives to outgoing connections.
    let lowest = 10_000 + (process::id() % 1000) as u16 * 20;
    let mut ports = (lowest..).filter(|&port| TcpListener::bind(("127.0.0.1", port)).is_ok());
    let mut port = || ports.next().unwrap();
    let peers = [1, 2, 3].map(|id| format!("{id}=127.0.0.1:{}", port())).join(",");
    (1..=3).map(|id| Member::start(id, &peers, port(), port())).collect()
}

impl Member {
    fn start(id: u16, peers: &str, port: u16, sentinel_port: u16) -> Member {
        let folder = TempDir::new().unwrap();
        let flags = format!(
            "--member-id={id}\n--cluster={peers}\n--port={port}\n--sentinel-port={sentinel_port}\n\
             --data-dir={}",
            folder.path().join("data").display()
        );
        let mut command = Command::new(env::current_exe().unwrap());
        command.args(["--exact", "follows_the_leader_and_loses_no_write", "--nocapture"]);
        command.env_clear().env(FLAGS, flags).env("SKIPKV_PASSWORD", PASSWORD);
        let process = command.stdin(Stdio::piped()).stdout(Stdio::null()).spawn().unwrap();
        Member { id, port, sentinel_port, process, _folder: folder }
    }

    fn connect(&self) -> RedisResult<Connection> {
        Client::open(url(self.port))?.get_connection()
    }

    fn role(&self) -> RedisResult<Role> {
        redis::cmd("ROLE").query(&mut self.connect()?)
    }
}

impl Drop for Member {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

fn url(port: u16) -> String {
    format!("redis://:{PASSWORD}@127.0.0.1:{port}")
}

fn leader(members: &[Member]) -> usize {
    eventually(|| members.iter().position(|each| matches!(each.role(), Ok(Role::Primary { .. }))))
}

/// The time-out is only there so that a hang fails the test.
fn eventually<T>(mut find: impl FnMut() -> Option<T>) -> T {
    let began = Instant::now();
    loop {
        if let Some(found) = find() {
            return found;
        }
        assert!(began.elapsed() < Duration::from_secs(60), "it never happened");
        sleep(Duration::from_millis(20));
    }
}
