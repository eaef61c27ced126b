//! The memory of a connection that has something under way.

use std::cell::Cell;
use std::mem::take;

use skipkv_engine::Scratch;

use super::batch::Batch;
use super::footprint::Demand;
use super::held::Held;
use crate::client_memory::ALLOWANCE;
use crate::exec::{READ, RUNS_SCRIPT, WRITE};

/// Each read has room for at least this much.
const LEAST_READ: usize = 16 << 10;
/// A larger buffer is freed, and not kept for another connection.
const WORTH_KEEPING: usize = 256 << 10;

#[derive(Default)]
pub struct Buffers {
    pub output: Vec<u8>,
    /// The part of the output that waits for writes to be durable.
    pub held: Held,
    /// The client has closed its sending half.
    pub input_ended: bool,
    pub(super) input: Vec<u8>,
    /// How much of the input has been parsed.
    pub(super) parsed: usize,
    /// How much more the last request has said is to come.
    pub(super) declared: usize,
    pub(super) batch: Batch,
    /// How many of the batch's requests have run.
    pub(super) answered: usize,
    pub(super) scratch: Scratch,
    /// The greatest lengths at which the input's and the output's buffers have been counted.
    longest: [Cell<usize>; 2],
}

impl Buffers {
    pub fn is_empty(&self) -> bool {
        self.input.is_empty() && self.output.is_empty() && !self.input_ended
    }

    /// Whether what they hold is quick to [move](Self::move_into).
    pub fn is_nearly_empty(&self) -> bool {
        self.output.is_empty() && self.input.len() - self.next_request() <= 2048
    }

    /// Where the request that runs next starts in the input.
    fn next_request(&self) -> usize {
        let next = self.batch.requests.get(self.answered).filter(|next| !next.words.is_empty());
        next.map_or(0, |next| self.batch.words[next.words.start].start)
    }

    /// Whether the request that runs next only reads keys, and so can be given up at any point.
    pub fn next_only_reads(&self) -> bool {
        let next =
            self.batch.requests.get(self.answered).and_then(|next| next.command.as_ref().ok());
        next.is_some_and(|(command, _)| command.is(READ) && !command.is(WRITE | RUNS_SCRIPT))
    }

    /// Hands the requests that have yet to run over to empty buffers. There must be no replies.
    pub fn move_into(&mut self, mut empty: Box<Buffers>) -> Box<Buffers> {
        let start = self.next_request();
        empty.input.extend_from_slice(&self.input[start..]);
        self.input.clear();
        self.batch.move_into(take(&mut self.answered), start, &mut empty.batch);
        (empty.parsed, empty.declared) = (take(&mut self.parsed) - start, take(&mut self.declared));
        empty.input_ended = take(&mut self.input_ended);
        empty
    }

    pub fn add_input(&mut self, bytes: &[u8]) {
        self.input.extend_from_slice(bytes);
    }

    /// Bytes that have arrived and are not parsed yet.
    pub fn unread(&self) -> usize {
        self.input.len() - self.parsed
    }

    /// What a connection has under way, given its unsent replies and its queued transaction.
    pub fn demand(&self, unsent: usize, queued: usize) -> Demand {
        let start = if self.batch.requests.is_empty() { self.parsed } else { self.next_request() };
        Demand { requests: self.input.len() - start + queued, declared: self.declared, unsent }
    }

    /// The input, with spare capacity to read into.
    pub fn room_to_read(&mut self) -> &mut Vec<u8> {
        const MOST_GROWTH: usize = 8;
        let len = self.input.len();
        // A large value's buffer grows toward its declared size in a few large steps. Doubling would
        // overshoot, and would leave as much again behind in freed buffers.
        if self.input.capacity() - len < LEAST_READ && self.declared > len {
            let fit = len + self.declared.min(MOST_GROWTH * len) + LEAST_READ;
            // A connection gets this far without a turn, so the step must be small.
            let fit = if len <= ALLOWANCE { fit.min(WORTH_KEEPING) } else { fit };
            // The allocator keeps spare pages for each size under 1 MiB, so only powers of two are used.
            let capacity = if fit < 1 << 20 { fit.next_power_of_two() } else { fit };
            self.input.reserve_exact(capacity - len);
        }
        self.input.reserve(LEAST_READ);
        &mut self.input
    }

    /// Whether they hold no more than a batch of small requests needs.
    #[inline]
    pub fn is_small(&self) -> bool {
        self.input.len() + self.output.len() + self.held.written_bytes <= ALLOWANCE
            && self.is_worth_keeping()
    }

    /// The memory that they use. The pages of a large buffer take none until they are written to.
    pub fn resident(&self) -> usize {
        const LARGE: usize = 1 << 20;
        let resident = |buffer: &Vec<u8>, longest: &Cell<usize>| {
            longest.set(longest.get().clamp(buffer.len(), buffer.capacity()));
            (longest.get() + WORTH_KEEPING).max(LARGE).min(buffer.capacity())
        };
        let [input, output] = &self.longest;
        resident(&self.input, input) + resident(&self.output, output) + self.batch.capacity()
    }

    /// The memory that they have reserved.
    pub fn allocated(&self) -> usize {
        self.input.capacity() + self.output.capacity() + self.batch.capacity()
    }

    /// Frees the part of the output's buffer that earlier, larger replies have left unused.
    pub fn shrink_output(&mut self) {
        if self.output.capacity() > ALLOWANCE.max(4 * self.output.len()) {
            self.output.shrink_to_fit();
        }
    }

    /// The memory that they will take once they have been read into.
    pub fn capacity(&self) -> usize {
        self.input.capacity().max(LEAST_READ) + self.output.capacity() + self.batch.capacity()
    }

    pub fn is_worth_keeping(&self) -> bool {
        self.input.capacity().max(self.output.capacity()) <= WORTH_KEEPING
    }

    /// Forgets the batch, which has run, and the input it came from.
    pub(super) fn finish_batch(&mut self) {
        self.answered = 0;
        self.batch.clear();
        if self.batch.capacity() > WORTH_KEEPING {
            self.batch = Batch::default();
        }
        // Moving what is left only once it is the smaller part keeps the cost linear.
        if self.parsed >= self.unread() && (self.unread() == 0 || self.parsed >= LEAST_READ) {
            self.input.drain(..take(&mut self.parsed));
            if self.input.capacity() > WORTH_KEEPING.max(4 * self.input.len()) {
                self.input.shrink_to(LEAST_READ.max(2 * self.input.len()));
            }
        }
    }
}
