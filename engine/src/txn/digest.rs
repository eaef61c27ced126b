//! A hash of all the data at one revision, by which a cluster's members compare their copies.
//!
//! It is the 128-bit XXH3 of every key as a snapshot encodes it, in the order of the databases and then
//! of the keys. So it covers the database, the key, the value and the expiry time, and
//! nothing of how a backend lays them out. An expired key counts until a revision has removed it.

use std::ops::ControlFlow::Continue;

use skipkv_collections::record::Record;
use xxhash_rust::xxh3::Xxh3Default;

use super::keyspace::Keyspace;
use super::snapshot::gauge_of;
use crate::commit::record;
use crate::key::Db;
use crate::key::order::KeyText;
use crate::key::set::LockSet;
use crate::lock::acquire::Patience;
use crate::lock::scans::Scanning;
use crate::value::effect::Effect;

/// A digest that has its instant. Writers keep the old states for it until it has passed them.
pub struct DigestScan {
    scanning: Scanning,
    /// It covers just the revisions up to this one.
    pub revision: u64,
}

impl Keyspace {
    /// For a leader: begins a digest, and has the followers begin one at the same revision.
    pub fn order_digest(&self) -> DigestScan {
        let order = || Some(self.pipeline.push_record(record::Record::Digest));
        let (scanning, revision, _) = self.scan_everything(order);
        DigestScan { scanning, revision: revision.expect("it was cut") }
    }

    /// For a follower that has just applied this revision.
    pub(crate) fn begin_digest(&self, revision: u64) -> DigestScan {
        DigestScan { scanning: self.scan_everything(|| Some(revision)).0, revision }
    }
}

impl DigestScan {
    /// Reads all the keys, which blocks. It gives up once `goes_on` refuses the bytes of old values that
    /// writers hold for it.
    pub fn finish(
        mut self,
        space: &Keyspace,
        mut goes_on: impl FnMut(usize) -> bool,
    ) -> Option<u128> {
        let old_values = gauge_of(&self.scanning);
        self.scanning.wait_for_locks(&LockSet::everything(), Patience::Unlimited).ok()?;
        let (mut databases, mut digester) = (self.scanning.into_each(), Digester::default());
        databases.sort_by_key(|scanning| scanning.scans[0].db);
        for scanning in databases {
            let scan = &scanning.scans[0];
            let mut reader = scan.reader(space.databases.get(scan.db));
            let mut add = |record: Record| {
                digester.add(scan.db, record);
                Continue(())
            };
            while reader.advance(&mut add).is_continue() {
                if !goes_on(old_values()) {
                    return None;
                }
            }
        }
        Some(digester.hasher.digest128())
    }
}

#[derive(Default)]
struct Digester {
    hasher: Xxh3Default,
    text: KeyText,
    head: Vec<u8>,
}

impl Digester {
    /// The head gives the value's length, so no two sets of keys give the same bytes. A value
    /// of another type needs only a head of its own, and its elements in a fixed order.
    fn add(&mut self, db: Db, record: Record) {
        let (key, Record { value, expires, .. }) = (self.text.decode(record.key()), record);
        self.head.clear();
        Effect::encode_set_head(db, key, value.len(), expires, &mut self.head);
        self.hasher.update(&self.head);
        for chunk in value.chunks(0..value.len()) {
            self.hasher.update(chunk);
        }
    }
}
