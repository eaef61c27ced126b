//! Hundreds of clients on four keys.
//!
//! A general checker takes time exponential in the number of calls that overlap. So here no value
//! is written twice, and each write returns the value that it replaces. The replies then say which
//! call can come next, and the order is found without backtracking.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::sync::Barrier;
use std::sync::atomic::{AtomicI64, Ordering::SeqCst};
use std::thread;

use porcupine_rs::{Model, Operation};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use skipkv_server::Server;
use skipkv_testkit::{Connection, Reply, effort, on_every_backend};

use super::caller::Caller;
use super::model::{Call, KEYS, Sequential, operation};

const THREADS: u64 = 4;
const CLIENTS_PER_THREAD: usize = 75;

/// The clock's readings are the values too, so it starts above the names of the keys.
const FIRST_TICK: i64 = 10_000;

/// Transactions and scripts nest `depth` deep in it, and only a script in a transaction.
fn traceable_call(random: &mut SmallRng, clock: &AtomicI64, depth: usize) -> Call {
    let [key, other] = [(); 2].map(|()| KEYS[random.random_range(0..KEYS.len())]);
    match random.random_range(0..[12, 16, 20][depth]) {
        0 | 1 => Call::Get(key),
        2..=7 => Call::Set(key, clock.fetch_add(1, SeqCst)),
        8 => Call::GetAll,
        9 => Call::Range,
        10 => Call::Count,
        11 => Call::SlowKeys,
        12..=14 => {
            let declared = [key, other][..random.random_range(0..=2)].to_vec();
            Call::Script(declared, (0..3).map(|_| traceable_call(random, clock, 0)).collect())
        }
        15 => {
            // It is undone, so it may do anything.
            let mut caller = Caller::new(random.random(), false);
            Call::Stopped((0..3).map(|_| caller.call(0)).collect())
        }
        _ => Call::Transaction((0..3).map(|_| traceable_call(random, clock, 1)).collect()),
    }
}

fn record(server: &Server) -> Vec<Operation<Sequential>> {
    let (clock, all_sent) = (&AtomicI64::new(FIRST_TICK), &Barrier::new(THREADS as usize));
    let send = |mut client: Connection, call: Call| {
        let called = clock.fetch_add(1, SeqCst);
        let replies = client.send_all(call.lines()).unwrap();
        (client, call, called, replies)
    };
    let receive = |(mut client, call, called, replies): (Connection, Call, i64, usize)| {
        let replies = Vec::from_iter((0..replies).map(|_| client.read().unwrap()));
        let reply = call.without_fillers(replies.into_iter().next_back().unwrap());
        (client, operation((0, call, reply), called, clock.fetch_add(1, SeqCst)))
    };
    // A thread keeps a call under way on each of its connections.
    let drive = |seed: u64, clients: Vec<Connection>| {
        let (mut random, mut history) = (SmallRng::seed_from_u64(seed), Vec::new());
        let mut send_next = |client| send(client, traceable_call(&mut random, clock, 2));
        let mut under_way = VecDeque::from_iter(clients.into_iter().map(&mut send_next));
        all_sent.wait();
        while let Some(oldest) = under_way.pop_front() {
            let (client, finished) = receive(oldest);
            history.push(finished);
            if history.len() + under_way.len() < CLIENTS_PER_THREAD * 2 * effort() {
                under_way.push_back(send_next(client));
            }
        }
        history
    };

    let connect = || Connection::to(server.addr());
    let fill = Call::Transaction(KEYS.map(|key| Call::Set(key, clock.fetch_add(1, SeqCst))).into());
    let mut history = vec![receive(send(connect(), fill)).1];
    let crowds = (0..THREADS).map(|_| (0..CLIENTS_PER_THREAD).map(|_| connect()).collect());
    thread::scope(|scope| {
        let start = |(seed, clients)| scope.spawn(move || drive(seed, clients));
        for driver in Vec::from_iter((0..).zip(Vec::from_iter(crowds)).map(start)) {
            history.extend(driver.join().unwrap());
        }
    });
    history
}

fn strings_in(reply: &Reply) -> BTreeSet<&[u8]> {
    match reply {
        Reply::Bulk(string) => BTreeSet::from([&string[..]]),
        Reply::Array(items) => items.iter().flat_map(strings_in).collect(),
        _ => BTreeSet::new(),
    }
}

/// Replays the history on the model, and gives the first call to return that no order explains.
///
/// A call can come next if none of the others returned before it was made, if the model gives its
/// reply, and if it replaces no value that another has yet to see. No other call then needs to come
/// before it, so taking it never rules out an order.
fn unexplained(history: &[Operation<Sequential>]) -> Option<&Operation<Sequential>> {
    let mut remaining = Vec::from_iter(history.iter().map(|call| (call, strings_in(&call.op.2))));
    remaining.sort_by_key(|(call, _)| call.return_time);
    let mut readers = HashMap::<&[u8], usize>::new();
    for &value in remaining.iter().flat_map(|(_, seen)| seen) {
        *readers.entry(value).or_default() += 1;
    }
    let mut data = Sequential::init();
    while let Some(&(first_to_return, _)) = remaining.first() {
        let next = remaining.iter().enumerate().find_map(|(at, (call, seen))| {
            if call.call_time > first_to_return.return_time {
                return None;
            }
            let (agrees, after) = Sequential::step(&data, &call.op);
            let is_kept = |value| after.values().any(|kept| kept == value);
            let is_last_reader = |value| seen.contains(value) && readers[value] == 1;
            let fits = agrees && data.values().all(|value| is_kept(value) || is_last_reader(value));
            fits.then_some((at, after))
        });
        let Some((at, after)) = next else { return Some(first_to_return) };
        for value in remaining.remove(at).1 {
            *readers.get_mut(value).unwrap() -= 1;
        }
        data = after;
    }
    None
}

#[test]
fn histories_of_hundreds_of_clients_are_linearizable() {
    on_every_backend(&["--threads", "4"], |server| {
        let history = record(server);
        assert_eq!(unexplained(&history).map(|call| &call.op), None);
    });
}

#[test]
fn a_stale_read_and_a_lost_update_are_rejected() {
    let bulk = |value: i64| Reply::Bulk(value.to_string().into());
    let is_explained = |call: Call, seen: i64, called: i64| {
        let history = [
            operation((0, Call::Set(0, 7), Reply::Nil), 0, 1),
            operation((0, Call::Set(0, 8), bulk(7)), 2, 4),
            operation((0, call, bulk(seen)), called, 6),
        ];
        unexplained(&history).is_none()
    };
    assert!(is_explained(Call::Get(0), 7, 3));
    assert!(!is_explained(Call::Get(0), 7, 5));
    assert!(is_explained(Call::Set(0, 9), 8, 3));
    assert!(!is_explained(Call::Set(0, 9), 7, 3));
}
