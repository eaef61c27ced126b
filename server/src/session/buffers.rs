//! The memory of a connection that has something under way.

use std::cell::Cell;
use std::mem::take;

use skipkv_engine::Scratch;

use super::batch::Batch;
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

    /// Whether the input ends within a request, once every whole one has been answered.
    pub fn has_partial_request(&self) -> bool {
        self.unread() > 0
    }

    /// The bytes that are not parsed yet, and those that the last request has said are to come.
    pub fn expected_input(&self) -> usize {
        self.unread() + self.declared
    }

    /// The input, with spare capacity to read into.
    #[inline]
    pub fn room_to_read(&mut self) -> &mut Vec<u8> {
        if self.input.capacity() - self.input.len() < LEAST_READ {
            self.input.reserve_exact(self.capacity_to_read() - self.input.len());
        }
        &mut self.input
    }

    /// The capacity that the input has during the next read.
    fn capacity_to_read(&self) -> usize {
        let (len, capacity) = (self.input.len(), self.input.capacity());
        if capacity - len >= LEAST_READ {
            return capacity;
        }
        // A large value gets its whole buffer at once. Doubling would overshoot, and would leave as
        // much again behind in freed buffers.
        let fit = (len + self.declared + LEAST_READ).max(2 * len);
        // The allocator keeps spare pages for each size under 1 MiB, so only powers of two are used.
        if fit < 1 << 20 { fit.next_power_of_two() } else { fit }
    }

    /// How much memory to reserve before the next read, given the bytes of a queued transaction.
    pub fn growth_to_read(&self, queued: usize) -> usize {
        if self.input.len() + self.declared + queued <= ALLOWANCE {
            return 0;
        }
        let for_queue = if queued > 0 { LEAST_READ } else { 0 };
        self.capacity_to_read() - resident(&self.input, &self.longest[0]) + for_queue
    }

    /// Whether they hold, and are about to hold, no more than a batch of small requests needs.
    #[inline]
    pub fn is_small(&self) -> bool {
        self.input.len() + self.declared + self.output.len() + self.held.written_bytes <= ALLOWANCE
            && self.is_worth_keeping()
    }

    /// The memory that they use.
    pub fn resident(&self) -> usize {
        let [input, output] = &self.longest;
        resident(&self.input, input) + resident(&self.output, output) + self.batch.capacity()
    }

    /// The memory that they have reserved.
    pub fn allocated(&self) -> usize {
        self.input.capacity() + self.output.capacity() + self.batch.capacity()
    }

    /// Frees the buffers' spare capacity, if that is most of them. A large request keeps its own.
    pub fn shrink(&mut self) {
        if self.output.capacity() > 4 * self.output.len() {
            self.output.shrink_to_fit();
        }
        if self.input.capacity() > 4 * (self.input.len() + self.declared) {
            self.input.shrink_to_fit();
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

/// The memory that a buffer uses. The pages of a large one take none until they are written to.
fn resident(buffer: &Vec<u8>, longest: &Cell<usize>) -> usize {
    const LARGE: usize = 1 << 20;
    longest.set(longest.get().clamp(buffer.len(), buffer.capacity()));
    (longest.get() + WORTH_KEEPING).max(LARGE).min(buffer.capacity())
}
