//! Clients work on all members through one fault after another. After each, every history must be
//! linearizable, all members must hold the same data and digest, and the change feed must rebuild it.
//!
//! | Variable | Default | |
//! | --- | --- | --- |
//! | `CLUSTER_SECONDS` | 9 times `TEST_EFFORT` | how long each test goes on; between them they always try every fault |
//! | `CLUSTER_SEED` | 0 | chooses the faults and the calls, though not their timing |
//! | `CLUSTER_FAULTS` | all | names from `catalog.rs`, with commas between them |

mod accidents;
mod catalog;
mod checker;
mod client;
mod conditions;
mod feed;
mod injection;
mod model;
mod outages;
mod round;
mod stage;
mod tally;

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};
use std::{env, thread};

use parking_lot::Mutex;
use rand::rngs::SmallRng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use skipkv_testkit::cluster::{Cluster, Id, Router, has_code};
use skipkv_testkit::{effort, until};

use self::catalog::{FAULTS, Fault};
use self::client::Habit;
use self::feed::Feed;
use self::model::{Call, Caller};
use self::round::{Outcome, Round};
use self::stage::Stage;
use self::tally::Tally;

/// Snapshots hold the history, so a small one keeps them quick.
const FLAGS: &[&str] = &["--history-size", "4MiB"];
const WRITERS: [Habit; 5] =
    [Habit::Patient, Habit::Patient, Habit::Patient, Habit::Hasty, Habit::Hasty];
/// How many rounds' keys stay in the data.
const KEPT: u64 = 20;

#[test]
fn three_members_stay_linearizable_through_faults() {
    run(3);
}

#[test]
fn five_members_stay_linearizable_through_faults() {
    run(5);
}

fn run(size: Id) {
    let setting = |name, usual| env::var(name).map_or(usual, |text| text.parse().unwrap());
    let (seed, seconds) =
        (setting("CLUSTER_SEED", 0), setting("CLUSTER_SECONDS", 9 * effort() as u64));
    let summary = Summary { size, seed, began: Instant::now(), tally: Tally::default() };
    let mut random = SmallRng::seed_from_u64(seed.wrapping_mul(8).wrapping_add(size));
    let mut cluster = Cluster::start(size, FLAGS);
    let feed = Mutex::new(Feed::start(&cluster));

    // The two tests take the same shuffled faults from opposite ends, and each gets at least halfway.
    let (mut faults, mut dealer) = (chosen_faults(), SmallRng::seed_from_u64(seed));
    for number in 0.. {
        let turn = number % faults.len();
        if 2 * number >= faults.len() && summary.began.elapsed() >= Duration::from_secs(seconds) {
            break;
        } else if turn == 0 {
            faults.shuffle(&mut dealer);
        }
        let at = if size == 3 { turn } else { faults.len() - 1 - turn };
        let (name, number) = (faults[at].0, number as u64);
        cluster.note(format!("round {number}: {name}"));
        summary.tally.add(&format!("fault {name}"), 1);
        let round = Round::new(number, &summary.tally);
        play(&mut cluster, &feed, &round, faults[at], SmallRng::from_rng(&mut random));
        judge(&mut cluster, &feed, round);
        cluster.write(&[format!("DELRANGE - ({}", Round::prefix(number.saturating_sub(KEPT)))]);
    }
    summary.tally.add("terms", cluster.term(cluster.leader()) as usize);
    assert_eq!(summary.tally.never_done(), [].into());
}

fn chosen_faults() -> Vec<Fault> {
    let Ok(names) = env::var("CLUSTER_FAULTS") else { return FAULTS.into() };
    let find = |name| *FAULTS.iter().find(|fault| fault.0 == name).expect("a fault's name");
    names.split(',').map(find).collect()
}

/// Runs the clients before, during and after one fault.
fn play(
    cluster: &mut Cluster,
    feed: &Mutex<Feed>,
    round: &Round,
    (_, fault): Fault,
    mut random: SmallRng,
) {
    /// Lets the clients go, also when the fault panics.
    struct End<'a>(&'a Round<'a>);
    impl Drop for End<'_> {
        fn drop(&mut self) {
            self.0.is_over.store(true, SeqCst);
        }
    }

    let leader = cluster.settle();
    let readers = cluster.voters.iter().map(|&id| (Habit::Reader, id));
    let clients: Vec<_> = readers.chain(WRITERS.map(|habit| (habit, leader))).collect();
    thread::scope(|scope| {
        let _end = End(round);
        for (number, (habit, id)) in clients.into_iter().enumerate() {
            let caller =
                Caller::new(format!("c{number}"), SmallRng::seed_from_u64(random.random()));
            let router = Router::new(&cluster.addresses, id);
            scope.spawn(move || client::run(round, habit, router, caller));
        }
        let router = Router::new(&cluster.addresses, leader);
        scope.spawn(|| feed::follow(feed, round, router));

        let mut stage = Stage { cluster, random, feed, round, waiting: Vec::new() };
        stage.rest(100..200);
        fault(&mut stage, leader);
        stage.mend();
        stage.rest(150..250);
        stage.collect_replies();
    });
}

fn judge(cluster: &mut Cluster, feed: &Mutex<Feed>, round: Round) {
    cluster.discard_outsiders();
    // Each history ends with what each member holds.
    let reads: Vec<_> = round.groups().into_iter().map(|group| (group, Call::GetAll)).collect();
    for &id in &cluster.voters {
        until("a member serves the last reads", || {
            let outcome = round.run(&mut cluster.try_connect(id).ok()?, id, reads.clone());
            matches!(outcome, Outcome::Done).then_some(())
        });
    }
    let (tally, histories) = (round.tally, round.into_histories());
    for history in &histories {
        checker::check(history).unwrap_or_else(|error| panic!("{error}"));
        tally.add("histories checked", 1);
        tally.add("operations checked", history.len());
        let in_doubt = history.iter().filter(|record| record.answer.is_none());
        tally.add("operations checked, of unknown fate", in_doubt.count());
    }
    tally.add("changes followed", feed.lock().audit(cluster, &histories));
    compare_digests(cluster);
    tally.add("digests compared", cluster.voters.len());
}

/// `MEMBER VERIFY` must find that all the voters agree.
fn compare_digests(cluster: &Cluster) {
    let verdict = until("the leader compares the digests", || {
        let reply = cluster.try_ask(cluster.leader(), "MEMBER VERIFY")?;
        cluster.note(format!("MEMBER VERIFY: {reply}"));
        let is_setback = has_code(&reply, &["READONLY", "CLUSTERDOWN", "UNCERTAIN", "INCOMPLETE"]);
        (!is_setback).then(|| reply.to_string())
    });
    let voters = BTreeSet::from_iter(&cluster.voters).into_iter().map(Id::to_string);
    let members = format!(" members={}", Vec::from_iter(voters).join(","));
    assert!(verdict.starts_with("OK ") && verdict.ends_with(&members), "{verdict}");
}

/// Prints itself when the test ends, either way.
struct Summary {
    size: Id,
    seed: u64,
    began: Instant,
    tally: Tally,
}

impl Drop for Summary {
    fn drop(&mut self) {
        let Summary { size, seed, began, tally } = self;
        println!("\n{size} members, CLUSTER_SEED={seed}, {} s\n{tally}", began.elapsed().as_secs());
    }
}
