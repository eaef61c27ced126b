//! What a member tells the others of its data, its clocks and its flags.

use skipkv_engine::Evict;
use skipkv_engine::disk::raft::codec::{Codec, struct_codec};

#[derive(Clone, Copy, Debug, Default)]
pub struct Report {
    /// The last digest that it has finished, and the revision of the last that it has begun.
    pub digest: Option<Digest>,
    pub digest_begun: Option<u64>,
    /// How many snapshots it has taken since its start.
    pub snapshots: u64,
    /// The cluster's time if it knows that, and its machine's, in Unix microseconds.
    pub cluster_time: Option<u64>,
    pub system_time: u64,
    /// Its `--max-memory` and `--evict`.
    pub flags: BudgetChange,
}

/// The hash of all of a member's data at a committed revision.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Digest {
    pub revision: u64,
    pub hash: u128,
}

/// The parts of a budget that are given.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct BudgetChange {
    pub limit: Option<u64>,
    pub evict: Option<Evict>,
}

struct_codec!(Report { digest, digest_begun, snapshots, cluster_time, system_time, flags });
struct_codec!(Digest { revision, hash });

impl Codec for BudgetChange {
    fn put(&self, out: &mut Vec<u8>) {
        (self.limit, self.evict.map(|evict| evict as u64)).put(out);
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        match Codec::take(input)? {
            (limit, Some(number)) => Some(Self { limit, evict: Some(Evict::numbered(number)?) }),
            (limit, None) => Some(Self { limit, evict: None }),
        }
    }
}
