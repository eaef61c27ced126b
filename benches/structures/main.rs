//! Criterion benchmarks of every structure, and of the ordered maps beside their peers.
//!
//! `cargo bench -p skipkv-benches -- REGEX` runs those whose names match, and `-- --list` lists
//! them. Throughput is in operations a second, over all threads; a scan is one operation.
//! The default backend beside its peers is this filter, on one line:
//!
//! ```text
//! ^int-1(k|m)/(unrolled-skiplist|lockfree-skiplist|crossbeam|scc|masstree|rwlock-btreemap)/
//! (mix|lookup|batch|range)$
//! ```
//!
//! - `maps` has the workloads for ordered maps, named `DATA/MAP/WORKLOAD`.
//! - `subject` is what those ask of a map, and `peers` answers it for other crates' maps.
//! - `keys` has the key shapes and distributions.
//! - `stacks` and `counters` measure those, named `WORKLOAD/KIND/THREADS`.
//! - `timing` runs a workload on several threads.

mod counters;
mod keys;
mod maps;
mod peers;
mod stacks;
mod subject;
mod timing;

use std::time::Duration;

use criterion::Criterion;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() {
    // Short, since there are many. `--measurement-time` and `--sample-size` buy more precision.
    let mut criterion = Criterion::default()
        .warm_up_time(Duration::from_millis(200))
        .measurement_time(Duration::from_millis(800))
        .sample_size(10)
        .nresamples(2_000)
        .configure_from_args();
    maps::bench(&mut criterion);
    stacks::bench(&mut criterion);
    counters::bench(&mut criterion);
    criterion.final_summary();
}
