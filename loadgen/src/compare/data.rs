//! The data sets: which keys a server holds, with which values and lifetimes.

use crate::output::grouped;
use crate::store::{Lifetime, Records, Spelling};
use crate::workload::{Distribution, LIFETIME, Mix, Workload};

pub const TEXT_PREFIX: &str = "user:";
const PAGE_SIZE: usize = 4096;
const MIXED_SIZES: [usize; 2] = [16, 2048];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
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
    pub kind: Kind,
    pub keys: u64,
}

impl Data {
    pub const SMALL: Data = Data { kind: Kind::Integers, keys: 500 };

    /// How many different keys requests may name.
    pub fn space(self) -> u64 {
        if self.kind == Kind::Integers { 2 * self.keys } else { self.keys }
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
            Kind::Integers => Records::integers(0),
            Kind::Text => Records::text(TEXT_PREFIX, 32),
            Kind::Sessions => sessions(Lifetime::Seconds(LIFETIME..=LIFETIME)),
            Kind::Scattered => sessions(Lifetime::Seconds(LIFETIME..=24 * LIFETIME)),
            Kind::ShortLived => sessions(Lifetime::Millis(1..=100)),
            Kind::Counters => Records::new("c:", Spelling::Number, 0),
            Kind::Pages => Records::new("p:", Spelling::Uuid, PAGE_SIZE),
            Kind::Cached(size) => Records::new("k:", Spelling::Uuid, size),
            Kind::Urls => Records::new("https://", Spelling::Url, 100),
            Kind::Mixed => {
                Records::text(TEXT_PREFIX, MIXED_SIZES[1]).with_sizes_from(MIXED_SIZES[0])
            }
        }
    }

    pub fn describe(self) -> String {
        let what = match self.kind {
            Kind::Integers => format!("of {} integers", grouped(self.space())),
            Kind::Text => "text keys".into(),
            Kind::Sessions | Kind::Scattered | Kind::ShortLived => "session keys".into(),
            Kind::Counters if self.keys == 1 => "counter".into(),
            Kind::Counters => "counters".into(),
            Kind::Pages => format!("pages of {} KiB", PAGE_SIZE >> 10),
            Kind::Cached(size) => {
                format!("UUID keys with values of {} bytes", grouped(size as u64))
            }
            Kind::Urls => "URL keys".into(),
            Kind::Mixed => {
                let [smallest, largest] = MIXED_SIZES.map(|size| grouped(size as u64));
                format!("text keys with values of {smallest} to {largest} bytes")
            }
        };
        let expiry =
            self.records().lifetime.map(|lifetime| format!(" with {}", lifetime.describe()));
        format!("{} {what}{}", grouped(self.keys), expiry.unwrap_or_default())
    }
}
