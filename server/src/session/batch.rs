//! Requests that have been parsed and wait to run. Their words stay where they arrived.

use std::ops::Range;

use skipkv_collections::Probe;
use skipkv_protocol::Form;

use crate::exec::resolve::Resolved;
use crate::exec::{Command, EncodedKeys, RUNS_QUEUE, Request};

#[derive(Default)]
pub struct Batch {
    pub requests: Vec<Parsed>,
    /// Where each word lies in the input.
    pub words: Vec<Range<usize>>,
    pub keys: EncodedKeys,
}

pub struct Parsed {
    pub form: Form,
    /// Its part of the batch's words and keys.
    pub words: Range<usize>,
    pub keys: Range<usize>,
    /// The command and the place of its counter.
    pub command: Result<Resolved, Box<Refusal>>,
}

/// Why a request will not run.
pub struct Refusal {
    pub message: String,
    pub then: AfterRefusal,
    /// The place of its command's counters, if it names one.
    pub counter: Option<u8>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum AfterRefusal {
    GoOn,
    /// The request was `EXEC`, which ends a transaction even so.
    EndTransaction,
    Close,
}

impl AfterRefusal {
    pub fn of(command: &Command) -> AfterRefusal {
        if command.is(RUNS_QUEUE) { AfterRefusal::EndTransaction } else { AfterRefusal::GoOn }
    }
}

impl Batch {
    pub fn clear(&mut self) {
        self.requests.clear();
        self.words.clear();
        self.keys.clear();
    }

    /// Moves the requests from `first` on to a batch whose input begins at `start` of this one's.
    pub fn move_into(&mut self, first: usize, start: usize, empty: &mut Batch) {
        for parsed in self.requests.drain(first..) {
            let (first_word, first_key) = (empty.words.len(), empty.keys.len());
            let words = self.words[parsed.words].iter();
            empty.words.extend(words.map(|word| word.start - start..word.end - start));
            let EncodedKeys { places, bytes } = &mut empty.keys;
            places.extend(self.keys.get(parsed.keys).map(|key| append(bytes, key)));
            let (words, keys) = (first_word..empty.words.len(), first_key..empty.keys.len());
            empty.requests.push(Parsed { words, keys, ..parsed });
        }
        self.clear();
    }

    /// The bytes taken by the parts that one request can make large.
    pub fn capacity(&self) -> usize {
        self.words.capacity() * size_of::<Range<usize>>() + self.keys.bytes.capacity()
    }

    pub fn probes(&self, keys: Range<usize>) -> impl Iterator<Item = Probe<'_>> {
        self.keys.get(keys).map(Probe::new)
    }

    #[inline]
    pub fn request<'a>(
        &'a self,
        command: &'static Command,
        parsed: &Parsed,
        input: &'a [u8],
        keys: &'a [Probe<'a>],
    ) -> Request<'a> {
        command.request(input, &self.words[parsed.words.clone()], keys)
    }

    /// Adds copies of some of `other`'s requests that were not refused, with their words appended to `input`.
    pub fn append_copies(
        &mut self,
        input: &mut Vec<u8>,
        other: &Batch,
        requests: &[Parsed],
        other_input: &[u8],
    ) {
        for parsed in requests {
            let Ok(resolved) = parsed.command else { unreachable!("refusals are not queued") };
            let (first_word, first_key) = (self.words.len(), self.keys.len());
            let words = other.words[parsed.words.clone()].iter();
            self.words.extend(words.map(|word| append(input, &other_input[word.clone()])));
            let EncodedKeys { places, bytes } = &mut self.keys;
            places.extend(other.keys.get(parsed.keys.clone()).map(|key| append(bytes, key)));
            let (words, keys) = (first_word..self.words.len(), first_key..self.keys.len());
            self.requests.push(Parsed { form: parsed.form, words, keys, command: Ok(resolved) });
        }
    }
}

/// Says where the bytes have gone.
fn append(to: &mut Vec<u8>, bytes: &[u8]) -> Range<usize> {
    to.extend_from_slice(bytes);
    to.len() - bytes.len()..to.len()
}
