//! The limit on memory, and which keys may be evicted to stay within it.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// What may be removed to make room.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Evict {
    /// Nothing: writes that add data are refused
    None,
    /// Any key
    All,
    /// Only keys that have an expiry time
    Expiring,
}

impl Evict {
    /// The policy that is stored as this number.
    pub fn numbered(number: u64) -> Option<Evict> {
        [Evict::None, Evict::All, Evict::Expiring].into_iter().find(|&evict| evict as u64 == number)
    }

    /// The nearest of Redis's `maxmemory-policy` values.
    pub fn redis_name(self) -> &'static str {
        match self {
            Evict::None => "noeviction",
            Evict::All => "allkeys-lru",
            Evict::Expiring => "volatile-lru",
        }
    }

    /// Whether a key with this expiry time may go.
    #[inline]
    pub fn allows(self, expires: Option<u64>) -> bool {
        self == Evict::All || self == Evict::Expiring && expires.is_some()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Budget {
    pub limit: u64,
    pub evict: Evict,
}

impl Budget {
    pub const UNLIMITED: Budget = Budget { limit: Budget::NO_LIMIT, evict: Evict::None };
    /// More than any machine has, with two bits to spare for `CurrentBudget`.
    pub const NO_LIMIT: u64 = u64::MAX >> 2;

    /// The limit, if there is one.
    #[inline]
    pub fn max_memory(self) -> Option<u64> {
        (self.limit < Budget::NO_LIMIT).then_some(self.limit)
    }

    #[inline]
    pub fn evicts(self) -> bool {
        self.evict != Evict::None
    }

    /// Whether writers may keep this many bytes of old values for a backup or a digest. Those are
    /// outside the limit, so they must not take the room above it.
    pub fn has_room_for_old_values(self, bytes: usize) -> bool {
        const LEAST_ROOM: u64 = 16 << 20;
        self.max_memory().is_none_or(|limit| bytes as u64 <= LEAST_ROOM.max(limit / 4))
    }

    /// A write of more bytes than this could empty much of a cache, so it must first be shown to
    /// fit. The keys with an expiry time may be only a small part of the data.
    #[inline]
    pub fn largest_plain_write(self) -> usize {
        match self.evict {
            Evict::None => usize::MAX,
            Evict::All => (self.limit / 16) as usize,
            Evict::Expiring => (self.limit / 64) as usize,
        }
    }

    /// The keys that do not expire may leave next to no room, and then a write of more bytes than
    /// this can be large too.
    #[inline]
    pub fn smallest_large_write(self) -> usize {
        if self.evict == Evict::Expiring { 4 << 10 } else { usize::MAX }
    }

    /// The policy takes the keys that may be evicted to have at least this much room.
    pub fn least_room(self) -> u64 {
        (self.limit / 64).max(1)
    }

    /// About the most that is evicted in one go, and so beyond what is needed.
    #[inline]
    pub fn batch_bytes(self) -> usize {
        (self.limit / 256).clamp(1, 64 << 10) as usize
    }
}

/// A budget that can change while the server runs. It is one word, because a new limit with the
/// old policy could evict keys that neither budget would.
pub struct CurrentBudget(AtomicU64);

impl CurrentBudget {
    pub fn new(budget: Budget) -> Self {
        CurrentBudget(AtomicU64::new(pack(budget)))
    }

    #[inline(always)]
    pub fn get(&self) -> Budget {
        unpack(self.0.load(Relaxed))
    }

    /// `change` may run more than once; its last answer counts.
    pub fn update(&self, change: impl Fn(Budget) -> Budget) {
        _ = self.0.fetch_update(Relaxed, Relaxed, |word| Some(pack(change(unpack(word)))));
    }
}

fn pack(Budget { limit, evict }: Budget) -> u64 {
    limit.min(Budget::NO_LIMIT) << 2 | evict as u64
}

#[inline(always)]
fn unpack(word: u64) -> Budget {
    let evict = match word & 3 {
        0 => Evict::None,
        1 => Evict::All,
        _ => Evict::Expiring,
    };
    Budget { limit: word >> 2, evict }
}
