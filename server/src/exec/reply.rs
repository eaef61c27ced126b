//! The reply under way, and how large it may grow.

use std::cell::Cell;
use std::ops::{Deref, DerefMut, Range};

use skipkv_engine::{Decoded, Record, Value};
use skipkv_protocol::{Dialect, ReplyWriter};

use super::fail::{Fail, Outcome, error, too_large};
use crate::client_memory::{Account, ClientMemory};

/// A [`ReplyWriter`] that checks values before it copies them. Past `--max-reply-size` a reply is
/// an error. Past what a worker may copy, it is left to the blocking pool. There it counts as
/// client memory while it grows.
pub struct Reply<'a> {
    writer: ReplyWriter<'a>,
    limit: usize,
    /// The size that needs no further check. It is never over the limit.
    budget: Cell<usize>,
    /// This is `None` on a worker, whose budget cannot grow.
    meter: Option<(&'a ClientMemory, &'a Account)>,
    start: usize,
}

impl<'a> Reply<'a> {
    /// `account` is `None` on a worker.
    #[inline]
    pub fn new(
        output: &'a mut Vec<u8>,
        limit: usize,
        memory: &'a ClientMemory,
        account: Option<&'a Account>,
    ) -> Self {
        Reply {
            writer: ReplyWriter::new(output, Dialect::Resp2),
            limit,
            budget: Cell::new(limit.min(memory.largest_unreserved_reply())),
            meter: account.map(|account| (memory, account)),
            start: 0,
        }
    }

    /// Starts the reply to the next request, and says where.
    #[inline]
    pub fn begin(&mut self) -> usize {
        self.start = self.position();
        self.start
    }

    #[inline]
    pub fn size(&self) -> usize {
        self.position() - self.start
    }

    /// How many more bytes the limit allows.
    pub fn room(&self) -> usize {
        self.limit.saturating_sub(self.size())
    }

    /// Fails if the reply has grown too large.
    #[inline]
    pub fn check_size(&self) -> Outcome {
        if self.size() <= self.budget.get() { Ok(()) } else { self.overflow(self.size()) }
    }

    /// Fails if a value of this length would make the reply too large.
    #[inline]
    pub fn check_room(&self, len: usize) -> Outcome {
        const MORE_THAN_ANY_FRAMING: usize = 32;
        let is_plenty = self.size() + len + MORE_THAN_ANY_FRAMING <= self.budget.get();
        if is_plenty { Ok(()) } else { self.check_exactly(len) }
    }

    #[cold]
    fn check_exactly(&self, len: usize) -> Outcome {
        let digits = len.checked_ilog10().unwrap_or(0) as usize + 1;
        let size = self.size() + len + digits + "$\r\n\r\n".len();
        if size <= self.budget.get() { Ok(()) } else { self.overflow(size) }
    }

    #[cold]
    fn overflow(&self, size: usize) -> Outcome {
        if size > self.limit {
            return Err(self.too_large());
        }
        let granted =
            self.meter.and_then(|(memory, account)| memory.grow_reply(account, self.size(), size));
        self.budget.set(granted.ok_or(Fail::Busy)?.min(self.limit));
        Ok(())
    }

    #[cold]
    pub fn too_large(&self) -> Fail {
        let message = too_large("the reply", self.limit, "--max-reply-size");
        error(message + "; ask for less at a time, as with LIMIT")
    }

    #[inline]
    pub fn bytes(&mut self, bytes: &[u8]) -> Outcome {
        self.check_room(bytes.len())?;
        self.bulk(bytes);
        Ok(())
    }

    /// A key, given encoded. An integer is short, so it is checked once it is written.
    #[inline(always)]
    pub fn key(&mut self, encoded: &[u8]) -> Outcome {
        match Decoded::new(encoded) {
            Decoded::Text(text) => self.bytes(text),
            Decoded::Integer(number) => {
                self.bulk_integer(number);
                self.check_size()
            }
        }
    }

    #[inline]
    pub fn value(&mut self, value: Value) -> Outcome {
        match value {
            Value::Flat(bytes) => self.bytes(bytes),
            Value::Rope(_) => self.part(value, 0..value.len()),
        }
    }

    /// A key's value, or nothing if the key is absent.
    #[inline]
    pub fn value_of(&mut self, record: Option<Record>) -> Outcome {
        match record {
            Some(record) => self.value(record.value)?,
            None => self.null(),
        }
        Ok(())
    }

    #[inline(never)]
    pub fn part(&mut self, value: Value, range: Range<usize>) -> Outcome {
        self.check_room(range.len())?;
        self.bulk_from(range.len(), value.chunks(range));
        Ok(())
    }
}

impl<'a> Deref for Reply<'a> {
    type Target = ReplyWriter<'a>;

    #[inline]
    fn deref(&self) -> &ReplyWriter<'a> {
        &self.writer
    }
}

impl DerefMut for Reply<'_> {
    #[inline]
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.writer
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: usize = 1 << 20;

    #[test]
    fn a_growing_reply_counts_and_gives_up_at_the_limit_if_its_command_can() {
        for may_give_up in [false, true] {
            let (memory, [account, other]) =
                (ClientMemory::new(3 * MIB), <[Account; 2]>::default());
            memory.update(&other, |other| (other.in_use, other.is_exempt) = (50 * MIB, true));
            assert!(memory.begin_reply(&account, may_give_up));
            let (mut output, value) = (Vec::new(), [0; 64 << 10]);
            let mut reply = Reply::new(&mut output, 100 * MIB, &memory, Some(&account));
            let outcome = (0..128).try_for_each(|_| reply.bytes(&value));
            assert_eq!(matches!(outcome, Err(Fail::Busy)), may_give_up);
            assert_eq!(reply.size() < 3 * MIB, may_give_up);
            match memory.take_refused_reply(&account) {
                Some(room) => assert!(may_give_up && room > 2 * reply.size()),
                None => assert!(!may_give_up && memory.used() >= 50 * MIB + reply.size()),
            }
        }
    }
}
