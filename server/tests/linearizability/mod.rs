//! Records racing commands, those on many keys, on ranges and in scripts too, and has porcupine-rs
//! look for an order that explains their replies.

mod caller;
mod crowd;
mod model;

use std::sync::atomic::{AtomicI64, Ordering::SeqCst};
use std::thread;

use porcupine_rs::check_operations;
use skipkv_server::Server;
use skipkv_testkit::{Connection, Reply, effort, on_every_backend, start};

use self::caller::Caller;
use self::model::{Call, FILLERS, KEYS, operation};

fn assert_linearizable(server: &Server, has_fillers: bool) {
    let fillers = (2..2 + FILLERS).filter(|_| has_fillers).map(|key| format!("add {key}"));
    Connection::to(server.addr()).ask_all(["flushall".into()].into_iter().chain(fillers));
    let clock = &AtomicI64::new(0);
    let record = |seed: u64| {
        let mut client = Connection::to(server.addr());
        let mut caller = Caller::new(seed, has_fillers);
        let calls = (0..170 * effort()).map(|_| {
            let (db, call) = (caller.db, caller.call(2));
            let called = clock.fetch_add(1, SeqCst);
            let reply = call.without_fillers(client.ask_all(call.lines()).pop().unwrap());
            operation((db, call, reply), called, clock.fetch_add(1, SeqCst))
        });
        calls.collect::<Vec<_>>()
    };
    let history = thread::scope(|scope| {
        [1, 2, 3, 4].map(|seed| scope.spawn(move || record(seed))).map(|c| c.join().unwrap())
    });
    assert!(check_operations(&history.concat()));
}

#[test]
fn histories_are_linearizable() {
    on_every_backend(&["--threads", "4"], |server| {
        assert_linearizable(server, true);
        assert_linearizable(server, false);
    });
}

#[test]
fn with_a_log_and_snapshots_they_are_too_and_replay_to_the_same_data() {
    let dump = |server: &Server| {
        let of_keys = KEYS.map(|key| format!("pexpiretime {key}")).join(";");
        let script =
            format!("range - + withvalues;{of_keys};select 1;range - + withvalues;{of_keys}");
        Connection::to(server.addr()).ask_all(script.split(';'))
    };
    for round in 0..6 {
        let folder = tempfile::tempdir().unwrap();
        let flags =
            ["--threads", "4", "--fsync", "never", "--data-dir", folder.path().to_str().unwrap()];
        let server = start(&flags);
        thread::scope(|scope| {
            let clients = scope.spawn(|| assert_linearizable(&server, round % 2 == 0));
            let mut saver = Connection::to(server.addr());
            while round >= 2 && !clients.is_finished() {
                saver.check("save => OK");
            }
        });
        let before = dump(&server);
        drop(server);
        assert_eq!(dump(&start(&flags)), before);
    }
}

#[test]
fn half_an_mset_is_rejected() {
    let values = [Reply::Bulk(b"7".into()), Reply::Nil, Reply::Nil, Reply::Nil];
    let history = [
        operation((0, Call::SetTwo(0, 1, 7), Reply::Status("OK".into())), 0, 3),
        operation((0, Call::GetAll, Reply::Array(values.into())), 1, 2),
    ];
    assert!(!check_operations(&history));
}
