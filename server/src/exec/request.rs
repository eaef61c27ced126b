//! A request's words and keys, which stay where they arrived, and what is locked for it.

use std::ops::Range;

use skipkv_collections::Probe;
use skipkv_engine::{Db, Interval, LockSet};
use skipkv_protocol::parse_integer;

use super::fail::{NOT_AN_INTEGER, Outcome};
use super::shared::Shared;
use super::spec::Spec;

/// Adds all that a request may read or write to a plan. It may add nothing for one that will fail.
pub type Locker = fn(&mut LockPlan, &Request);

/// One request, as its handler sees it.
pub struct Request<'a> {
    pub command: &'static Spec,
    /// `None` if it touches just the keys that it names.
    pub locks: Option<Locker>,
    /// The keys it names, encoded.
    pub keys: &'a [Probe<'a>],
    pub input: &'a [u8],
    /// Where each word lies in the input.
    pub words: &'a [Range<usize>],
}

impl<'a> Request<'a> {
    /// The number of words, the command's name included.
    #[inline]
    pub fn len(&self) -> usize {
        self.words.len()
    }

    /// The bytes from its first word to its last.
    #[inline]
    pub fn size(&self) -> usize {
        self.words[self.len() - 1].end - self.words[0].start
    }

    /// A word that the command's arity vouches for.
    #[inline]
    pub fn word(&self, index: usize) -> &'a [u8] {
        &self.input[self.words[index].clone()]
    }

    #[inline]
    pub fn words_from(
        &self,
        first: usize,
    ) -> impl ExactSizeIterator<Item = &'a [u8]> + Clone + use<'a> {
        let input = self.input;
        self.words[first.min(self.len())..].iter().map(move |word| &input[word.clone()])
    }

    #[inline]
    pub fn key(&self) -> &'a Probe<'a> {
        &self.keys[0]
    }

    pub fn integer(&self, index: usize) -> Outcome<i64> {
        parse_integer(self.word(index)).ok_or(NOT_AN_INTEGER)
    }
}

/// What is to be locked for some requests.
pub struct LockPlan<'a> {
    pub shared: &'a Shared,
    /// The database of the next request.
    pub db: Db,
    pub set: LockSet,
}

impl LockPlan<'_> {
    #[inline]
    pub fn add(&mut self, request: &Request) {
        match request.locks {
            Some(locker) => locker(self, request),
            None => self.add_keys(request),
        }
    }

    pub fn add_keys(&mut self, request: &Request) {
        for key in request.keys {
            self.set.add_key(self.db, key.key());
        }
    }

    pub fn add_intervals(&mut self, intervals: &[Interval]) {
        self.set.add_intervals(self.db, intervals);
    }
}

/// An option's name in lower case, to match on. It is cut at a length that no option has.
pub fn keyword(word: &[u8]) -> smallvec::SmallVec<[u8; 16]> {
    word.iter().take(16).map(u8::to_ascii_lowercase).collect()
}
