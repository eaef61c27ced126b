//! A value's bytes, whether they lie in the entry or in a rope.

use std::borrow::Cow;
use std::ops::Range;
use std::{fmt, iter};

use super::rope::Rope;

/// A borrowed value. It does not change, whatever happens to its key.
#[derive(Clone, Copy)]
pub enum Value<'a> {
    /// A value in one contiguous slice.
    Flat(&'a [u8]),
    /// A value in a tree of chunks.
    Rope(&'a Rope),
}

impl<'a> Value<'a> {
    /// The number of bytes.
    #[inline]
    pub fn len(self) -> usize {
        match self {
            Value::Flat(bytes) => bytes.len(),
            Value::Rope(rope) => rope.len(),
        }
    }

    /// Whether there are none.
    pub fn is_empty(self) -> bool {
        self.len() == 0
    }

    /// The bytes of a range that lies within the value, as consecutive chunks.
    #[inline]
    pub fn chunks(self, Range { mut start, end }: Range<usize>) -> impl Iterator<Item = &'a [u8]> {
        iter::from_fn(move || {
            let rest = match self {
                _ if start >= end => return None,
                Value::Flat(bytes) => return Some(&bytes[std::mem::replace(&mut start, end)..end]),
                Value::Rope(rope) => rope.bytes_at(start),
            };
            let chunk = &rest[..rest.len().min(end - start)];
            start += chunk.len();
            Some(chunk)
        })
    }

    /// Appends the bytes of a range that lies within the value.
    #[inline(always)]
    pub fn copy_into(self, range: Range<usize>, out: &mut Vec<u8>) {
        match self {
            Value::Flat(bytes) => out.extend_from_slice(&bytes[range]),
            Value::Rope(_) => self.copy_chunks_into(range, out),
        }
    }

    fn copy_chunks_into(self, range: Range<usize>, out: &mut Vec<u8>) {
        out.reserve(range.len());
        self.chunks(range).for_each(|chunk| out.extend_from_slice(chunk));
    }

    /// All the bytes as one slice. A rope has to be copied for that.
    pub fn to_bytes(self) -> Cow<'a, [u8]> {
        match self {
            Value::Flat(bytes) => Cow::Borrowed(bytes),
            Value::Rope(_) => {
                let mut bytes = Vec::new();
                self.copy_into(0..self.len(), &mut bytes);
                Cow::Owned(bytes)
            }
        }
    }
}

impl PartialEq<[u8]> for Value<'_> {
    fn eq(&self, mut other: &[u8]) -> bool {
        self.len() == other.len()
            && self.chunks(0..self.len()).all(|chunk| other.split_off(..chunk.len()) == Some(chunk))
    }
}

impl PartialEq for Value<'_> {
    fn eq(&self, other: &Self) -> bool {
        *self == *other.to_bytes()
    }
}

impl fmt::Debug for Value<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\"{}\"", self.to_bytes().escape_ascii())
    }
}
