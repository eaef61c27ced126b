//! The studies that fill a skip list with random keys.

use anyhow::Result;
use skipkv_collections::{BACKENDS, Backend};

use super::common::{EVEN_THREADS, REQUEST_COST, SERVER_COST, milliseconds};
use super::earlier;
use crate::experiment::study::{
    Design, Measure, MeasureKind, Measures, Mode, Parameter, Plot, Size, Spacing, Study, Trial,
    Varies,
};
use crate::experiment::venue::{Venue, plan};
use crate::experiment::weigh::{self, weigh};
use crate::output::grouped;
use crate::race::Watch;
use crate::workload::Op;

/// With one thread its mutex is never contended, which leaves the sequential skip list inside.
const SEQUENTIAL: &str = "coarse-skiplist";
const MANY_THREADS: u64 = 12;
/// Each thread has a heap of its own, and a dozen of those would outweigh a small set.
const WEIGHING_THREADS: u64 = 2;

const KEYS: Parameter =
    Parameter { name: "keys", label: "Keys", spacing: Spacing::Multiplying, varies: Varies::Keys };
const FIXED_KEYS: Parameter = Parameter { spacing: Spacing::Single, ..KEYS };

/// Inserting, searching and removing.
const PHASE_TIMES: [Measure; 3] = [
    Measure::milliseconds("insert_milliseconds"),
    Measure::milliseconds("search_milliseconds"),
    Measure::milliseconds("remove_milliseconds"),
];
/// Over a thousandfold range of sizes, whole times would leave the curves lying on each other.
const PHASE_TIMES_PER_KEY: [Measure; 3] = [
    time_per_key("insert_nanoseconds_per_key"),
    time_per_key("search_nanoseconds_per_key"),
    time_per_key("remove_nanoseconds_per_key"),
];
const RESIDENT: Measure = Measure {
    name: "resident_megabytes",
    label: "Resident memory (MB)",
    unit: "MB",
    kind: MeasureKind::Memory,
};
const PER_KEY: Measure = Measure {
    name: "bytes_per_key",
    label: "Growth (bytes per key)",
    unit: "bytes per key",
    kind: MeasureKind::Memory,
};

const fn time_per_key(name: &'static str) -> Measure {
    Measure { name, label: "Time per key (ns)", unit: "ns per key", kind: MeasureKind::Time }
}

const fn phase_plots(parameter: Parameter, [insert, search, remove]: [Measure; 3]) -> [Plot; 3] {
    [
        Plot {
            suffix: "-insert",
            title: "Inserting (lower is better)",
            parameter,
            measure: insert,
        },
        Plot {
            suffix: "-search",
            title: "Searching (lower is better)",
            parameter,
            measure: search,
        },
        Plot { suffix: "-remove", title: "Removing (lower is better)", parameter, measure: remove },
    ]
}

pub const BY_THREADS: Study = Study {
    name: "skiplist-threads",
    title: "Skip lists inserting, searching and removing as threads are added",
    earlier: earlier::SKIPLIST_THREADS,
    design: by_threads,
    plots: &phase_plots(EVEN_THREADS, PHASE_TIMES),
};

fn by_threads(size: Size) -> Design {
    let keys = size.pick(1_000_000, 20_000);
    let trial = |threads, (mode, backend): (Mode, &'static Backend)| Trial {
        mode,
        structure: backend.name,
        parameter: EVEN_THREADS.name,
        setting: threads,
        cost: cost(mode, keys, 3.0),
        run: Box::new(move |seed, watch| phases(mode, backend, keys, threads, seed, watch)),
    };
    let at = |threads| entrants().map(move |entrant| trial(threads, entrant));
    Design {
        setup: format!(
            "The threads insert {} random keys, then search for them, then remove them, in a new \
             order each time.",
            grouped(keys)
        ),
        trials: [4, 8, 12].into_iter().flat_map(at).collect(),
    }
}

pub const BY_SIZE: Study = Study {
    name: "skiplist-sizes",
    title: "The sequential skip list against the concurrent ones as they grow",
    earlier: earlier::SKIPLIST_SIZES,
    design: by_size,
    plots: &phase_plots(KEYS, PHASE_TIMES_PER_KEY),
};

fn by_size(size: Size) -> Design {
    let trial = |keys, (mode, backend): (Mode, &'static Backend)| Trial {
        mode,
        structure: backend.name,
        parameter: KEYS.name,
        setting: keys,
        cost: cost(mode, keys, 3.0),
        run: Box::new(move |seed, watch| {
            phases(mode, backend, keys, threads_for(backend, MANY_THREADS), seed, watch)
        }),
    };
    let at = |keys| entrants().map(move |entrant| trial(keys, entrant));
    let sizes = [1, 10, 100, 1000].map(|times| times * size.pick(10_000, 100));
    Design {
        setup: format!(
            "Random keys are inserted, then searched for, then removed, in a new order each time. {}",
            threads_setup(MANY_THREADS)
        ),
        trials: sizes.into_iter().flat_map(at).collect(),
    }
}

pub const MEMORY: Study = Study {
    name: "skiplist-memory",
    title: "The memory that each skip list takes",
    earlier: earlier::SKIPLIST_MEMORY,
    design: memory,
    plots: &[
        Plot {
            suffix: "",
            title: "The whole process (lower is better)",
            parameter: FIXED_KEYS,
            measure: RESIDENT,
        },
        Plot {
            suffix: "-per-key",
            title: "What each key added (lower is better)",
            parameter: FIXED_KEYS,
            measure: PER_KEY,
        },
    ],
};

fn memory(size: Size) -> Design {
    let keys = size.pick(10_000_000, 200_000);
    let trial = |(mode, backend): (Mode, &'static Backend)| Trial {
        mode,
        structure: backend.name,
        parameter: FIXED_KEYS.name,
        setting: keys,
        cost: cost(mode, keys, 1.2),
        run: Box::new(move |seed, watch| {
            let threads = threads_for(backend, WEIGHING_THREADS);
            let args = weigh::WeighArgs { backend, keys, threads, seed };
            let weight = weigh(mode, args, watch)?;
            let growth = weight.full.saturating_sub(weight.empty);
            Ok(vec![
                (RESIDENT.name, weight.full as f64 / 1e6),
                (PER_KEY.name, growth as f64 / keys as f64),
            ])
        }),
    };
    Design {
        setup: format!(
            "A fresh process inserts {} random keys with empty values. {}",
            grouped(keys),
            threads_setup(WEIGHING_THREADS)
        ),
        trials: entrants().map(trial).collect(),
    }
}

fn entrants() -> impl Iterator<Item = (Mode, &'static Backend)> {
    let skiplists = || BACKENDS.iter().filter(|backend| !backend.linear);
    Mode::ALL.into_iter().flat_map(move |mode| skiplists().map(move |backend| (mode, backend)))
}

fn threads_for(backend: &Backend, concurrent: u64) -> u64 {
    if backend.name == SEQUENTIAL { 1 } else { concurrent }
}

fn threads_setup(concurrent: u64) -> String {
    format!(
        "The sequential skip list is {SEQUENTIAL} with one thread. The others have {concurrent}."
    )
}

fn phases(
    mode: Mode,
    backend: &Backend,
    keys: u64,
    threads: u64,
    seed: u64,
    watch: Watch<'_>,
) -> Result<Measures> {
    let venue = Venue::open(mode, backend)?;
    // In the order of insertion, a later phase would walk through memory in a straight line.
    let mut phase = |op, order| venue.sweep(op, keys, &plan(threads, 3 * seed + order), watch);
    let inserted = phase(Op::Add, 0)?;
    let searched = phase(Op::Contains, 1)?;
    venue.store.check(0, &inserted)?;
    let removed = phase(Op::Remove, 2)?;
    venue.store.check(keys, &removed)?;
    let mut measures = Vec::new();
    for (index, outcome) in [inserted, searched, removed].iter().enumerate() {
        let time = milliseconds(outcome.elapsed);
        measures.push((PHASE_TIMES[index].name, time));
        measures.push((PHASE_TIMES_PER_KEY[index].name, time * 1e6 / keys as f64));
    }
    Ok(measures)
}

fn cost(mode: Mode, keys: u64, passes: f64) -> f64 {
    let (sockets, keys) = (f64::from(mode == Mode::Sockets), keys as f64);
    // A search slows down as the list outgrows each cache.
    let each = 45e-9 * keys.powf(0.22);
    passes * keys * (each + sockets * REQUEST_COST) + sockets * SERVER_COST
}
