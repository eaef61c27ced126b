//! How much of the Lua heap a run may take before its next check, and how soon that comes.
//!
//! Lua calls a hook after a number of instructions, and one instruction can take as long as reading
//! the whole heap: `text + 1` parses the text, and `a < b` compares two. So a run starts with a
//! small *allowance* of memory, which the allocator enforces, and the hook's interval is inversely
//! proportional to it. The allowance grows at each check, to stay ahead of what the script has taken.
//! A script that outgrows it between two checks is run again, with its whole limit from the start
//! and a short interval.

use super::host::{Limits, Stop};

/// The allowance is at least this many times what the script has taken.
const HEADROOM: usize = 4;
/// The interval at which so little garbage builds up between checks that it cannot pass the limit.
const SHORT_INTERVAL: usize = 4;
/// The least growth of the heap between two collections.
const LEAST_GARBAGE: usize = 256 << 10;

struct CheckPace {
    first_allowance: usize,
    /// The allowance times the interval: about the most bytes that can be read between two checks.
    work: usize,
    collects_in_steps: bool,
}

/// Other clients wait for a worker, so its checks come sooner and its collections are spread out.
const ON_WORKER: CheckPace =
    CheckPace { first_allowance: 256 << 10, work: 32 << 20, collects_in_steps: true };
const ON_POOL: CheckPace =
    CheckPace { first_allowance: 4 << 20, work: 1 << 30, collects_in_steps: false };

/// What lasts from one run on a machine to the next.
#[derive(Clone, Copy)]
pub(super) struct Tuning {
    /// The interval that Lua's hook has been given, in instructions. It is 0 until there is a hook.
    pub hook_interval: u32,
    /// The size of the heap at which a collection is due.
    pub collect_at: usize,
}

impl Default for Tuning {
    fn default() -> Tuning {
        Tuning { hook_interval: 0, collect_at: LEAST_GARBAGE }
    }
}

/// Its sizes are those of the machine's whole heap, and `base <= ceiling <= end`.
pub(super) struct Allowance {
    /// The part of the heap that the script cannot reach.
    base: usize,
    /// The size that the allocator enforces. It never falls.
    pub ceiling: usize,
    /// The size at which the script is stopped.
    pub end: usize,
    /// The most instructions that may run between two checks.
    pub interval: u32,
    longest_interval: usize,
    pace: &'static CheckPace,
}

impl Allowance {
    /// The heap has `used` bytes, of which up to `script_size` are the script's constants.
    #[inline]
    pub fn new(used: usize, script_size: usize, limits: &Limits) -> Allowance {
        let pace = if limits.are_final { &ON_POOL } else { &ON_WORKER };
        let base = used.saturating_sub(script_size);
        let (first, longest_interval) = match limits.grows_at_once {
            true => (usize::MAX, SHORT_INTERVAL),
            false => (pace.first_allowance, pace.work / pace.first_allowance),
        };
        let end = used.saturating_add(limits.memory);
        let mut allowance =
            Allowance { base, ceiling: base, end, interval: 0, longest_interval, pace };
        allowance.raise_to(first);
        allowance
    }

    /// The bytes that the script can take or read before its next check.
    #[inline]
    pub fn size(&self) -> usize {
        self.ceiling - self.base
    }

    /// Grows if it must, to stay ahead of a heap of this size. Says whether it has had to.
    #[inline]
    pub fn keep_ahead_of(&mut self, used: usize) -> bool {
        let wanted = used.saturating_sub(self.base).saturating_mul(HEADROOM);
        let must_grow = wanted > self.size() && self.ceiling < self.end;
        if must_grow {
            self.raise_to(wanted);
        }
        must_grow
    }

    #[inline]
    fn raise_to(&mut self, size: usize) {
        self.ceiling = self.base.saturating_add(size).clamp(self.ceiling, self.end);
        self.interval =
            (self.pace.work / self.size().max(1)).clamp(1, self.longest_interval) as u32;
    }

    pub fn collects_in_steps(&self) -> bool {
        self.pace.collects_in_steps
    }

    /// The size of the heap at which to collect next, after a collection has left `live` bytes. The
    /// heap may double, but near the limit garbage gets only half of the room that is left.
    pub fn next_collection(&self, live: usize) -> usize {
        let room = self.end.saturating_sub(live) / 2;
        live + room.clamp(live / 8, live.max(LEAST_GARBAGE))
    }

    /// Why a script that has filled the heap is stopped. Unless it has had its whole limit and a
    /// short interval, another try might have room.
    pub fn shortage(&self) -> Stop {
        let is_final = self.ceiling == self.end && self.interval as usize <= SHORT_INTERVAL;
        if is_final { Stop::Memory } else { Stop::GrewAtOnce }
    }
}
