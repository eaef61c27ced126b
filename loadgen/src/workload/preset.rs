//! The six core workloads of the Yahoo! Cloud Serving Benchmark.

use super::{Distribution, Mix, Op, RANGE_LENGTH, Workload};

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Preset {
    /// Update heavy: 50 % get, 50 % set, Zipf
    #[value(name = "ycsb-a")]
    A,
    /// Read mostly: 95 % get, 5 % set, Zipf
    #[value(name = "ycsb-b")]
    B,
    /// Read only: 100 % get, Zipf
    #[value(name = "ycsb-c")]
    C,
    /// Read latest: 95 % get of recent keys, 5 % insert
    #[value(name = "ycsb-d")]
    D,
    /// Short ranges: 95 % range of 1 to 100 records, 5 % insert, Zipf
    #[value(name = "ycsb-e")]
    E,
    /// Read-modify-write: 50 % get, 50 % get then set, Zipf
    #[value(name = "ycsb-f")]
    F,
}

impl Preset {
    /// YCSB's record is ten fields of 100 bytes.
    pub const VALUE_SIZE: usize = 1000;

    pub fn workload(self, keys: u64) -> Workload {
        let shares = match self {
            Preset::A => vec![(Op::Get, 50), (Op::Set, 50)],
            Preset::B => vec![(Op::Get, 95), (Op::Set, 5)],
            Preset::C => vec![(Op::Get, 100)],
            Preset::D => vec![(Op::Get, 95), (Op::Insert, 5)],
            Preset::E => vec![(Op::Range, 95), (Op::Insert, 5)],
            Preset::F => vec![(Op::Get, 50), (Op::ReadModifyWrite, 50)],
        };
        let distribution =
            if self == Preset::D { Distribution::Latest } else { Distribution::Zipf };
        Workload {
            range_lengths: 1..=RANGE_LENGTH,
            ..Workload::new(Mix(shares), keys, distribution)
        }
    }
}
