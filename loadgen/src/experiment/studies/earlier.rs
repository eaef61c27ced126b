//! What earlier runs of each study found on other machines, with the structures named as in the
//! legends, and which of this run's figures to show beside each finding.

use crate::experiment::study::Counterpart::{At, AtLast, Change};
use crate::experiment::study::{Earlier, Finding};

const THREE_LISTS: &[&str] = &["finegrained-list", "optimistic-list", "lockfree-list"];
const ONE_AND_LAZY: &[&str] = &["coarse-skiplist", "lazy-skiplist"];
const LAZY: &[&str] = &["lazy-skiplist"];
const EVERY: &[&str] = &[];

pub const MIXED: Earlier = Earlier {
    hardware: Some("4 cores of an i7-7700, in C++"),
    findings: &[
        Finding {
            text: "One lock lost from more threads. From 1 to 16 threads, coarse-list went from \
                   1,986 to 7,297 ms, and coarse-skiplist from 960 to 1,127 ms.",
            plot: "",
            here: Change(&["coarse-list", "coarse-skiplist"]),
        },
        Finding {
            text: "The others gained. From 1 to 16 threads, lazy-list went from 2,208 to 645 ms, \
                   lockfree-list from 2,173 to 888 ms, and lockfree-skiplist from 806 to 181 ms.",
            plot: "",
            here: Change(&["lazy-list", "lockfree-list", "lockfree-skiplist"]),
        },
        Finding {
            text: "lazy-skiplist went from 1,041 ms at 1 thread to 249 ms at 8, but then took \
                   1,552 ms at 16.",
            plot: "",
            here: Change(LAZY),
        },
        Finding {
            text: "At 1 thread, finegrained-list took about 9 times as long as coarse-list. The \
                   times and the hardware for this ratio are not recorded.",
            plot: "",
            here: At(1, &["coarse-list", "finegrained-list"]),
        },
    ],
};

pub const SKIPLIST_THREADS: Earlier = Earlier {
    hardware: Some("6 cores"),
    findings: &[
        Finding {
            text: "From 4 to 12 threads, inserting into lazy-skiplist slowed from 2,570 to \
                   6,580 ms.",
            plot: "-insert",
            here: Change(LAZY),
        },
        Finding {
            text: "Searching it was the only phase that gained, from 520 to 280 ms.",
            plot: "-search",
            here: Change(LAZY),
        },
        Finding {
            text: "Removing slowed from 2,100 to 5,720 ms.",
            plot: "-remove",
            here: Change(LAZY),
        },
    ],
};

pub const SKIPLIST_SIZES: Earlier = Earlier {
    hardware: None,
    findings: &[
        Finding {
            text: "With 10,000,000 keys, inserting took 6,120 ns per key on lazy-skiplist, and \
                   16,840 ns on a sequential skip list, for which coarse-skiplist stands here.",
            plot: "-insert",
            here: AtLast(ONE_AND_LAZY),
        },
        Finding {
            text: "Searching took 460 ns per key on lazy-skiplist, against 5,250 ns.",
            plot: "-search",
            here: AtLast(ONE_AND_LAZY),
        },
        Finding {
            text: "Removing took 5,570 ns per key on lazy-skiplist, against 12,510 ns.",
            plot: "-remove",
            here: AtLast(ONE_AND_LAZY),
        },
    ],
};

pub const SKIPLIST_MEMORY: Earlier = Earlier {
    hardware: None,
    findings: &[Finding {
        text: "10,000,000 keys took 2,523 MB in a sequential skip list, for which coarse-skiplist \
               stands here. They took 3,224 MB in lazy-skiplist, which is 27.8 % more.",
        plot: "",
        here: AtLast(ONE_AND_LAZY),
    }],
};

pub const LIST_DENSITY: Earlier = Earlier {
    hardware: Some("6 cores"),
    findings: &[
        Finding {
            text: "Time grew linearly with the adders, as the list got longer. This was the mean \
                   of 50 runs, whose times are not recorded.",
            plot: "",
            here: Change(THREE_LISTS),
        },
        Finding {
            text: "lockfree-list was a little ahead of optimistic-list, and finegrained-list was \
                   by far the slowest.",
            plot: "",
            here: AtLast(THREE_LISTS),
        },
    ],
};

pub const LIST_FIXED_TOTAL: Earlier = Earlier {
    hardware: None,
    findings: &[
        Finding {
            text: "All three gained from more threads, though less with each step, and \
                   optimistic-list varied most. The times are not recorded.",
            plot: "",
            here: Change(THREE_LISTS),
        },
        Finding {
            text: "At 2 threads, finegrained-list beat optimistic-list.",
            plot: "",
            here: At(2, THREE_LISTS),
        },
        Finding {
            text: "From 6 threads on, finegrained-list was the slowest.",
            plot: "",
            here: At(6, THREE_LISTS),
        },
    ],
};

pub const LIST_FIXED_EACH: Earlier = Earlier {
    hardware: None,
    findings: &[Finding {
        text: "Where the time of optimistic-list and lockfree-list doubled, that of \
               finegrained-list grew nearly 4 times. The times and the numbers of threads are not \
               recorded.",
        plot: "",
        here: Change(THREE_LISTS),
    }],
};

pub const LIST_WRITES: Earlier = Earlier {
    hardware: Some("16 cores"),
    findings: &[
        Finding {
            text: "lazy-list led. Then came lockfree-list, optimistic-list, and the two with one \
                   lock: coarse-list and rwlock-list. finegrained-list was last. The rates are not \
                   recorded.",
            plot: "",
            here: At(50, EVERY),
        },
        Finding {
            text: "The read-write lock of rwlock-list did not pay for such short operations.",
            plot: "",
            here: Change(&["coarse-list", "rwlock-list"]),
        },
    ],
};

pub const LIST_THREADS: Earlier = Earlier {
    hardware: None,
    findings: &[Finding {
        text: "lazy-list and lockfree-list led from 2 threads on. The rates are not recorded.",
        plot: "",
        here: At(2, EVERY),
    }],
};

pub const STACKS: Earlier = Earlier {
    hardware: Some("4 cores"),
    findings: &[
        Finding {
            text: "At 1 thread: elimination 467 ms, lockfree 563, backoff-sleep 593, backoff-spin \
                   679 and locked 700.",
            plot: "",
            here: At(1, EVERY),
        },
        Finding {
            text: "All were slower at 16 threads: backoff-sleep 800 ms, lockfree 1,052, \
                   backoff-spin 1,115, elimination 1,182 and locked 1,995.",
            plot: "",
            here: At(16, EVERY),
        },
    ],
};

pub const COUNTERS: Earlier = Earlier {
    hardware: None,
    findings: &[
        Finding {
            text: "At 8 threads, unsynchronised counted 1,162,851 of 8,000,000 increments, which \
                   is 14.5 %. locked was exact.",
            plot: "-counted",
            here: At(8, &["unsynchronised", "locked"]),
        },
        Finding {
            text: "From 1 to 16 threads, locked went from 19 to 678 ms.",
            plot: "",
            here: Change(&["locked"]),
        },
        Finding {
            text: "sloppy was slow with a small threshold, and fast with a large one. The times \
                   are not recorded.",
            plot: "-sloppy-time",
            here: Change(&["sloppy"]),
        },
        Finding {
            text: "Its global value was close to the true count with a small threshold, and \
                   lagged with a large one. The lags are not recorded.",
            plot: "-sloppy-lag",
            here: Change(&["sloppy"]),
        },
    ],
};
