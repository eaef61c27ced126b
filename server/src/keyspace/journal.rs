//! What persistence needs of the keyspace: the stream of changes, a snapshot, and loading.

use std::ops::ControlFlow::{self, Continue};
use std::sync::Arc;

use skipkv_collections::{Change, Direction, Probe, pin};

use super::scan::Snapshot;
use super::{Access, Caller, Interval, KeyText, Keyspace, Record, Scratch};

const NEVER_BUSY: &str = "a patient caller waits";

/// What a key holds after a change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Effect<'a> {
    /// The key as the user sent it.
    pub key: &'a [u8],
    /// `None` if the key was removed.
    pub value: Option<&'a [u8]>,
    /// Unix time in milliseconds.
    pub deadline: Option<u64>,
}

impl<'a> Effect<'a> {
    pub(super) fn new(key: &'a [u8], record: Option<Record<'a>>) -> Self {
        let deadline = record.and_then(|record| record.deadline);
        Effect { key, value: record.map(|record| record.value), deadline }
    }
}

/// Receives every change, in an order that replays to the same data. Expiring is no change.
pub trait Journal: Send + Sync {
    /// The error to give write commands, if they cannot be recorded.
    fn refusal(&self) -> Option<String>;

    /// Adds one key's change to a record.
    fn encode(&self, effect: Effect<'_>, record: &mut Vec<u8>);

    /// Takes the record of one whole command or transaction. Its keys are still locked, so this
    /// must not wait for I/O. Returns the journal's position at the end of the record.
    fn append(&self, record: &[u8]) -> u64;
}

impl Keyspace {
    /// Sends all later changes to `journal`. Call it once, before serving.
    pub fn set_journal(&self, journal: Arc<dyn Journal>) {
        self.gate.start_requiring_locks();
        assert!(self.journal.set(journal).is_ok(), "a keyspace has one journal");
    }

    /// The error to give write commands, if the journal cannot record them.
    #[inline]
    pub fn write_refusal(&self) -> Option<String> {
        self.journal.get()?.refusal()
    }

    /// Applies effects in order, without journaling them.
    pub fn restore(&self, effects: &[Effect<'_>]) {
        let (mut encoded, mut ends) = (Vec::new(), vec![0]);
        for effect in effects {
            self.order.encode_into(effect.key, &mut encoded);
            ends.push(encoded.len());
        }
        self.without_journal(|access| {
            let mut keys: Vec<_> =
                ends.windows(2).map(|ends| Probe::new(&encoded[ends[0]..ends[1]])).collect();
            self.locate(&mut keys, access.guard);
            keys.iter().zip(effects).for_each(|(key, effect)| access.restore(key, *effect));
        });
    }

    /// Lets `work` apply effects, without journaling them, while nothing else runs.
    pub fn repair(&self, work: impl FnOnce(&mut dyn FnMut(Effect<'_>))) {
        self.without_journal(|access| {
            work(&mut |effect| access.restore(&Probe::new(&self.order.encode(effect.key)), effect));
        });
    }

    fn without_journal(&self, work: impl FnOnce(&mut Access)) {
        let (guard, mut scratch) = (pin(), Scratch::default());
        let mut access = Access::new(self, &guard, Caller::Patient, &mut scratch);
        access.journaled = false;
        access.lock_everything().expect(NEVER_BUSY);
        work(&mut access);
        access.commit();
    }

    /// Visits every key in order as it stood when `at_instant` ran, while writes go on. Writers
    /// wait for `at_instant`, but `visit` holds nothing and may take its time.
    pub fn snapshot(
        &self,
        at_instant: impl FnOnce(),
        mut visit: impl FnMut(Effect<'_>) -> ControlFlow<()>,
    ) {
        let all = [Interval::everything()];
        let mut snapshot =
            Snapshot::take(self, Caller::Patient, &all, Direction::Forward, at_instant)
                .expect(NEVER_BUSY);
        let (mut bytes, mut shapes, mut text) = (Vec::new(), Vec::new(), KeyText::default());
        loop {
            // A copy lets the thread unpin before `visit`, which would otherwise hold up freeing.
            let more = snapshot.advance(&pin(), |key, record| {
                if let Some(Record { value, deadline }) = record {
                    let key = text.decode(key);
                    bytes.extend_from_slice(key);
                    bytes.extend_from_slice(value);
                    shapes.push((key.len(), value.len(), deadline));
                }
                Continue(())
            });
            let mut rest = &bytes[..];
            let wanted = shapes.drain(..).try_for_each(|(key_len, value_len, deadline)| {
                let (key, value) = rest[..key_len + value_len].split_at(key_len);
                rest = &rest[key_len + value_len..];
                visit(Effect { key, value: Some(value), deadline })
            });
            bytes.clear();
            if more.is_break() || wanted.is_break() {
                return;
            }
        }
    }
}

impl Access<'_> {
    fn restore(&mut self, key: &Probe, effect: Effect<'_>) {
        let expired = effect.deadline.is_some_and(|deadline| self.now() > deadline);
        let restored = self.update(key, |_| match effect.value {
            Some(value) if !expired => Record::put(key.key(), value, effect.deadline),
            _ => Change::Remove,
        });
        restored.expect(NEVER_BUSY);
    }
}
