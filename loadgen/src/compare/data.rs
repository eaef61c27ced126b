//! The data sets: which keys a server holds, with which values and lifetimes.

use crate::output::grouped;
use crate::store::{Lifetime, Records, Spelling};
use crate::workload::{Distribution, LIFETIME, Mix, Workload};

pub const TEXT_PREFIX: &str = "user:";
const PAGE_SIZE: usize = 4096;
const MIXED_SIZES: [usize; 2] = [16, 2048];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DataKind {
    /// Half of a range of integers, where equal adds and removes keep it.
    Integers,
    Text,
    /// UUID keys that all get the same lifetime.
    Sessions,
    /// Sessions whose expiry times are in no order, and far enough off that none passes.
    Scattered,
    /// Sessions that expire almost at once.
    ShortLived,
    Counters,
    Pages,
    Urls,
    /// Text keys whose values get a new size with every write.
    Mixed,
    /// UUID keys with values of this many bytes.
    Cached(usize),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Data {
    pub kind: DataKind,
    pub keys: u64,
}

impl Data {
    pub const SMALL: Data = Data { kind: DataKind::Integers, keys: 500 };

    /// How many different keys requests may name.
    pub fn space(self) -> u64 {
        if self.kind == DataKind::Integers { 2 * self.keys } else { self.keys }
    }

    pub fn tenfold(self) -> Data {
        Data { keys: 10 * self.keys, ..self }
    }

    pub fn workload(self, mix: &Mix) -> Workload {
        Workload::new(mix.clone(), self.space(), Distribution::Uniform)
    }

    pub fn records(self) -> Records {
        let sessions = |lifetime| Records {
            lifetime: Some(lifetime),
            ..Records::new("s:", Spelling::Uuid, 100)
        };
        match self.kind {
            DataKind::Integers => Records::integers(0),
            DataKind::Text => Records::text(TEXT_PREFIX, 32),
            DataKind::Sessions => sessions(Lifetime::Seconds(LIFETIME..=LIFETIME)),
            DataKind::Scattered => sessions(Lifetime::Seconds(LIFETIME..=24 * LIFETIME)),
            DataKind::ShortLived => sessions(Lifetime::Millis(1..=100)),
            DataKind::Counters => Records::new("c:", Spelling::Number, 0),
            DataKind::Pages => Records::new("p:", Spelling::Uuid, PAGE_SIZE),
            DataKind::Cached(size) => Records::new("k:", Spelling::Uuid, size),
            DataKind::Urls => Records::new("https://", Spelling::Url, 100),
            DataKind::Mixed => {
                Records::text(TEXT_PREFIX, MIXED_SIZES[1]).with_sizes_from(MIXED_SIZES[0])
            }
        }
    }

    pub fn describe(self) -> String {
        let what = match self.kind {
            DataKind::Integers => format!("of {} integers", grouped(self.space())),
            DataKind::Text => "text keys".into(),
            DataKind::Sessions | DataKind::Scattered | DataKind::ShortLived => {
                "session keys".into()
            }
            DataKind::Counters if self.keys == 1 => "counter".into(),
            DataKind::Counters => "counters".into(),
            DataKind::Pages => format!("pages of {} KiB", PAGE_SIZE >> 10),
            DataKind::Cached(size) => {
                format!("UUID keys with values of {} bytes", grouped(size as u64))
            }
            DataKind::Urls => "URL keys".into(),
            DataKind::Mixed => {
                let [smallest, largest] = MIXED_SIZES.map(|size| grouped(size as u64));
                format!("text keys with values of {smallest} to {largest} bytes")
            }
        };
        let expiry =
            self.records().lifetime.map(|lifetime| format!(" with {}", lifetime.describe()));
        format!("{} {what}{}", grouped(self.keys), expiry.unwrap_or_default())
    }
}
