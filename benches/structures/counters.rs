//! Increments of every kind of counter.

use criterion::{BenchmarkId, Criterion};
use skipkv_collections::counter::COUNTERS;

use crate::timing::{BATCH, bench_batches};

pub fn bench(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("counter");
    for kind in COUNTERS {
        for threads in [1, 2, 8] {
            let counter = kind.create();
            bench_batches(
                &mut group,
                BenchmarkId::new(kind.name, threads),
                threads,
                || &*counter,
                |counter, _| (0..BATCH).for_each(|_| counter.add(1)),
            );
        }
    }
}
