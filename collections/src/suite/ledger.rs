//! The tests' allocator. It counts each test's blocks, whichever thread frees them, aborts on a
//! double free, and overwrites freed memory so that a late reader fails even without a sanitizer.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::hint::black_box;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};
use std::{process, thread};

use parking_lot::{Condvar, Mutex};

use crate::pin;

/// What was allocated under [`Ledger::track`] and is not yet freed.
#[derive(Default)]
pub(super) struct Ledger {
    blocks: AtomicUsize,
    bytes: AtomicUsize,
}

thread_local! {
    static CURRENT: Cell<Option<&'static Ledger>> = const { Cell::new(None) };
}

impl Ledger {
    /// A ledger lives for ever, since a block may outlive its test.
    pub fn new() -> &'static Ledger {
        static ALL: Mutex<Vec<&Ledger>> = Mutex::new(Vec::new());
        let ledger = Box::leak(Box::default());
        ALL.lock().push(ledger);
        ledger
    }

    /// Charges what this thread allocates during `work` to this ledger.
    pub fn track<R>(&'static self, work: impl FnOnce() -> R) -> R {
        // A thread's first use of each of these allocates something that it keeps.
        Condvar::new().wait_for(&mut Mutex::new(()).lock(), Duration::ZERO);
        drop((pin(), rand::rng()));

        let outer = CURRENT.replace(Some(self));
        let result = work();
        CURRENT.set(outer);
        result
    }

    pub fn bytes(&self) -> usize {
        self.bytes.load(SeqCst)
    }

    /// Collects garbage until exactly that many blocks are left.
    #[track_caller]
    pub fn settles_at(&self, blocks: usize) {
        collect_until(|| {
            // The collector's queue keeps its last node, so give it one that is not ours.
            let guard = pin();
            guard.epoch().defer(|| ());
            guard.epoch().flush();
            self.blocks.load(SeqCst) <= blocks
        });
        assert_eq!(self.blocks.load(SeqCst), blocks, "blocks still allocated");
    }
}

/// Repeats `done`, which collects garbage, until it holds or a minute is over. Other tests'
/// guards hold garbage back, so it may take a while.
pub(crate) fn collect_until(mut done: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !(0..32).any(|_| done()) && Instant::now() < deadline {
        thread::sleep(Duration::from_millis(1));
    }
}

/// Sits just before each block.
struct Label {
    ledger: Option<&'static Ledger>,
    /// The block's size, inverted, for as long as it is allocated.
    seal: usize,
}

/// The layout of a block with its label, and where in that the block starts.
fn labelled(layout: Layout) -> (Layout, usize) {
    let offset = layout.align().max(size_of::<Label>());
    let whole = Layout::from_size_align(offset + layout.size(), offset);
    (whole.unwrap_or_else(|_| process::abort()), offset)
}

struct Accountant;

#[global_allocator]
static ALLOCATOR: Accountant = Accountant;

// SAFETY: each block is the end of one from `System`, at an offset that keeps its alignment.
unsafe impl GlobalAlloc for Accountant {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let (whole, offset) = labelled(layout);
        // SAFETY: the layout holds a label, so its size is not zero.
        let start = unsafe { System.alloc(whole) };
        if start.is_null() {
            return start;
        }
        let ledger = CURRENT.get();
        if let Some(ledger) = ledger {
            ledger.blocks.fetch_add(1, SeqCst);
            ledger.bytes.fetch_add(layout.size(), SeqCst);
        }
        // SAFETY: the first `offset` bytes have room for an aligned label at their end.
        unsafe {
            let block = start.add(offset);
            block.cast::<Label>().sub(1).write(Label { ledger, seal: !layout.size() });
            block
        }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        let (whole, offset) = labelled(layout);
        // SAFETY: `alloc` made this block with this layout, and wrote a label before it.
        unsafe {
            let label = block.cast::<Label>().sub(1);
            if (*label).seal != !layout.size() {
                eprintln!("a block was freed twice, or with the wrong size");
                process::abort();
            }
            if let Some(ledger) = (*label).ledger {
                ledger.bytes.fetch_sub(layout.size(), SeqCst);
                ledger.blocks.fetch_sub(1, SeqCst);
            }
            let start = block.sub(offset);
            start.write_bytes(0xde, whole.size());
            System.dealloc(black_box(start), whole);
        }
    }
}
