//! The unit tests run with no spare blocks kept, so reuse is tested here, in a process of its own.

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread;

use skipkv_collections::{Backend, OrderedMap, pin, reclaim};

/// Counts blocks of the sizes that are kept.
struct Counting;

static EVER: AtomicUsize = AtomicUsize::new(0);
static LIVE_BYTES: AtomicUsize = AtomicUsize::new(0);
const SMALL: usize = 128;
/// Room for what the test harness and the threads' own bookkeeping allocate meanwhile.
const SLACK: usize = 2_000;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

// SAFETY: every call goes to `System` as it came.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        if layout.size() <= SMALL {
            EVER.fetch_add(1, SeqCst);
            LIVE_BYTES.fetch_add(layout.size(), SeqCst);
        }
        // SAFETY: the caller's promise.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        if layout.size() <= SMALL {
            LIVE_BYTES.fetch_sub(layout.size(), SeqCst);
        }
        // SAFETY: the caller's promise.
        unsafe { System.dealloc(block, layout) }
    }
}

/// Replaces keys with values of every length up to and past the kept sizes, and reads each back.
fn churn(map: &dyn OrderedMap, owner: u8, rounds: usize) {
    for round in 0..rounds {
        let (key, guard) = ([owner, round as u8], pin());
        if let Some(old) = map.remove(&key, &guard) {
            assert_eq!(old.value(), &[round as u8; 150][..(round - 256) % 150]);
        }
        assert!(map.add(&key, &[round as u8; 150][..round % 150], &guard));
    }
}

fn assert_all_freed(before: usize) {
    assert!((0..10_000).any(|_| !reclaim()));
    let live = LIVE_BYTES.load(SeqCst);
    assert!(live.abs_diff(before) < SLACK, "{live} bytes, from {before}");
}

#[test]
fn small_blocks_are_reused_until_their_thread_rests_or_exits() {
    for name in ["lockfree-skiplist", "unrolled-skiplist"] {
        let create = || Backend::named(name).unwrap().create();
        let (before, allocated) = (LIVE_BYTES.load(SeqCst), EVER.load(SeqCst));
        churn(&*create(), 0, 30_000);
        let allocated = EVER.load(SeqCst) - allocated;
        assert!(allocated < 6_000, "{name} allocated {allocated} blocks");
        assert!(LIVE_BYTES.load(SeqCst) > before + SLACK);
        assert_all_freed(before);

        let map = create();
        thread::scope(|scope| {
            let map = &*map;
            let threads = [0, 1, 2].map(|owner| scope.spawn(move || churn(map, owner, 30_000)));
            threads.into_iter().for_each(|thread| thread.join().unwrap());
        });
        drop(map);
        assert_all_freed(before);
    }
}
