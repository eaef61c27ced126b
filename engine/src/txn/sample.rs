//! A key at random.

use std::ops::ControlFlow::Break;

use rand::RngExt;
use skipkv_collections::{Direction, Probe, pin};

use super::access::{Access, BYTES_PER_KEY, Busy};
use crate::key::interval::Interval;

/// After this many keys that turn out to be gone, the first live one will do.
const MOST_DRAWS: usize = 64;
/// A draw counts as this many keys.
const KEYS_PER_DRAW: usize = 16;

impl Access<'_> {
    /// A live key of the selected database, still encoded. `None` if it was empty at some instant.
    pub fn random_key(&mut self) -> Result<Option<Vec<u8>>, Busy> {
        for _ in 0..MOST_DRAWS {
            self.spend(KEYS_PER_DRAW * BYTES_PER_KEY)?;
            let Some(key) = self.draw() else { break };
            // It may have expired, or belong to a transaction that has yet to commit.
            if self.contains(&Probe::new(&key))? {
                return Ok(Some(key));
            }
        }
        self.read_range(&[Interval::everything()], Direction::Forward, |walk| {
            let mut first = None;
            walk.for_each(|record| {
                first = Some(record.key().to_vec());
                Break(())
            })?;
            Ok(first)
        })
    }

    fn draw(&self) -> Option<Vec<u8>> {
        let (guard, mut random) = (&pin(), rand::rng());
        let map = self.database.table(guard).map();
        map.sample(&mut |end| random.random_range(0..end), guard).map(|entry| entry.key().to_vec())
    }
}
