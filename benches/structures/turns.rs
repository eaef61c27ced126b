//! Compares maps by having them take many short turns.
//!
//! Criterion finishes one benchmark before it starts the next, and a shared machine can change
//! speed twofold in between. Turns of one round are close in time, so their ratio holds still.

use std::time::Duration;

use crate::maps::{self, Workload};
use crate::timing::{BATCH, fresh_rng, time_together};

const ROUNDS: usize = 41;
const TURN: Duration = Duration::from_millis(50);

const UNROLLED: &str = "unrolled-skiplist";
const LOCK_FREE: &str = "lockfree-skiplist";
const MAPS: [&str; 6] = ["masstree", UNROLLED, "rwlock-btreemap", "scc", "crossbeam", LOCK_FREE];

/// Reads come first, so that they see the maps as they were built.
const COLUMNS: [(&str, &str); 5] = [
    ("int-1k", "mix"),
    ("int-1m", "lookup"),
    ("int-1m", "batch"),
    ("int-1m", "range"),
    ("int-1m", "mix"),
];

/// One workload's million operations a second, in each round.
struct Rates(Vec<f64>);

impl Rates {
    fn median(&self) -> f64 {
        let mut sorted = self.0.clone();
        sorted.sort_by(f64::total_cmp);
        sorted[sorted.len() / 2]
    }

    /// The median of the rounds' ratios.
    fn over(&self, other: &Rates) -> f64 {
        Rates(self.0.iter().zip(&other.0).map(|(ours, theirs)| ours / theirs).collect()).median()
    }
}

pub fn compare() {
    let all = maps::workloads();
    let find = |data, map, name| {
        let named = |it: &&Workload| (it.data, it.map, it.name) == (data, map, name);
        all.iter().find(named).expect("the workload exists")
    };
    let columns = COLUMNS.map(|(data, name)| take_turns(MAPS.map(|map| find(data, map, name))));
    let place = |map| MAPS.iter().position(|&other| other == map).expect("the map is compared");
    let row = |label: &str, cell: &dyn Fn(&[Rates; MAPS.len()]) -> f64| {
        let cells = columns.each_ref().map(|column| format!("{:.2}", cell(column)));
        println!("| {label} | {} |", cells.join(" | "));
    };

    println!("Million operations a second on two threads; medians of {ROUNDS} turns.\n");
    println!("| Map | {} |", COLUMNS.map(|(data, name)| format!("{data} {name}")).join(" | "));
    println!("| --- |{}", " ---: |".repeat(COLUMNS.len()));
    for map in MAPS {
        row(map, &|column| column[place(map)].median());
    }
    row("unrolled-skiplist over the best peer", &|column| {
        let peers = MAPS.into_iter().filter(|map| ![UNROLLED, LOCK_FREE].contains(map));
        let ratios = peers.map(|peer| column[place(UNROLLED)].over(&column[place(peer)]));
        ratios.fold(f64::INFINITY, f64::min)
    });
    row("lockfree-skiplist over crossbeam", &|column| {
        column[place(LOCK_FREE)].over(&column[place("crossbeam")])
    });

    println!("\n| unrolled-skiplist | Against | Ratio |\n| --- | --- | ---: |");
    for pair in [
        [("int-1m", "mix"), ("int-1m", "mix-1-thread")],
        [("int-1m", "reverse"), ("int-1m", "range")],
        [("int-1m", "batch"), ("int-10m", "batch")],
        [("int-1m", "mix"), ("int-10m", "mix")],
    ] {
        let rates = take_turns(pair.map(|(data, name)| find(data, UNROLLED, name)));
        let side = |at: usize| format!("{} {}: {:.2}", pair[at].0, pair[at].1, rates[at].median());
        println!("| {} | {} | {:.2} |", side(0), side(1), rates[0].over(&rates[1]));
    }
}

fn take_turns<const RIVALS: usize>(rivals: [&Workload; RIVALS]) -> [Rates; RIVALS] {
    let batches = rivals.map(batches_in_a_turn);
    let mut rates = rivals.map(|_| Rates(Vec::new()));
    for _ in 0..ROUNDS {
        for ((rival, batches), rates) in rivals.iter().zip(batches).zip(&mut rates) {
            // Untimed, to take the caches back from the last rival.
            run(rival, batches / 2);
            let operations = rival.threads * batches * BATCH;
            rates.0.push(operations as f64 / run(rival, batches).as_secs_f64() / 1e6);
        }
    }
    rates
}

fn batches_in_a_turn(workload: &Workload) -> usize {
    (workload.batch)(&mut fresh_rng());
    let mut batches = 2;
    while run(workload, batches) < TURN {
        batches += batches / 2;
    }
    batches
}

fn run(workload: &Workload, batches: usize) -> Duration {
    time_together(workload.threads, &|rng| (0..batches).for_each(|_| (workload.batch)(rng)))
}
