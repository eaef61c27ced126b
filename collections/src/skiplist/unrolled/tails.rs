//! Further fragments for the slots of a node above the leaves.
//!
//! Keys such as paths and addresses branch at many depths, so their first fragments often tie.
//! Breaking such a tie by whole keys costs two cache misses for each child that is compared.

use std::ops::Range;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

use super::fragment::{self, WIDTH};

const DEPTH: usize = 2;

/// Each row has the fragments that follow those of the row before, and the first row follows the
/// node's own. Like the node, it changes under the node's lock, and readers check the version.
pub(super) struct Tails<const CAP: usize>([[AtomicI64; CAP]; DEPTH]);

impl<const CAP: usize> Tails<CAP> {
    pub fn new() -> Box<Self> {
        Box::new(Tails([const { [const { AtomicI64::new(0) }; CAP] }; DEPTH]))
    }

    /// Each row, with the fragment that `key` has for it in a node that skips `skip` bytes.
    #[inline(always)]
    pub fn rows(&self, key: &[u8], skip: usize) -> impl Iterator<Item = (&[AtomicI64; CAP], i64)> {
        self.0.iter().zip(1..).map(move |(row, n)| (row, fragment::of(key, skip + n * WIDTH)))
    }

    pub fn set(&self, slot: usize, key: &[u8], skip: usize) {
        self.rows(key, skip).for_each(|(row, fragment)| row[slot].store(fragment, Relaxed));
    }

    pub fn copy(&self, to: usize, source: &Self, from: usize) {
        for (row, source) in self.0.iter().zip(&source.0) {
            row[to].store(source[from].load(Relaxed), Relaxed);
        }
    }

    /// Of the slots whose first fragments tie with a key's, those that tie in every row too. If it
    /// can tell, the range is instead empty, and lies past the slots that are not above the key.
    #[inline(always)]
    pub fn narrow(&self, mut tied: Range<usize>, key: &[u8], skip: usize) -> Range<usize> {
        for (row, fragment) in self.rows(key, skip) {
            let (mut below, mut equal) = (0, 0);
            for other in row.get(tied.clone()).unwrap_or_default() {
                let other = other.load(Relaxed);
                below += usize::from(other < fragment);
                equal += usize::from(other == fragment);
            }
            tied = tied.start + below..tied.start + below + equal;
            if equal == 0 || !fragment::is_cut_short(fragment) {
                return tied.end..tied.end;
            }
        }
        tied
    }
}
