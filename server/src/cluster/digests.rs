//! This member's last digest, and those that it has heard from the others.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Instant;

use parking_lot::Mutex;
use skipkv_engine::disk::raft::StoredMembership;
use skipkv_engine::{DigestScan, Keyspace};

use super::comparison::Comparison;
use super::wire::{Digest, Report};

#[derive(Default)]
pub struct Digests {
    known: Mutex<KnownDigests>,
    /// Held during a comparison that this member has ordered. It keeps the last one's start and reply.
    pub last_order: tokio::sync::Mutex<Option<(Instant, Result<String, String>)>>,
    /// The data comes from a release whose members could differ unnoticed, so the first leader compares it.
    pub verifies_first: AtomicBool,
    /// The last reply which said that all members agree.
    pub last_agreement: Mutex<String>,
}

#[derive(Default)]
struct KnownDigests {
    /// The revision of the last digest that this member has begun, unless it has given that up.
    begun: Option<u64>,
    own: Option<Digest>,
    /// By member and revision: each one's latest hash, and the one that matches `own`.
    heard: BTreeMap<(u64, u64), u128>,
    /// How many snapshots each member has taken.
    snapshots: BTreeMap<u64, u64>,
    has_unverified_snapshot: bool,
}

impl Digests {
    pub fn begin(&self, revision: u64) {
        let known = &mut *self.known.lock();
        known.begun = known.begun.max(Some(revision));
    }

    /// Reads all the data, unless a later digest begins, the member closes, or the values that writers
    /// keep for it take too much memory. It blocks.
    pub fn finish(&self, scan: DigestScan, keyspace: &Keyspace, is_closing: &AtomicBool) {
        let revision = scan.revision;
        let goes_on = |old_values| {
            self.known.lock().begun == Some(revision)
                && !is_closing.load(SeqCst)
                && keyspace.budget().has_room_for_old_values(old_values)
        };
        let hash = scan.finish(keyspace, goes_on);
        let known = &mut *self.known.lock();
        match hash {
            _ if known.begun != Some(revision) => {}
            Some(hash) => {
                known.own = Some(Digest { revision, hash });
                known.heard.retain(|&(_, of), _| of >= revision);
            }
            None => known.begun = None,
        }
    }

    /// Call it when the leader's snapshot replaces the data, of which the digest then says nothing.
    pub fn forget_own(&self) {
        let known = &mut *self.known.lock();
        (known.begun, known.own) = (None, None);
    }

    /// The revision of the last digest that has begun, and the last that is finished.
    pub fn own(&self) -> (Option<u64>, Option<Digest>) {
        let known = self.known.lock();
        (known.begun, known.own)
    }

    pub fn hear(&self, id: u64, Digest { revision, hash }: Digest) {
        let known = &mut *self.known.lock();
        let own = known.own.map(|own| own.revision);
        known.heard.retain(|&(other, of), _| other != id || Some(of) == own || of > revision);
        known.heard.insert((id, revision), hash);
    }

    pub fn hear_report(&self, id: u64, report: &Report) {
        if let Some(digest) = report.digest {
            self.hear(id, digest);
        }
        self.count_snapshots(id, report.snapshots);
    }

    pub fn has_heard(&self, id: u64, revision: u64) -> bool {
        self.known.lock().heard.contains_key(&(id, revision))
    }

    pub fn count_snapshots(&self, id: u64, count: u64) {
        let known = &mut *self.known.lock();
        known.has_unverified_snapshot |= known.snapshots.insert(id, count).unwrap_or(0) < count;
    }

    /// Whether any member has taken a snapshot since the last call.
    pub fn take_new_snapshot(&self) -> bool {
        std::mem::take(&mut self.known.lock().has_unverified_snapshot)
    }

    /// The current members' hashes at the revision of this one's last digest, as far as it has them.
    pub fn comparison(&self, me: u64, membership: &StoredMembership) -> Option<Comparison> {
        let known = self.known.lock();
        let Digest { revision, hash } = known.own?;
        let heard = |(&id, _)| Some((id, *known.heard.get(&(id, revision))?));
        let hashes = membership.nodes().filter_map(heard).chain([(me, hash)]).collect();
        Some(Comparison { revision, hashes, voters: membership.voter_ids().collect() })
    }
}
