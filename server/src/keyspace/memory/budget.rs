//! The limit on memory, and which keys may be evicted to stay within it.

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

#[derive(Clone, Copy)]
pub struct Budget {
    pub limit: u64,
    pub evict: Evict,
}

impl Budget {
    pub const UNLIMITED: Budget = Budget { limit: u64::MAX, evict: Evict::None };

    #[inline]
    pub fn evicts(self) -> bool {
        self.evict != Evict::None
    }

    /// About the most that is evicted in one go, and so beyond what is needed.
    #[inline]
    pub fn batch_bytes(self) -> usize {
        (self.limit / 256).clamp(1, 64 << 10) as usize
    }
}
