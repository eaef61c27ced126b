//! Criterion benchmarks of every structure, and of the ordered maps beside their peers.
//!
//! `cargo bench -p skipkv-benches -- REGEX` runs those whose names match, and `-- --list` lists
//! them. Throughput is in operations a second, over all threads; a scan is one operation.
//! `cargo bench -p skipkv-benches -- --turns` prints the table of the skip lists beside their peers.
//!
//! - `maps` has the workloads for ordered maps, named `DATA/MAP/WORKLOAD`.
//! - `subject` is what those ask of a map, and `peers` answers it for other crates' maps.
//! - `keys` has the key shapes and distributions.
//! - `stacks` and `counters` measure those, named `WORKLOAD/KIND/THREADS`.
//! - `timing` runs a workload on several threads, and `turns` has maps alternate.

mod counters;
mod keys;
mod maps;
mod peers;
mod stacks;
mod subject;
mod timing;
mod turns;

use std::time::Duration;

use criterion::Criterion;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() {
    if std::env::args().any(|arg| arg == "--turns") {
        return turns::compare();
    }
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
