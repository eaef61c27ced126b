//! Looks for a key that makes a range [ambiguous](crate::key::ambiguity).

use std::ops::ControlFlow::{Break, Continue};
use std::sync::atomic::Ordering::Relaxed;

use skipkv_collections::record::Loaded;
use skipkv_collections::{Direction, pin};

use super::access::{Access, Busy};
use super::keyspace::Keyspace;
use crate::key::Db;
use crate::key::interval::Interval;
use crate::key::order::{Key, KeyOrder};
use crate::key::selection::Cut;

impl Keyspace {
    /// The order that was last chosen for this data. The data directory and backups record it.
    #[inline]
    pub fn intended_order(&self) -> KeyOrder {
        if self.is_meant_bytewise.load(Relaxed) { KeyOrder::Bytes } else { KeyOrder::Numeric }
    }

    /// Takes the order that a file records, unless this server was given one.
    pub fn inherit_order(&self, recorded: KeyOrder) {
        if !self.has_chosen_order {
            self.is_meant_bytewise.store(recorded == KeyOrder::Bytes, Relaxed);
        }
    }

    /// Where a database may have keys that are disputed between two cuts.
    #[inline]
    pub fn disputed_intervals(&self, db: Db, from: Cut, to: Cut) -> Vec<Interval> {
        debug_assert_eq!(self.order, KeyOrder::Numeric);
        let is_meant_bytewise = self.intended_order() == KeyOrder::Bytes;
        self.databases.get(db).table(&pin()).kinds.disputed_intervals(from, to, is_meant_bytewise)
    }
}

impl Access<'_> {
    /// The first live key of the [disputed intervals](Keyspace::disputed_intervals), still encoded.
    pub fn first_disputed(&mut self, intervals: &[Interval]) -> Result<Option<Key>, Busy> {
        let mut first = None;
        if !self.is_locked() {
            return self.read_range(intervals, Direction::Forward, |walk| {
                walk.for_each(|record| {
                    first = Some(Key::from_slice(record.key()));
                    Break(())
                })?;
                Ok(first.take())
            });
        }
        // The lock lacks these intervals if the table got its first such key after the lock was
        // planned. So this leaves expired keys in place, which a walk would remove.
        let guard = &pin();
        for interval in intervals {
            let map = self.database.table(guard).map();
            map.scan(interval.bounds(), Direction::Forward, guard, &mut |entry| {
                if self.clock.has_expired(&Loaded::new(entry).record()) {
                    return Continue(());
                }
                first = Some(Key::from_slice(entry.key()));
                Break(())
            });
            if first.is_some() {
                break;
            }
        }
        Ok(first)
    }
}
