//! Times a workload on several threads at once.

use std::sync::Barrier;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use criterion::measurement::WallTime;
use criterion::{BenchmarkGroup, BenchmarkId, SamplingMode, Throughput};
use rand::SeedableRng;
use rand::rngs::SmallRng;

/// Operations in one round of a workload, as in one pipeline of requests.
pub const BATCH: usize = 64;

pub type Group<'c> = BenchmarkGroup<'c, WallTime>;

/// Measures `threads` threads that each call `batch` over and over, to do [`BATCH`] operations.
///
/// `subject` is called outside the timing, and only if the filter selects this benchmark.
pub fn bench_batches<'s, S: Sync + ?Sized + 's>(
    group: &mut Group,
    id: BenchmarkId,
    threads: usize,
    subject: impl Fn() -> &'s S,
    batch: impl Fn(&S, &mut SmallRng) + Sync,
) {
    group.sampling_mode(SamplingMode::Flat);
    group.throughput(Throughput::Elements((threads * BATCH) as u64));
    group.bench_function(id, |bencher| {
        let subject = subject();
        bencher.iter_custom(|rounds| {
            time_together(threads, &|rng| (0..rounds).for_each(|_| batch(subject, rng)))
        });
    });
}

/// A sample that repeated the last one's keys would find them cached, or already added.
pub fn fresh_rng() -> SmallRng {
    static NEXT_SEED: AtomicU64 = AtomicU64::new(1);
    SmallRng::seed_from_u64(NEXT_SEED.fetch_add(1, Relaxed))
}

/// The time from the first thread's start to the last one's end.
pub fn time_together(threads: usize, work: &(dyn Fn(&mut SmallRng) + Sync)) -> Duration {
    let barrier = Barrier::new(threads);
    let run = || {
        let mut rng = fresh_rng();
        barrier.wait();
        let start = Instant::now();
        work(&mut rng);
        (start, Instant::now())
    };
    thread::scope(|scope| {
        let running: Vec<_> = (0..threads).map(|_| scope.spawn(run)).collect();
        let spans = running.into_iter().map(|thread| thread.join().expect("a workload panicked"));
        let whole = spans.reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)));
        whole.map_or(Duration::ZERO, |(start, end)| end - start)
    })
}
