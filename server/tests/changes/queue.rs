//! Which of the clients that wait in `POP … BLOCK` gets a job.

use std::collections::BTreeSet;
use std::net::{Shutdown, SocketAddr};
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use skipkv_testkit::{Connection, Folder, Process, effort, eventually, on_every_backend};

use super::{serve, with_and_without_a_log};

const POP: &str = "POP [job: (job~ BLOCK 0";

/// Those that take `c:` jobs never time out, so a lost wake-up leaves such a job lying.
const CONSUMERS: [&str; 7] = [
    "POP [a: (b: BLOCK 0",
    "POP [a: (c: LIMIT 3 BLOCK 1",
    "POP [a: (c: REV BLOCK 2",
    "POP [b: (d: LIMIT 2 BLOCK 0",
    "POP [c: (d: BLOCK 0",
    "POP [c: (d: REV BLOCK 0",
    "POP [c: (d: LIMIT 4 BLOCK 0",
];

/// Takes jobs until its connection is killed.
fn consume(mut client: Connection, mut request: impl FnMut() -> String, taken: &Sender<String>) {
    while let Ok(replies) = client.try_ask_all([request()]) {
        replies[0].texts().into_iter().for_each(|job| taken.send(job).unwrap());
    }
}

/// Asks for a job and hangs up, but still reads the reply, in case a job came first.
fn give_up(addr: SocketAddr, taken: &Sender<String>) {
    let mut client = Connection::to(addr);
    client.send("POP - + BLOCK 0");
    client.socket().shutdown(Shutdown::Write).unwrap();
    client.read().unwrap().texts().into_iter().for_each(|job| taken.send(job).unwrap());
}

/// A few jobs with names that end in `label`, and the requests that add them.
fn jobs(random: &mut SmallRng, label: &str) -> (Vec<String>, String) {
    let count = random.random_range(1..6);
    let name = |n| format!("{}:{n}:{label}", ["a", "b", "c", "c"].choose(random).unwrap());
    let jobs: Vec<_> = (0..count).map(name).collect();
    let adds = format!("ADD {}", jobs.join(";ADD "));
    let script = "for _, job in ipairs(ARGV) do redis.call('ADD', job) end";
    let requests = match random.random_range(0..5) {
        0 => format!("MSET {} x", jobs.join(" x ")),
        1 => format!("MULTI;{adds};EXEC"),
        2 => format!(r#"EVAL "{script}" 0 {}"#, jobs.join(" ")),
        _ => adds,
    };
    (jobs, requests)
}

fn assert_each_job_is_taken_once(addr: SocketAddr) {
    let (mut operator, mut random) = (Connection::to(addr), SmallRng::seed_from_u64(15));
    let mut producers = [(); 3].map(|()| Connection::to(addr));
    let (taken, arrivals) = mpsc::channel();
    drop([(); 2].map(|()| operator.waiter("POP - + BLOCK 0")));
    operator.await_blocked(0);
    let consumers = CONSUMERS.map(|request| {
        let (client, taken) = (Connection::to(addr), taken.clone());
        thread::spawn(move || consume(client, || request.into(), &taken))
    });
    // Each wave is taken before the next, whose writes would make up for a lost wake-up.
    for wave in 0..20 * effort() {
        let mut waiting = BTreeSet::new();
        thread::scope(|scope| {
            for (number, producer) in producers.iter_mut().enumerate() {
                let (jobs, requests) = jobs(&mut random, &format!("{wave}:{number}"));
                waiting.extend(jobs);
                scope.spawn(move || producer.run(&requests));
            }
            give_up(addr, &taken);
        });
        await_jobs(waiting, &arrivals);
    }
    dismiss(&mut operator, consumers.into(), &arrivals);
}

fn await_jobs(mut waiting: BTreeSet<String>, arrivals: &Receiver<String>) {
    while !waiting.is_empty() {
        let job = arrivals.recv_timeout(Duration::from_secs(60));
        let job = job.unwrap_or_else(|_| panic!("nobody got {waiting:?}"));
        assert!(waiting.remove(&job), "{job} was taken twice");
    }
}

/// Ends the consumers, and checks that no job is left or has come twice.
fn dismiss(operator: &mut Connection, consumers: Vec<JoinHandle<()>>, arrivals: &Receiver<String>) {
    operator.check("DBSIZE => :0");
    eventually(|| {
        operator.run("CLIENT KILL TYPE normal");
        consumers.iter().all(|consumer| consumer.is_finished())
    });
    consumers.into_iter().for_each(|consumer| consumer.join().unwrap());
    assert_eq!(arrivals.try_recv().ok(), None, "taken twice");
    operator.await_blocked(0);
}

#[test]
fn each_job_goes_to_exactly_one_consumer() {
    on_every_backend(&["--threads", "3"], |server| assert_each_job_is_taken_once(server.addr()));
    let folder = Folder::new();
    assert_each_job_is_taken_once(folder.serve(&["--threads", "3"]).0.addr());
    folder.serve(&[]).1.check("DBSIZE => :0");
}

/// As in a delay queue, each request has bounds of its own. They always hold the consumer's number.
#[test]
fn each_job_goes_to_one_of_many_consumers_whose_ranges_keep_changing() {
    const CONSUMERS: u64 = 40;
    let ((_server, mut db), (taken, arrivals)) = (serve(&["--threads", "3"]), mpsc::channel());
    let consumers = Vec::from_iter((0..CONSUMERS).map(|number| {
        let (client, taken) = (db.another(), taken.clone());
        let mut random = SmallRng::seed_from_u64(number);
        let request = move || {
            let [below, above] = [(); 2].map(|()| random.random_range(0..8));
            let (from, to) = (number.saturating_sub(below), number + above);
            format!("POP [j{from:02} (j{to:02}~{} BLOCK 0", random.random::<u32>())
        };
        thread::spawn(move || consume(client, request, &taken))
    }));
    let mut random = SmallRng::seed_from_u64(CONSUMERS);
    for wave in 0..30 {
        let count = random.random_range(1..200);
        let name = |n| format!("j{:02}:{wave}:{n}", random.random_range(0..CONSUMERS));
        let jobs = Vec::from_iter((0..count).map(name));
        db.run(&format!("MSET {} x", jobs.join(" x ")));
        await_jobs(BTreeSet::from_iter(jobs), &arrivals);
    }
    dismiss(&mut db, consumers, &arrivals);
}

#[test]
fn the_longest_waiter_is_served_first() {
    with_and_without_a_log(&["--threads", "3"], |db| {
        let one_by_one = "ADD job:0;ADD job:1;ADD job:2;ADD job:3;ADD job:4";
        for adds in [one_by_one, "MSET job:4 x job:2 x job:0 x job:1 x job:3 x"].repeat(3) {
            // The ranges differ, but each has all the jobs.
            let ranges = ["[job: (job~", "- +", "[job: (job~", "[j (k", "- +"];
            let waiters = ranges.map(|range| db.waiter(&format!("POP {range} BLOCK 0")));
            db.run(adds);
            for (number, mut waiter) in waiters.into_iter().enumerate() {
                assert_eq!(waiter.next_reply(), format!("[job:{number}]"), "{adds}");
            }
        }
    });
}

/// The model lets each waiter in turn, from the oldest on, take what it can.
#[test]
fn waiters_on_random_ranges_are_served_in_order_of_arrival() {
    let ((_server, mut db), mut random) = (serve(&["--threads", "3"]), SmallRng::seed_from_u64(2));
    let (mut jobs, mut waiters) = (BTreeSet::new(), Vec::new());
    for _ in 0..400 {
        let from: u32 = random.random_range(0..6);
        match random.random_range(0..8) {
            0 if !waiters.is_empty() => {
                let (mut waiter, ..): (Connection, _, _) =
                    waiters.remove(random.random_range(0..waiters.len()));
                waiter.socket().shutdown(Shutdown::Write).unwrap();
                assert_eq!(waiter.next_reply(), "[]");
            }
            0..3 => {
                let new = [from, random.random_range(0..8), random.random_range(0..8)];
                db.run(&format!("MSET {} x {} x {} x", new[0], new[1], new[2]));
                jobs.extend(new);
            }
            _ => {
                let (to, limit) = (from + random.random_range(0..4), random.random_range(1..3));
                let mut waiter = db.another();
                waiter.send(&format!("POP {from} {to} LIMIT {limit} BLOCK 0"));
                waiters.push((waiter, from..=to, limit));
            }
        }
        waiters.retain_mut(|(waiter, range, limit)| {
            let taken: Vec<_> = jobs.extract_if(range.clone(), |_| true).take(*limit).collect();
            if !taken.is_empty() {
                assert_eq!(waiter.next_reply(), format!("{taken:?}"), "{range:?}");
            }
            taken.is_empty()
        });
        db.await_blocked(waiters.len());
    }
}

#[test]
fn a_newcomer_does_not_overtake_a_waiter() {
    for threads in ["1", "3"] {
        let (_server, mut db) = serve(&["--threads", threads]);
        let (mut waiter, mut newcomer) = (db.waiter(POP), db.another());
        for job in 0..20 {
            newcomer.send_all([&format!("ADD job:{job}"), POP]).unwrap();
            assert_eq!(newcomer.next_reply(), ":1");
            assert_eq!(waiter.next_reply(), format!("[job:{job}]"));
            db.await_blocked(1);
            (waiter, newcomer) = (newcomer, waiter);
        }
    }
}

#[test]
fn a_waiter_holds_up_no_job_that_it_cannot_take() {
    let (_server, mut db) = serve(&[]);
    db.run("ADD b");
    let mut narrow = db.waiter("POP [c [d BLOCK 0");
    db.check("POP [a [z BLOCK 0 => [b]");
    let mut wide = db.waiter("POP [a [z BLOCK 0");
    db.run("ADD e");
    assert_eq!(wide.next_reply(), "[e]");
    // The waiter takes one, and leaves the other to the newcomer.
    assert_eq!(db.ask_all(["MSET c 1 d 2", "POP [a [z BLOCK 0"])[1].to_string(), "[d]");
    assert_eq!(narrow.next_reply(), "[c]");
}

#[test]
fn a_waiter_whose_job_was_taken_keeps_its_place() {
    let (_server, mut db) = serve(&["--threads", "1"]);
    let [mut first, mut second] = [POP; 2].map(|request| db.waiter(request));
    db.run("MULTI;ADD job:0;POP - +;EXEC");
    // A POP without BLOCK does not queue, and the one thread runs it before any waiter.
    assert_eq!(db.ask_all(["ADD job:1", "POP - +"])[1].to_string(), "[job:1]");
    db.await_blocked(2);
    db.run("MSET job:2 x job:3 x");
    assert_eq!([first.next_reply(), second.next_reply()], ["[job:2]", "[job:3]"]);
}

#[test]
fn the_options_apply_when_the_jobs_come() {
    let (_server, mut db) = serve(&[]);
    let mut highest = db.waiter("POP 1 100 BLOCK 0 REV LIMIT 2 WITHVALUES");
    let mut rest = db.waiter("POP 1 100 LIMIT 9 BLOCK 600000");
    db.run("MSET 9 a 10 b 11 c 100 d 101 e");
    assert_eq!([highest.next_reply(), rest.next_reply()], ["[100, d, 11, c]", "[9, 10]"]);
    db.check("POP 1 100 BLOCK 1 => []\n POP 9 1 BLOCK 1 => []\n POP - + BLOCK 0 => [101]");
}

#[test]
fn a_waiter_whose_reply_is_too_large_leaves_the_job_to_the_next() {
    let (_server, mut db) = serve(&["--max-reply-size", "16KiB"]);
    let (mut greedy, mut next) = (db.waiter(&format!("{POP} WITHVALUES")), db.waiter(POP));
    db.run("SETRANGE job:1 20000 x");
    assert!(greedy.next_reply().contains("--max-reply-size"));
    assert_eq!(next.next_reply(), "[job:1]");
}

#[test]
fn a_newcomer_passes_no_waiter_who_would_then_go_without() {
    for (waiters, jobs, expected) in [
        (["[a (c", "- +"], "a1 x b1 x", ["[a1]", "[b1]"]),
        (["[b (c", "[a (c"], "a1 x b1 x", ["[b1]", "[a1]"]),
        (["[a (c LIMIT 2", "[a (c"], "a1 x a2 x a3 x", ["[a1, a2]", "[a3]"]),
    ] {
        let (_server, mut db) = serve(&["--threads=1"]);
        let waiters = waiters.map(|range| db.waiter(&format!("POP {range} BLOCK 0")));
        let replies = db.ask_all([&format!("MSET {jobs}"), "POP [a (c BLOCK 20"]);
        assert_eq!(replies[1].to_string(), "[]");
        assert_eq!(waiters.map(|mut waiter| waiter.next_reply()), expected);
    }
}

#[test]
fn waiters_on_an_empty_range_hold_up_nobody() {
    let (_server, mut db) = serve(&["--threads=1"]);
    let mut waiters = ["- +", "[m (m", "[m (m", "[z [a"]
        .map(|range| db.waiter(&format!("CLIENT ID;POP {range} BLOCK 0")));
    let [wide, empty] = [0, 1].map(|at| waiters[at].read().unwrap().integer());
    db.run(&format!("ADD a;CLIENT KILL ID {wide};CLIENT KILL ID {empty};ADD b"));
    assert_eq!(db.ask("POP - + BLOCK 0").items().len(), 1);
}

#[test]
fn jobs_go_to_the_oldest_of_many_nested_ranges() {
    let (_server, mut db) = serve(&[]);
    let pop = |end| format!("POP [a (b{end:03} BLOCK 0");
    let mut waiters: Vec<_> = (0..200).rev().map(|end| db.waiter(&pop(end))).collect();
    db.run("MSET a1 x a2 x a3 x");
    assert_eq!([0, 1, 2].map(|at| waiters[at].next_reply()), ["[a1]", "[a2]", "[a3]"]);
    db.await_blocked(197);
}

/// The server is held still, so that it learns of the disconnection and of the job together.
#[test]
fn a_client_that_has_disconnected_takes_nothing() {
    for flags in [&["--threads=1"][..], &["--threads=3"], &["--threads=1", "--no-io-uring"]] {
        let server = Process::start(flags);
        let mut db = Connection::to(server.addr);
        for last_words in ["", "ADD late\n"].repeat(3) {
            let [mut gone, mut next] = [POP; 2].map(|request| db.waiter(request));
            server.frozen(|| {
                gone.send_bytes(last_words.as_bytes());
                drop(gone);
                db.send("ADD job:1");
            });
            assert_eq!([db.next_reply(), next.next_reply()], [":1", "[job:1]"], "{flags:?}");
            db.await_blocked(0);
        }
        db.check("DBSIZE => :0");
    }
}

#[test]
fn every_way_of_making_a_key_wakes_a_waiter() {
    with_and_without_a_log(&[], |db| {
        for requests in [
            "SET job:1 x EX 9000",
            "INCR job:1",
            "APPEND job:1 x",
            "SETRANGE job:1 9000 x",
            "SETBIT job:1 9 1",
            "SET draft x;BITOP NOT job:1 draft",
            "MULTI;DELPREFIX job:;ADD job:1;EXEC",
            "MULTI;FLUSHALL;ADD job:1;EXEC",
            r#"EVAL "redis.call('ADD', 'job:1')" 0"#,
            r#"EVAL "redis.call('ADD', KEYS[1]) error('failed')" 1 job:1"#,
            "SET draft x;RENAME draft job:1",
            "SET draft x;COPY draft job:1",
            "SELECT 1;ADD job:1;MOVE job:1 0;SELECT 0",
            "SELECT 1;ADD draft;COPY draft job:1 DB 0;SELECT 0",
        ] {
            let mut waiter = db.waiter(POP);
            db.ask_all(requests.split(';'));
            assert_eq!(waiter.next_reply(), "[job:1]", "{requests}");
        }
    });
}

#[test]
fn other_ranges_other_databases_and_undone_writes_release_nobody() {
    let (_server, mut db) = serve(&["--key-order", "numeric"]);
    let mut waiters = ["POP (4 (40 BLOCK 0", "CHANGES (4 (40 BLOCK 0"].map(|line| db.waiter(line));
    db.run("MSET 4 x 40 x 300 x 3x x;DELRANGE 40 +;SELECT 1;ADD 5;FLUSHDB;ADD 5;SELECT 0");
    db.run("MULTI;ADD 6;DISCARD;DEL 7;SET 7 x XX");
    assert_eq!(db.blocked(), 2);
    // This write is in the range, so a waiter may take a look before it blocks again.
    db.check(r#"EVAL "redis.call('ADD', 8) local t = {} t[1] = t return t" 0 => -ERR..."#);
    db.await_blocked(2);
    db.run("ADD 39");
    assert_eq!(waiters[0].next_reply(), "[39]");
    assert_eq!(waiters[1].next_page().changes[0].text(), "set 39");
    db.check("KEYS * => [4]\n SELECT 1 => OK\n KEYS * => [5]");
}

#[test]
fn nothing_blocks_in_a_transaction_or_a_script() {
    let (_server, mut db) = serve(&[]);
    let _waiter = db.waiter(POP);
    let replies = db.ask_all(["MULTI", POP, "CHANGES - + BLOCK 0", "ADD job:1", POP, "EXEC"]);
    let [empty, page, _, job] = replies[5].items() else { panic!("{replies:?}") };
    assert_eq!([empty, &page.items()[1], job].map(ToString::to_string), ["[]", "[]", "[job:1]"]);
    db.check(
        r#"EVAL "return redis.call('POP', '-', '+', 'BLOCK', 0)" 0 => []
           EVAL "return redis.call('PREFIXCHANGES', 'a', 'BLOCK', 0)[2]" 0 => []"#,
    );
}
