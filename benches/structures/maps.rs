//! The workloads for ordered maps. They run on two threads unless their name says otherwise.
//!
//! A map starts with a random half of its key space, added in scattered order, so half of all
//! lookups hit and a mix keeps its size. It is built when the first selected workload needs it.

use std::collections::BTreeMap;
use std::hint::black_box;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, LazyLock, OnceLock};

use criterion::{BatchSize, BenchmarkId, Criterion, SamplingMode, Throughput};
use crossbeam_skiplist::SkipList;
use masstree::MassTree;
use parking_lot::RwLock;
use rand::RngExt;
use rand::rngs::SmallRng;
use scc::TreeIndex;
use skipkv_collections::{BACKENDS, Direction, full_descent_skiplist};

use crate::keys::{self, Key, Shape, ZipfDraws};
use crate::subject::Subject;
use crate::timing::{BATCH, Group, bench_batches, fresh_rng};

const THREADS: usize = 2;
const SCAN_LENGTH: usize = 100;
/// Lists, at O(n) an operation, sit out anything larger.
const MOST_KEYS_IN_A_LIST: u64 = 1_000;

/// What some threads do over and over to one map, [`BATCH`] operations at a time.
pub struct Workload {
    pub data: &'static str,
    pub map: &'static str,
    pub name: &'static str,
    pub threads: usize,
    /// The first call builds the map.
    pub batch: Box<Batch>,
}

pub type Batch = dyn Fn(&mut SmallRng) + Sync;

/// The lookups, scans and mixes. A map is dropped with the last of its workloads.
pub fn workloads() -> Vec<Workload> {
    let sizes = [("int-1k", 500), ("int-1m", 1_000_000), ("int-10m", 10_000_000)];
    let integers = sizes.into_iter().flat_map(|(data, size)| scattered(data, keys::integer, size));
    let users = scattered("user-1m", keys::user, 1_000_000);
    integers.chain(users).chain(scattered("url-1m", keys::url, 1_000_000)).collect()
}

pub fn bench(criterion: &mut Criterion) {
    let mut workloads = workloads().into_iter().peekable();
    while let Some(data) = workloads.peek().map(|workload| workload.data) {
        let group = &mut criterion.benchmark_group(data);
        while let Some(workload) = workloads.next_if(|workload| workload.data == data) {
            let built = || {
                (workload.batch)(&mut fresh_rng());
                &*workload.batch
            };
            let id = BenchmarkId::new(workload.map, workload.name);
            bench_batches(group, id, workload.threads, built, |batch, rng| batch(rng));
        }
    }
    each_map(Sequential::SIZE, &mut Sequential(criterion.benchmark_group("sequential")));
}

/// Workloads that share their data, for each map in turn.
trait Suite<const N: usize> {
    fn add<M: Subject<N>>(&mut self, name: &'static str, create: impl Fn() -> M + Send + 'static);
}

fn each_map<const N: usize>(size: u64, suite: &mut impl Suite<N>) {
    for backend in BACKENDS.iter().filter(|backend| !backend.linear || size <= MOST_KEYS_IN_A_LIST)
    {
        suite.add(backend.name, || backend.create());
    }
    // `lockfree-skiplist`, but for lookups that go on to the bottom level after meeting their key.
    suite.add("full-descent", full_descent_skiplist);
    let collector = crossbeam_epoch::default_collector();
    suite.add("crossbeam", || SkipList::<Key<N>, u64>::new(collector.clone()));
    suite.add("scc", TreeIndex::<Key<N>, u64>::new);
    suite.add("masstree", MassTree::<u64>::new);
    suite.add("rwlock-btreemap", RwLock::<BTreeMap<Key<N>, u64>>::default);
}

/// The workloads over `size` keys out of twice as many.
fn scattered<const N: usize>(data: &'static str, shape: impl Shape<N>, size: u64) -> Vec<Workload> {
    let mut suite = Scattered { data, shape, space: 2 * size, zipf: Arc::default(), all: vec![] };
    each_map(size, &mut suite);
    suite.all
}

struct Scattered<S> {
    data: &'static str,
    shape: S,
    space: u64,
    zipf: Arc<OnceLock<ZipfDraws>>,
    all: Vec<Workload>,
}

impl<const N: usize, S: Shape<N>> Suite<N> for Scattered<S> {
    fn add<M: Subject<N>>(&mut self, map: &'static str, create: impl Fn() -> M + Send + 'static) {
        type OnMap<M> = Box<dyn Fn(&M, &mut SmallRng) + Sync>;
        let (data, shape, space, zipf) = (self.data, self.shape, self.space, self.zipf.clone());
        let shared = Arc::new(LazyLock::new(move || half_filled(create(), shape, space)));
        let uniform = move |rng: &mut SmallRng| keys::uniform(space, rng);
        let mut add = |name, threads, batch: OnMap<M>| {
            let shared = Arc::clone(&shared);
            let batch = Box::new(move |rng: &mut SmallRng| batch(&shared, rng));
            self.all.push(Workload { data, map, name, threads, batch });
        };

        // Reads come first, so that they see the same map whatever else is selected.
        add("lookup", THREADS, Box::new(move |map, rng| lookups(map, &uniform(rng).map(shape))));
        let batch =
            move |map: &M, rng: &mut _| _ = black_box(map.get_batch(&uniform(rng).map(shape)));
        add("batch", THREADS, Box::new(batch));
        let directions = [("range", Direction::Forward), ("reverse", Direction::Reverse)];
        for (name, way) in directions.into_iter().filter(|_| M::SCANS) {
            add(name, THREADS, Box::new(move |map, rng| scans(map, &uniform(rng).map(shape), way)));
        }
        for (name, threads) in [("mix", THREADS), ("mix-1-thread", 1)] {
            add(name, threads, Box::new(move |map, rng| mix(map, shape, uniform(rng), rng)));
        }
        let skewed = move |rng: &mut _| zipf.get_or_init(|| ZipfDraws::new(space)).batch(rng);
        add("mix-zipf", THREADS, Box::new(move |map, rng| mix(map, shape, skewed(rng), rng)));
    }
}

fn lookups<const N: usize>(map: &impl Subject<N>, keys: &[Key<N>]) {
    let guard = map.pin();
    for key in keys {
        black_box(map.get(key, &guard));
    }
}

/// Adds, removes and looks up, a third each.
fn mix<const N: usize>(
    map: &impl Subject<N>,
    shape: impl Shape<N>,
    numbers: [u64; BATCH],
    rng: &mut SmallRng,
) {
    let guard = map.pin();
    for (key, number) in numbers.map(shape).iter().zip(numbers) {
        match rng.random_range(0..3) {
            0 => map.add(key, number, &guard),
            1 => _ = black_box(map.remove(key, &guard)),
            _ => _ = black_box(map.get(key, &guard)),
        }
    }
}

/// Reads the last byte of each key, and its value, for [`SCAN_LENGTH`] keys from each start.
fn scans<const N: usize>(map: &impl Subject<N>, starts: &[Key<N>], direction: Direction) {
    let guard = map.pin();
    for start in starts {
        let (mut left, mut sum) = (SCAN_LENGTH, 0);
        map.scan(start, direction, &guard, |key, value| {
            sum += u64::from(key[N - 1]) + value;
            left -= 1;
            left > 0
        });
        black_box(sum);
    }
}

fn fill<const N: usize>(map: &impl Subject<N>, shape: impl Shape<N>, numbers: &[u64]) {
    for batch in numbers.chunks(BATCH) {
        let guard = map.pin();
        batch.iter().for_each(|&number| map.add(&shape(number), number, &guard));
    }
}

fn half_filled<const N: usize, M: Subject<N>>(map: M, shape: impl Shape<N>, space: u64) -> M {
    let numbers = keys::scattered(space);
    let present = &numbers[..numbers.len() / 2];
    fill(&map, shape, present);
    check(&map, shape, present, space / 2);
    map
}

/// Makes sure that a map gives the right answers near one key, so that all do the same work.
fn check<const N: usize, M: Subject<N>>(map: &M, shape: impl Shape<N>, present: &[u64], near: u64) {
    let mut nearby: Vec<_> = present.iter().copied().filter(|n| n.abs_diff(near) < 500).collect();
    nearby.sort_unstable();

    let numbers: [u64; BATCH] = std::array::from_fn(|offset| near + offset as u64);
    let (keys, values) = (numbers.map(shape), numbers.map(|n| nearby.contains(&n).then_some(n)));
    let guard = map.pin();
    assert_eq!(keys.map(|key| map.get(&key, &guard)), values);
    assert_eq!(map.get_batch(&keys), values);
    if !M::SCANS {
        return;
    }

    let above: Vec<_> = nearby.iter().filter(|&&n| n >= near).take(SCAN_LENGTH).collect();
    let below: Vec<_> = nearby.iter().rev().filter(|&&n| n <= near).take(SCAN_LENGTH).collect();
    for (direction, expected) in [(Direction::Forward, above), (Direction::Reverse, below)] {
        let mut visited = Vec::new();
        map.scan(&shape(near), direction, &guard, |key, value| {
            visited.push((Key::from_slice(key), value));
            visited.len() < SCAN_LENGTH
        });
        assert_eq!(visited, Vec::from_iter(expected.into_iter().map(|&n| (shape(n), n))));
    }
}

/// Integer keys that arrive in order.
struct Sequential<'c>(Group<'c>);

impl Sequential<'_> {
    const SIZE: u64 = 100_000;
}

impl Suite<8> for Sequential<'_> {
    fn add<M: Subject<8>>(&mut self, name: &'static str, create: impl Fn() -> M + Send + 'static) {
        let group = &mut self.0;
        let ascending = Vec::from_iter(0..Self::SIZE);
        let fill = |map: &mut M| fill(map, keys::integer, &ascending);
        group.sampling_mode(SamplingMode::Flat).throughput(Throughput::Elements(Self::SIZE));
        group.bench_function(BenchmarkId::new(name, "ascending-1-thread"), |bencher| {
            bencher.iter_batched_ref(&create, fill, BatchSize::PerIteration);
        });

        let queue = LazyLock::new(|| {
            let mut map = create();
            fill(&mut map);
            map
        });
        let tail = AtomicU64::new(Self::SIZE);
        let add_and_pop = |queue: &M, _: &mut SmallRng| {
            let guard = queue.pin();
            for _ in 0..BATCH / 2 {
                let number = tail.fetch_add(1, Relaxed);
                queue.add(&keys::integer(number), number, &guard);
                queue.pop_first(&guard);
            }
            queue.tidy(&guard);
        };
        bench_batches(group, BenchmarkId::new(name, "queue"), THREADS, || &*queue, add_and_pop);
    }
}
