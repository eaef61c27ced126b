//! Every kind of stack, under full contention and as a pool of buffers.

use std::hint::black_box;

use criterion::{BenchmarkId, Criterion};
use rand::RngExt;
use rand::rngs::SmallRng;
use skipkv_collections::stack::{STACKS, Stack};

use crate::timing::{BATCH, bench_batches};

type Buffer = Box<[u8; 4096]>;

pub fn bench(criterion: &mut Criterion) {
    each_stack(criterion, "stack", &[1, 2, 8], || 0, coin_toss);
    each_stack(criterion, "pool", &[1, 2], || Box::new([0; _]), borrow_and_return);
}

fn each_stack<T: Send + 'static>(
    criterion: &mut Criterion,
    workload: &str,
    thread_counts: &[usize],
    new_value: fn() -> T,
    batch: fn(&(dyn Stack<T> + 'static), &mut SmallRng),
) {
    let mut group = criterion.benchmark_group(workload);
    for kind in STACKS {
        for &threads in thread_counts {
            let stack = kind.create();
            (0..1_000).for_each(|_| stack.push(new_value()));
            let id = BenchmarkId::new(kind.name, threads);
            bench_batches(&mut group, id, threads, || &*stack, batch);
        }
    }
}

/// Pushes and pops at random, with nothing in between.
fn coin_toss(stack: &dyn Stack<usize>, rng: &mut SmallRng) {
    for (value, push) in rng.random::<[bool; BATCH]>().into_iter().enumerate() {
        if push {
            stack.push(value);
        } else {
            black_box(stack.pop());
        }
    }
}

/// Takes a buffer, fills it and puts it back, which counts as one operation.
fn borrow_and_return(pool: &dyn Stack<Buffer>, _: &mut SmallRng) {
    for _ in 0..BATCH {
        let mut buffer = pool.pop().expect("there are more buffers than threads");
        buffer.fill(black_box(1));
        pool.push(buffer);
    }
}
