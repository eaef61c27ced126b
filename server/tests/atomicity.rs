//! What stays true while many connections race.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread;
use std::time::Instant;

use skipkv_server::Server;
use skipkv_testkit::{Connection, DEADLINE, Reply, beside, effort, on_every_backend, start};

const THREADS: [&str; 2] = ["--threads", "4"];

/// Repeats `write` on two connections, and `read` on a third until it has overlapped writes
/// `times` times for each unit of [`effort`]. A read during which no write finished has shown
/// nothing, and does not count.
fn race(
    server: &Server,
    write: impl Fn(&mut Connection, usize, usize) + Sync,
    times: usize,
    read: impl Fn(&mut Connection),
) {
    let rounds = [0, 1].map(|writer| {
        write(&mut Connection::to(server.addr()), writer, 0);
        AtomicUsize::new(1)
    });
    let (rounds, write) = (&rounds, &write);
    let writer = |writer: usize| {
        move |client: &mut Connection| {
            write(client, writer, rounds[writer].load(SeqCst));
            rounds[writer].fetch_add(1, SeqCst);
        }
    };
    let progress = || rounds.each_ref().map(|round| round.load(SeqCst));
    let reads = || {
        let (mut client, began) = (Connection::to(server.addr()), Instant::now());
        let (at_first, times, mut overlaps) = (progress(), times * effort(), 0);
        // Of two rounds that a writer finishes, the second also began after the reads did.
        while overlaps < times || (0..2).any(|writer| progress()[writer] < at_first[writer] + 2) {
            assert!(began.elapsed() < DEADLINE, "only {overlaps} reads overlapped writes");
            let before = progress();
            read(&mut client);
            overlaps += usize::from(progress() != before);
        }
    };
    beside(server.addr(), writer(0), || beside(server.addr(), writer(1), reads));
}

fn fill(server: &Server, keys: usize) {
    Connection::to(server.addr()).ask_all((0..keys).map(|key| format!("add {key}")));
}

/// Each writer moves one key from before all the others to after them, and back.
fn ranges_see_each_moving_key_once(server: &Server, keys: usize, reads: usize) {
    fill(server, keys);
    Connection::to(server.addr()).check("mset -1 v -2 v => OK");
    let write = |client: &mut Connection, writer: usize, _| {
        let (low, high) = (format!("-{}", writer + 1), format!("z{writer}"));
        let there_and_back = [
            format!("rename {low} {high}"),
            format!("get {high}"),
            "multi".into(),
            format!("del {high}"),
            format!("add {low}"),
            "exec".into(),
        ];
        client.ask_all(there_and_back.iter().cycle().take(60));
    };
    race(server, write, reads, |client| {
        let replies = client.ask_all(["count - +", "dbsize", "range - +", "range - + rev"]);
        let [count, size, forward, reverse] = &replies[..] else { unreachable!() };
        assert_eq!([count.integer(), size.integer()], [keys as i64 + 2; 2]);
        for keys in [forward.texts(), reverse.texts()].map(BTreeSet::from_iter) {
            assert_ne!(keys.contains("-1"), keys.contains("z0"));
            assert_ne!(keys.contains("-2"), keys.contains("z1"));
        }
    });
}

#[test]
fn a_short_range_sees_one_instant() {
    on_every_backend(&THREADS, |server| ranges_see_each_moving_key_once(server, 200, 14));
}

#[test]
fn a_long_range_sees_one_instant() {
    ranges_see_each_moving_key_once(&start(&THREADS), 10_000, 5);
}

#[test]
fn a_range_sees_single_writes_in_their_order() {
    let server = start(&THREADS);
    fill(&server, 1000);
    let write = |client: &mut Connection, writer: usize, _| {
        let pair = [format!("incr -{}", writer + 1), format!("incr z{writer}")];
        client.ask_all(pair.iter().cycle().take(200));
    };
    race(&server, write, 50, |client| {
        let listed = client.ask("range - + withvalues").texts();
        let [first, second] = [3, listed.len() - 3].map(|at| listed[at].parse::<i64>().unwrap());
        assert!(matches!(first - second, 0 | 1), "{first} was written before {second}");
    });
}

#[test]
fn mget_never_sees_half_an_mset() {
    on_every_backend(&THREADS, |server| {
        let write = |client: &mut Connection, writer: usize, round: usize| {
            let mset = |step| {
                (0..40).fold("mset".into(), |line: String, key| {
                    format!("{line} {key} {writer}.{round}.{step}")
                })
            };
            client.ask_all((0..8).map(mset));
        };
        let mget = (0..40).rev().fold("mget".to_owned(), |line, key| format!("{line} {key}"));
        race(server, write, 4, |client| {
            for reply in client.ask_all([&mget; 60]) {
                assert_eq!(BTreeSet::from_iter(reply.texts()).len(), 1, "{reply}");
            }
        });
    });
}

#[test]
fn get_never_sees_the_middle_of_a_transaction() {
    let server = start(&THREADS);
    let write = |client: &mut Connection, _, _| {
        client.ask_all(
            [&["multi", "set k half"][..], &["incr n"; 50], &["set k whole", "exec"]].concat(),
        );
    };
    race(&server, write, 34, |client| {
        assert!(client.ask_all(["get k"; 200]).iter().all(|reply| reply.to_string() == "whole"));
    });
}

#[test]
fn each_job_is_popped_once() {
    on_every_backend(&THREADS, |server| {
        const JOBS: usize = 1200;
        fill(server, JOBS);
        let consume = || {
            let replies = Connection::to(server.addr()).ask_all(["pop - + limit 2"; JOBS / 8]);
            replies.iter().flat_map(Reply::texts).collect::<Vec<_>>()
        };
        let popped = thread::scope(|scope| {
            [(); 4].map(|()| scope.spawn(consume)).map(|c| c.join().unwrap())
        });
        assert_eq!(BTreeSet::from_iter(popped.concat()).len(), JOBS);
    });
}

#[test]
fn watch_and_incr_together_lose_no_update() {
    let server = start(&THREADS);
    let add_by_watching = || {
        let mut client = Connection::to(server.addr());
        for _ in 0..200 {
            while {
                let read = client.ask_all(["watch n", "get n"]).remove(1).to_string();
                let set = format!("set n {}", read.parse().unwrap_or(0) + 1);
                client.ask_all(["multi", &set, "exec"])[2] == Reply::Nil
            } {}
        }
    };
    let add_directly = || {
        let mut client = Connection::to(server.addr());
        (0..200).for_each(|_| drop(client.ask_all(["incr n"; 10])));
    };
    thread::scope(|scope| {
        for _ in 0..2 {
            scope.spawn(add_by_watching);
            scope.spawn(add_directly);
        }
    });
    Connection::to(server.addr()).check("get n => 4400");
}

#[test]
fn bits_and_floats_lose_no_update() {
    let rounds = 840 * effort();
    on_every_backend(&THREADS, |server| {
        thread::scope(|scope| {
            for writer in 0..4 {
                let mut client = Connection::to(server.addr());
                let round =
                    move |n| [format!("setbit b {} 1", 4 * n + writer), "incrbyfloat f .25".into()];
                scope.spawn(move || client.ask_all((0..rounds).flat_map(round)));
            }
        });
        Connection::to(server.addr())
            .check(&format!("bitcount b => :{}\n get f => {rounds}", 4 * rounds));
    });
}

#[test]
fn bitop_copy_and_randomkey_see_no_half_of_a_transaction() {
    on_every_backend(&THREADS, |server| {
        let write = |client: &mut Connection, _, round: usize| {
            let both = format!("mset a {round} b {round}");
            let script = ["multi", "set a half", "set brief 1", &both, "del brief", "exec"];
            client.ask_all(script.iter().cycle().take(60));
        };
        race(server, write, 4, |client| {
            let reads = ["bitop xor x a b", "bitcount x", "copy a c replace", "get c", "randomkey"];
            for replies in client.ask_all(reads.iter().cycle().take(500)).chunks(5) {
                assert_eq!(replies[1].integer(), 0);
                assert_ne!(replies[3].to_string(), "half");
                assert!(["a", "b", "c", "x"].contains(&&*replies[4].to_string()), "{}", replies[4]);
            }
        });
    });
}
