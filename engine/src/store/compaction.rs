//! When to compact, and the pass over all databases that does it.
//!
//! Scattered removals leave pages with few blocks in use, which only values of the same size can
//! fill. A pass moves the survivors together. It changes no key, so it needs no lock or revision.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use skipkv_collections::block::{self, Compaction, Usage};
use skipkv_collections::{pin, record};

use super::database::{Databases, WalkPosition};

/// Less waste than this is not worth a pass.
const LEAST_WASTE: usize = 2 << 20;
/// While there is room, waste must last this long, since a removal under way may empty its pages.
const PATIENCE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Compactor {
    state: Mutex<State>,
    /// Waste is taking the process past the limit, so writers help with the pass.
    is_urgent: AtomicBool,
}

#[derive(Default)]
struct State {
    pass: Option<Pass>,
    wasteful_since: Option<Instant>,
    /// Waste that a pass could not recover, such as the nodes of a backend that cannot move them.
    settled: usize,
    evicted: u64,
}

struct Pass {
    compaction: Compaction,
    cursor: WalkPosition,
    moved: usize,
}

impl Compactor {
    /// Whether keys have been evicted since the last call, so that waste may be growing fast.
    pub fn is_watchful(&self, evicted: u64) -> bool {
        std::mem::replace(&mut self.state.lock().evicted, evicted) != evicted
    }

    /// The sweeper's part: compacts until `deadline`, if that is due. Says whether there is more.
    pub(crate) fn compact(&self, databases: &Databases, deadline: Instant) -> bool {
        self.consider_pass(databases, &mut self.state.lock());
        // It lets go between steps, for the writers that help.
        while self.compact_on(databases, &mut self.state.lock()) {
            if Instant::now() >= deadline {
                return true;
            }
        }
        false
    }

    /// Has a writer that has evicted `freed` bytes compact in proportion, so that writers of values
    /// of a new size cannot outrun the pass.
    #[inline]
    pub(crate) fn help_compact(&self, databases: &Databases, freed: usize, is_worker: bool) {
        const NANOS_PER_BYTE: usize = 8;
        const LONGEST_ON_WORKER: Duration = Duration::from_micros(500);
        if freed == 0 || !self.is_urgent.load(Relaxed) {
            return;
        }
        let share = Duration::from_nanos((freed * NANOS_PER_BYTE) as u64);
        let deadline =
            Instant::now() + if is_worker { share.min(LONGEST_ON_WORKER) } else { share };
        let step = || {
            self.state.try_lock().is_some_and(|mut state| self.compact_on(databases, &mut state))
        };
        while step() && Instant::now() < deadline {}
    }

    /// Begins a pass if one is due.
    fn consider_pass(&self, databases: &Databases, state: &mut State) {
        let (Usage { used, wasted }, limit) = (block::usage(), databases.budget.get().limit);
        state.settled = state.settled.min(wasted);
        let waste = (wasted - state.settled).saturating_sub(LEAST_WASTE) as u64;
        let is_urgent = waste > limit / 32
            && databases.bytes() + waste > limit
            && !databases.lazy_free.is_busy();
        self.is_urgent.store(is_urgent, Relaxed);
        let is_wasteful =
            waste > used as u64 / 4 && state.pass.is_none() && !databases.lazy_free.is_busy();
        state.wasteful_since =
            is_wasteful.then(|| state.wasteful_since.unwrap_or_else(Instant::now));
        if is_urgent || state.wasteful_since.is_some_and(|since| since.elapsed() > PATIENCE) {
            state.pass.get_or_insert_with(Pass::begin);
        }
    }

    /// Takes the pass one step further, and says whether there is one.
    fn compact_on(&self, databases: &Databases, state: &mut State) -> bool {
        let Some(Pass { compaction, cursor, moved }) = &mut state.pass else { return false };
        let Some(db) = databases.in_use().get(cursor.database).copied() else {
            state.settled = if *moved < LEAST_WASTE / 2 { block::usage().wasted } else { 0 };
            state.pass = None;
            self.consider_pass(databases, state);
            return state.pass.is_some();
        };
        let guard = &pin();
        let map = databases.get(db).table(guard).map();
        let step = record::compact(map, &cursor.from, compaction, guard);
        *moved += step.moved;
        cursor.advance(step.next);
        true
    }
}

impl Pass {
    fn begin() -> Pass {
        Pass { compaction: Compaction::begin(), cursor: WalkPosition::default(), moved: 0 }
    }
}
