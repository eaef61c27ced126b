//! A command waits only for those that overlap it. One is held with its lock while others run.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};

use skipkv_collections::BACKENDS;
use skipkv_engine::{ChunkedBytes, Journal, Undo};

use super::{Connection, assert_silent, eventually};
use crate::Server;

/// Holds up one revision, whose command still has its lock.
#[derive(Default)]
struct Turnstile {
    holds_next: AtomicBool,
    is_holding: AtomicBool,
    revision: AtomicU64,
}

impl Journal for Turnstile {
    fn refusal(&self) -> Option<String> {
        None
    }

    fn append(&self, _: &mut ChunkedBytes, _: Undo, _: bool) -> Option<u64> {
        if self.holds_next.swap(false, SeqCst) {
            self.is_holding.store(true, SeqCst);
            eventually(|| !self.is_holding.load(SeqCst));
        }
        Some(self.revision.fetch_add(1, SeqCst) + 1)
    }

    fn hurry(&self) {}
}

/// A server with one worker, which must stay free.
struct Scene {
    server: Server,
    turnstile: Arc<Turnstile>,
}

/// The first command sends it to the blocking pool.
const LONG_EXEC: &str = "MULTI;CLIENT SETNAME long;INCR k;EXEC";

impl Scene {
    fn new(backend: &str) -> Scene {
        let server =
            Server::start(["--port", "0", "--threads", "1", "--backend", backend]).unwrap();
        let scene = Scene { server, turnstile: Arc::default() };
        scene.server.shared.keyspace.set_journal(scene.turnstile.clone());
        scene.connect().check("MSET k 0 other 1 job:1 a job:2 b => OK");
        scene
    }

    fn connect(&self) -> Connection {
        Connection::to(self.server.addr())
    }

    /// Sends requests, and reads all replies but the last.
    fn send(&self, script: &str) -> Connection {
        let (mut connection, (first, last)) = (self.connect(), script.rsplit_once(';').unwrap());
        connection.ask_all(first.split(';'));
        connection.send_bytes(format!("{last}\n").as_bytes());
        connection
    }

    fn hold(&self, script: &str) -> Connection {
        self.turnstile.holds_next.store(true, SeqCst);
        let connection = self.send(script);
        eventually(|| self.turnstile.is_holding.load(SeqCst));
        connection
    }

    /// Checks that none of the connections has its reply before the release, and what it gets.
    #[track_caller]
    fn release(&self, waiting: impl IntoIterator<Item = (Connection, &'static str)>) {
        let waiting: Vec<_> = waiting.into_iter().collect();
        waiting.iter().for_each(|(connection, _)| assert_silent(connection));
        self.turnstile.is_holding.store(false, SeqCst);
        for (mut connection, reply) in waiting {
            assert_eq!(connection.read().unwrap().to_string(), reply);
        }
    }

    fn assert_others_go_on(&self) {
        self.connect().check(
            "GET other => 1
             SET other 1 EX 1000 => OK
             MSET other 1 zzz 1 => OK
             MGET other zzz => [1, 1]
             PREFIX zzz LIMIT 1 => [zzz]
             DELPREFIX zzz => :1
             WATCH other => OK
             MULTI => OK
             POP job: job:9 => QUEUED
             COUNT job: job:9 => QUEUED
             EXEC => [[job:1], :1]
             SELECT 1 => OK
             SET k 1 => OK
             DBSIZE => :1
             FLUSHDB => OK",
        );
    }
}

#[test]
fn a_large_range_delete_holds_up_only_its_range() {
    let scene = Scene::new(BACKENDS[BACKENDS.len() - 1].name);
    scene.connect().ask_all((0..5000).map(|key| format!("SET user:{key} v")));
    let held = scene.hold("PING;DELPREFIX user:");
    scene.assert_others_go_on();
    let inside = [("PING;GET user:7", "nil"), ("PING;COUNT user:1 user:2", ":0")];
    let inside = inside.map(|(script, reply)| (scene.send(script), reply));
    scene.release(inside.into_iter().chain([(held, ":5000")]));
}

#[test]
fn a_long_transaction_and_those_waiting_for_it_hold_up_nobody_else() {
    for backend in BACKENDS {
        let scene = Scene::new(backend.name);
        let held = scene.hold(LONG_EXEC);
        let waiting = [
            ("PING;GET k", "1"),
            ("PING;RANGE k k WITHVALUES", "[k, 1]"),
            ("PING;EXISTS k other", ":2"),
            ("PING;BITOP OR or missing k", ":1"),
            ("SELECT 2;COPY missing k DB 0", ":0"),
            ("MULTI;STRLEN other;PREFIX k;EXEC", "[:1, [k]]"),
        ];
        let waiting = waiting.map(|(script, reply)| (scene.send(script), reply));
        waiting.iter().for_each(|(connection, _)| assert_silent(connection));
        scene.assert_others_go_on();
        scene.release(waiting.into_iter().chain([(held, "[OK, :1]")]));
    }
}

#[test]
fn sixteen_long_scans_and_a_waiting_flush_hold_up_nobody() {
    let scene = Scene::new(BACKENDS[BACKENDS.len() - 1].name);
    let held = scene.hold(LONG_EXEC);
    // The pattern sends each to the blocking pool, where it is a scan of everything.
    let scans: Vec<_> =
        (0..16).map(|_| (scene.send("PING;KEYS *?????????????????"), "[]")).collect();
    let flush = scene.send("PING;FLUSHALL");
    eventually(|| scene.connect().ask("CLIENT LIST").to_string().matches("cmd=keys").count() == 16);
    assert_silent(&flush);
    scene.assert_others_go_on();
    scene.release(scans.into_iter().chain([(held, "[OK, :1]"), (flush, "OK")]));
}

#[test]
fn a_transaction_that_a_worker_gives_up_is_run_and_counted_once() {
    let scene = Scene::new(BACKENDS[BACKENDS.len() - 1].name);
    let (mut client, mut watcher) = (scene.connect(), scene.connect());
    watcher.check("WATCH untouched => OK");
    let script = "MULTI;INCR k;GET k;INCR job:1;SELECT 1;APPEND k x;KEYS *?????????????????;EXEC";
    let reply = client.ask_all(script.split(';')).pop().unwrap().to_string();
    assert_eq!(reply, "[:1, 1, -ERR value is not an integer or out of range, OK, :1, []]");
    assert_eq!(
        ["cmd_incr", "cmd_exec", "hits", "errors"].map(|name| client.stat(name)),
        [2, 1, 1, 1]
    );
    assert_eq!(scene.turnstile.revision.load(SeqCst), 2);
    watcher.check("MULTI => OK\n GET k => QUEUED\n EXEC => [1]");
}
