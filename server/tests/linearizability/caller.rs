//! Random calls of every kind.

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::model::{Call, FAR, KEYS};

/// Makes up one client's calls.
pub struct Caller {
    random: SmallRng,
    pub db: usize,
    /// Database 0 has the fillers, and so is never flushed.
    has_fillers: bool,
}

impl Caller {
    pub fn new(seed: u64, has_fillers: bool) -> Caller {
        Caller { random: SmallRng::seed_from_u64(seed), db: 0, has_fillers }
    }

    /// Transactions and scripts nest this deep in it, and only a script in a transaction.
    pub fn call(&mut self, depth: u8) -> Call {
        let [key, other] = [(); 2].map(|()| KEYS[self.random.random_range(0..KEYS.len())]);
        let value = self.random.random_range(0..1_000_000);
        match self.random.random_range(0..[28, 34, 40][usize::from(depth)]) {
            0 | 1 => Call::Get(key),
            2..=4 => Call::Set(key, value),
            5 => Call::SetExpired(key),
            6 => Call::Del(key),
            7 | 8 => Call::Append(key, value),
            9 => Call::SetRange(key, value),
            10 => Call::Expire(key, FAR + value),
            11 => Call::Persist(key),
            12 => Call::ExpiryTime(key),
            13 => Call::GetAll,
            14 | 15 => Call::SetTwo(key, other, value),
            16 => Call::Rename(key, other),
            17 => Call::Move(key, 1 - self.db),
            18 | 19 => Call::Range,
            20 => Call::Count,
            21 => Call::Size,
            22 => Call::PopPair(key & !1),
            23 => Call::DelPair(key & !1),
            24 if self.db == 1 || !self.has_fillers && value % 2 == 0 => Call::FlushDb,
            24 if !self.has_fillers => Call::FlushAll,
            24 | 25 => Call::SlowKeys,
            26 | 27 => {
                self.db = usize::from(value % 3 == 0);
                Call::Select(self.db)
            }
            28..=33 => {
                // A script's `SELECT` ends with the script.
                let (db, calls) = (self.db, (0..4).map(|_| self.call(0)).collect());
                self.db = db;
                match value % 6 {
                    0 => Call::Stopped(calls),
                    kind => Call::Script([key, other][..kind as usize % 3].to_vec(), calls),
                }
            }
            _ => Call::Transaction((0..4).map(|_| self.call(1)).collect()),
        }
    }
}
