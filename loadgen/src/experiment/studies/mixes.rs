//! The studies that run a mix of adds, removes and searches on a set.

use std::time::Duration;

use anyhow::Result;
use skipkv_collections::{BACKENDS, Backend};

use super::common::{
    EVEN_THREADS, ONE_TO_SIXTEEN, REQUEST_COST, SERVER_COST, THREADS, TIME, milliseconds,
};
use super::earlier;
use crate::experiment::study::{
    Design, Measure, MeasureKind, Measures, Mode, Parameter, Plot, Size, Spacing, Study, Trial,
    Varies,
};
use crate::experiment::venue::{Venue, plan};
use crate::output::grouped;
use crate::race::Watch;
use crate::workload::{Distribution, Mix, Op, Plan, Workload};

const FEW_KEYS: u64 = 1000;
const HAND_OVER_HAND: &str = "finegrained-list";
const THREE_LISTS: [&str; 3] = [HAND_OVER_HAND, "optimistic-list", "lockfree-list"];
const TWO_TO_TEN: [u64; 5] = [2, 4, 6, 8, 10];

const ADDERS: Parameter = Parameter {
    name: "adders",
    label: "Adding threads, of 10",
    spacing: Spacing::Even,
    varies: Varies::Adders,
};
const BUSY_THREADS: Parameter = Parameter { varies: Varies::ThreadsAndWork, ..EVEN_THREADS };
const WRITES: Parameter = Parameter {
    name: "write_percent",
    label: "Writes (% of operations)",
    spacing: Spacing::Even,
    varies: Varies::WritePercent,
};
const THROUGHPUT: Measure = Measure {
    name: "thousand_operations_per_second",
    label: "Thousand operations/s",
    unit: "thousand operations/s",
    kind: MeasureKind::Rate,
};

const fn plot(title: &'static str, parameter: Parameter, measure: Measure) -> Plot {
    Plot { suffix: "", title, parameter, measure }
}

pub const MIXED: Study = Study {
    name: "mixed",
    title: "Every backend on equal shares of add, remove and contains",
    earlier: earlier::MIXED,
    design: mixed,
    plots: &[plot("Time for all operations (lower is better)", THREADS, TIME)],
};

fn mixed(size: Size) -> Design {
    let total = size.pick(4_000_000, 50_000);
    let load = |threads| Load {
        threads,
        mixes: vec![Mix::thirds()],
        keys: FEW_KEYS,
        keys_at_start: 0,
        length: Length::Operations(total),
    };
    Design {
        setup: format!(
            "The threads share {} operations, a third each add, remove and contains, on keys from \
             0 to 999. The set starts empty.",
            grouped(total)
        ),
        trials: trials(|_| true, THREADS, &ONE_TO_SIXTEEN, load),
    }
}

pub const DENSITY: Study = Study {
    name: "list-density",
    title: "Three lists as more of the threads add",
    earlier: earlier::LIST_DENSITY,
    design: density,
    plots: &[plot("Time for all operations (lower is better)", ADDERS, TIME)],
};

fn density(size: Size) -> Design {
    let each = operations_each(size);
    let load = |adders| Load::adding_or_removing(10, adders, 10 * each, each);
    Design {
        setup: format!(
            "10 threads run {0} operations each on keys below {0}. Some only add, and the rest \
             only remove. The list starts empty.",
            grouped(each)
        ),
        trials: trials(is_one_of_three, ADDERS, &[1, 2, 3, 4, 5, 6, 7, 8, 9], load),
    }
}

pub const FIXED_TOTAL: Study = Study {
    name: "list-fixed-total",
    title: "Three lists as more threads share the same work",
    earlier: earlier::LIST_FIXED_TOTAL,
    design: fixed_total,
    plots: &[plot("Time for all operations (lower is better)", EVEN_THREADS, TIME)],
};

fn fixed_total(size: Size) -> Design {
    // The keys are those of the two related studies, so that the list has the same length at any
    // number of threads.
    let (total, keys) = (size.pick(96_000, 9_600), operations_each(size));
    let load = |threads| Load::adding_or_removing(threads, threads / 2, total, keys);
    Design {
        setup: format!(
            "The threads share {} operations on keys below {}. Half of them only add, and half \
             only remove. The list starts empty.",
            grouped(total),
            grouped(keys)
        ),
        trials: trials(is_one_of_three, EVEN_THREADS, &TWO_TO_TEN, load),
    }
}

pub const FIXED_EACH: Study = Study {
    name: "list-fixed-each",
    title: "Three lists as each thread brings its own work",
    earlier: earlier::LIST_FIXED_EACH,
    design: fixed_each,
    plots: &[plot("Time for all operations (lower is better)", BUSY_THREADS, TIME)],
};

fn fixed_each(size: Size) -> Design {
    let each = operations_each(size);
    let load = |threads| Load::adding_or_removing(threads, threads / 2, threads * each, each);
    Design {
        setup: format!(
            "Each thread runs {0} operations on keys below {0}. Half of them only add, and half \
             only remove. The list starts empty.",
            grouped(each)
        ),
        trials: trials(is_one_of_three, BUSY_THREADS, &TWO_TO_TEN, load),
    }
}

pub const BY_WRITES: Study = Study {
    name: "list-writes",
    title: "Every list as the share of writes grows",
    earlier: earlier::LIST_WRITES,
    design: by_writes,
    plots: &[plot("Throughput at 16 threads (higher is better)", WRITES, THROUGHPUT)],
};

fn by_writes(size: Size) -> Design {
    let load = |writes| Load::timed(16, writes, size);
    Design {
        setup: format!("16 threads {}", timed_setup(size)),
        trials: trials(|backend| backend.linear, WRITES, &[0, 25, 50, 75, 100], load),
    }
}

pub const BY_THREADS: Study = Study {
    name: "list-threads",
    title: "Every list as threads are added",
    earlier: earlier::LIST_THREADS,
    design: by_threads,
    plots: &[plot("Throughput at 50 % writes (higher is better)", THREADS, THROUGHPUT)],
};

fn by_threads(size: Size) -> Design {
    let load = |threads| Load::timed(threads, 50, size);
    Design {
        setup: format!("With 50 % writes, the threads {}", timed_setup(size)),
        trials: trials(|backend| backend.linear, THREADS, &ONE_TO_SIXTEEN, load),
    }
}

fn operations_each(size: Size) -> u64 {
    size.pick(10_000, 1_000)
}

fn fixed_time(size: Size) -> Duration {
    Duration::from_millis(size.pick(500, 50))
}

fn timed_setup(size: Size) -> String {
    format!(
        "run for {} ms on keys from 0 to 999, half of which are there at the start. A write is an \
         add or a remove, equally often, and a read is a contains.",
        fixed_time(size).as_millis()
    )
}

fn is_one_of_three(backend: &Backend) -> bool {
    THREE_LISTS.contains(&backend.name)
}

fn trials(
    wanted: fn(&Backend) -> bool,
    parameter: Parameter,
    settings: &[u64],
    load: impl Fn(u64) -> Load,
) -> Vec<Trial> {
    let mut trials = Vec::new();
    for &setting in settings {
        for mode in Mode::ALL {
            for backend in BACKENDS.iter().filter(|backend| wanted(backend)) {
                let load = load(setting);
                trials.push(Trial {
                    mode,
                    structure: backend.name,
                    parameter: parameter.name,
                    setting,
                    cost: load.cost(mode, backend),
                    run: Box::new(move |seed, watch| load.run(mode, backend, seed, watch)),
                });
            }
        }
    }
    trials
}

#[derive(Clone, Copy)]
enum Length {
    Operations(u64),
    Time(Duration),
}

struct Load {
    threads: u64,
    /// One for each thread, or one for all.
    mixes: Vec<Mix>,
    keys: u64,
    keys_at_start: u64,
    length: Length,
}

impl Load {
    fn adding_or_removing(threads: u64, adders: u64, total: u64, keys: u64) -> Load {
        // The adders are spread among the removers, so that neither kind starts and finishes first.
        let adds = |thread| (thread * adders) % threads < adders;
        let mix = |thread| Mix::only(if adds(thread) { Op::Add } else { Op::Remove });
        let mixes = (0..threads).map(mix).collect();
        Load { threads, mixes, keys, keys_at_start: 0, length: Length::Operations(total) }
    }

    fn timed(threads: u64, write_percent: u64, size: Size) -> Load {
        let writes = write_percent as u32;
        let shares = [(Op::Add, writes), (Op::Remove, writes), (Op::Contains, 2 * (100 - writes))];
        Load {
            threads,
            mixes: vec![Mix(shares.into())],
            keys: FEW_KEYS,
            keys_at_start: FEW_KEYS / 2,
            length: Length::Time(fixed_time(size)),
        }
    }

    fn run(&self, mode: Mode, backend: &Backend, seed: u64, watch: Watch<'_>) -> Result<Measures> {
        let venue = Venue::open(mode, backend)?;
        if self.keys_at_start > 0 {
            venue.store.sweep(Op::Add, self.keys, 0..self.keys_at_start, &plan(1, seed), watch)?;
        }
        let mut workload = Workload::new(Mix::thirds(), self.keys, Distribution::Uniform);
        workload.mixes.clone_from(&self.mixes);
        let plan = match self.length {
            Length::Operations(total) => Plan { ops: Some(total), ..plan(self.threads, seed) },
            Length::Time(time) => Plan { duration: Some(time), ..plan(self.threads, seed) },
        };
        let outcome = venue.store.drive(&workload, &plan, watch)?;
        let keys_at_end = venue.store.check(self.keys_at_start, &outcome)?;
        Ok(vec![
            (TIME.name, milliseconds(outcome.elapsed)),
            (THROUGHPUT.name, outcome.per_second() / 1e3),
            ("operations", outcome.operations() as f64),
            ("keys_at_end", keys_at_end as f64),
        ])
    }

    fn cost(&self, mode: Mode, backend: &Backend) -> f64 {
        let sockets = f64::from(mode == Mode::Sockets);
        let total = match self.length {
            Length::Time(time) => return time.as_secs_f64() + sockets * SERVER_COST,
            Length::Operations(total) => total as f64,
        };
        let nodes_passed = (self.keys as f64 / 4.0).min(total / 12.0);
        let each = match backend.name {
            HAND_OVER_HAND => nodes_passed * 28e-9,
            _ if backend.linear => nodes_passed * 5e-9,
            _ => 250e-9,
        };
        total * each + sockets * (SERVER_COST + total * REQUEST_COST)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn as_many_threads_add_as_were_asked_for() {
        for (threads, adders) in (1..10).map(|n| (10, n)).chain(TWO_TO_TEN.map(|n| (n, n / 2))) {
            let mixes = Load::adding_or_removing(threads, adders, 1, 1).mixes;
            let count = |op| mixes.iter().filter(|&mix| *mix == Mix::only(op)).count() as u64;
            assert_eq!((count(Op::Add), count(Op::Remove)), (adders, threads - adders));
        }
    }
}
