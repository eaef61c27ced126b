//! Encoded effects and records that refer to their large values instead of copying them.
//!
//! A revision can be as large as the data. In this form it takes little memory of its own, and a
//! sink copies it out one chunk at a time.

use std::mem;
use std::ops::Range;

use skipkv_collections::record::{Record, Saved};

use crate::key::Db;
use crate::value::codec::number_len;
use crate::value::effect::Effect;

/// Values are copied until the bytes would be longer than this.
pub(super) const LONGEST_COPY: usize = 64 << 10;
/// A shorter value is always copied, since a reference to it would save little.
const SHORTEST_SHARED: usize = 1 << 10;

/// A run of bytes, some of which lie in the keyspace's own values.
#[derive(Default)]
pub struct ChunkedBytes {
    /// The bytes before `tail`. Each part comes with the offset at which it ends.
    parts: Vec<(usize, Part)>,
    /// The total length of `parts`.
    parts_len: usize,
    tail: Vec<u8>,
}

enum Part {
    Copied(Vec<u8>),
    /// This range of a key's value. The part before it ends with the length of the range.
    Shared(Saved, Range<usize>),
}

impl ChunkedBytes {
    #[inline]
    pub fn len(&self) -> usize {
        self.parts_len + self.tail.len()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The buffer to append more bytes to.
    #[inline]
    pub fn tail(&mut self) -> &mut Vec<u8> {
        &mut self.tail
    }

    /// All of the bytes, if they lie in one buffer.
    #[inline]
    pub fn as_slice(&self) -> Option<&[u8]> {
        (self.parts_len == 0).then_some(&self.tail)
    }

    /// Appends an effect that sets `key` to the first `len` bytes of a record's value.
    #[inline(always)]
    pub(crate) fn push_set(&mut self, db: Db, key: &[u8], record: Record, len: usize) {
        Effect::encode_set_head(db, key, len, record.expires, &mut self.tail);
        self.push_value(record, 0..len);
    }

    /// Appends an effect that writes this range of a record's value to the same range of `key`.
    pub(crate) fn push_patch(&mut self, db: Db, key: &[u8], record: Record, range: Range<usize>) {
        Effect::encode_patch_head(db, key, range.clone(), &mut self.tail);
        self.push_value(record, range);
    }

    #[inline(always)]
    fn push_value(&mut self, record: Record, range: Range<usize>) {
        if range.len() < SHORTEST_SHARED || self.len() + range.len() <= LONGEST_COPY {
            record.value.copy_into(range, &mut self.tail);
        } else {
            self.share_value(record, range);
        }
    }

    #[cold]
    fn share_value(&mut self, record: Record, range: Range<usize>) {
        self.close_tail();
        self.parts_len += range.len();
        self.parts.push((self.parts_len, Part::Shared(record.save(), range)));
    }

    fn close_tail(&mut self) {
        if !self.tail.is_empty() {
            self.parts_len += self.tail.len();
            self.parts.push((self.parts_len, Part::Copied(mem::take(&mut self.tail))));
        }
    }

    /// Moves all of `other` to the end, without copying its bytes.
    pub fn append(&mut self, other: &mut ChunkedBytes) {
        self.close_tail();
        other.close_tail();
        let start = self.parts_len;
        self.parts.extend(other.parts.drain(..).map(|(end, part)| (start + end, part)));
        self.parts_len += mem::take(&mut other.parts_len);
    }

    /// Copies a range of the bytes to the end of `out`.
    pub fn copy_into(&self, Range { mut start, end }: Range<usize>, out: &mut Vec<u8>) {
        assert!(start <= end && end <= self.len(), "the range lies within the bytes");
        let mut index = self.parts.partition_point(|&(part_end, _)| part_end <= start);
        while start < end.min(self.parts_len) {
            let (part_end, part) = &self.parts[index];
            let taken = end.min(*part_end) - start;
            let from_end = part_end - start;
            match part {
                Part::Copied(bytes) => {
                    out.extend_from_slice(&bytes[bytes.len() - from_end..][..taken]);
                }
                Part::Shared(saved, range) => {
                    let loaded = saved.load().expect("a shared value is of a key that was there");
                    let first = range.end - from_end;
                    loaded.record().value.copy_into(first..first + taken, out);
                }
            }
            start += taken;
            index += 1;
        }
        if start < end {
            out.extend_from_slice(&self.tail[start - self.parts_len..end - self.parts_len]);
        }
    }

    pub fn to_vec(&self) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(self.len());
        self.copy_into(0..self.len(), &mut bytes);
        bytes
    }

    /// The same effects, with an empty value in place of each shared one. They name the same keys.
    pub(super) fn without_shared_values(&self) -> Vec<u8> {
        let mut effects = Vec::new();
        for (_, part) in &self.parts {
            match part {
                Part::Copied(bytes) => effects.extend_from_slice(bytes),
                Part::Shared(_, range) => {
                    effects.truncate(effects.len() - number_len(range.len() as u64));
                    effects.push(0);
                }
            }
        }
        effects.extend_from_slice(&self.tail);
        effects
    }

    /// Releases the shared values, and keeps the buffer.
    #[inline]
    pub fn clear(&mut self) {
        if self.parts_len > 0 {
            self.parts = Vec::new();
            self.parts_len = 0;
        }
        self.tail.clear();
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use skipkv_collections::record::{self, Loaded, Value};

    use super::*;
    use crate::key::order::tests::seeded;
    use crate::value::effect::Op;

    proptest! {
        #![proptest_config(ProptestConfig { cases: 40, ..seeded() })]

        #[test]
        fn any_range_reads_as_if_every_value_had_been_copied(
            writes in prop::collection::vec((0..90_000usize, 0..5000usize, 0..3u8), 1..8),
            chunk_len in 500..100_000usize,
        ) {
            let source = Vec::from_iter((0..95_000).map(|at| (at % 251) as u8));
            let (mut whole, mut revision, mut copied) =
                (ChunkedBytes::default(), ChunkedBytes::default(), Vec::new());
            for &(len, offset, kind) in &writes {
                let len = if kind == 2 { len % 3000 } else { len };
                let value = &source[..offset + len];
                let entry = record::entry(b"k", Value::Flat(value), None);
                let loaded = Loaded::new(entry.view());
                let op = if kind == 0 {
                    revision.push_set(0, b"k", loaded.record(), len);
                    Op::Set { key: b"k", value: Value::Flat(&value[..len]), expires: None }
                } else {
                    revision.push_patch(0, b"k", loaded.record(), offset..offset + len);
                    Op::Patch { key: b"k", offset, bytes: &value[offset..] }
                };
                Effect { db: 0, op }.encode(&mut copied);
                if offset % 3 == 0 {
                    whole.append(&mut revision);
                }
            }
            whole.append(&mut revision);
            let mut read = Vec::new();
            for start in (0..whole.len()).step_by(chunk_len) {
                whole.copy_into(start..whole.len().min(start + chunk_len), &mut read);
            }
            prop_assert!(read == copied);
            let outline = whole.without_shared_values();
            prop_assert_eq!(Effect::count(&outline), Some(writes.len() as u64));
            prop_assert!(outline.len() <= writes.len() * LONGEST_COPY);
        }
    }
}
