//! This member's last digest, and those that it has heard from the others.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Instant;

use parking_lot::Mutex;
use skipkv_engine::disk::raft::StoredMembership;
use skipkv_engine::{DigestScan, Keyspace};

use super::comparison::Comparison;
use super::wire::{Digest, Report};

/// A member whose data differs leaves this file in its directory, so that a restart does not bring it back.
const VERDICT_FILE: &str = "diverged.txt";

pub struct Digests {
    directory: PathBuf,
    known: Mutex<KnownDigests>,
    /// Held during a comparison that this member has ordered. It keeps the last one's start and reply.
    pub last_order: tokio::sync::Mutex<Option<(Instant, Result<String, String>)>>,
    /// The last reply which said that all members agree.
    pub last_agreement: Mutex<String>,
}

#[derive(Default)]
struct KnownDigests {
    /// The revision of the last digest that this member has begun. It only grows, until the data is replaced.
    begun: Option<u64>,
    own: Option<Digest>,
    /// By member and revision: each one's latest hash, and the one that matches `own`.
    heard: BTreeMap<(u64, u64), u128>,
    /// How many snapshots each member has taken.
    snapshots: BTreeMap<u64, u64>,
    has_new_snapshot: bool,
}

impl Digests {
    /// Fails if the directory's data has been found to differ.
    pub fn open(directory: &Path) -> Result<Digests, String> {
        let file = directory.join(VERDICT_FILE);
        if let Ok(verdict) = fs::read(&file) {
            return Err(format!("{file:?} says: {}", String::from_utf8_lossy(&verdict).trim_end()));
        }
        let (known, last_order, last_agreement) = Default::default();
        Ok(Digests { directory: directory.into(), known, last_order, last_agreement })
    }

    /// Keeps the directory from being opened again. It blocks.
    pub fn record_verdict(&self, verdict: &str) -> io::Result<()> {
        let mut file = File::create(self.directory.join(VERDICT_FILE))?;
        writeln!(file, "{verdict}")?;
        file.sync_all()?;
        File::open(&self.directory)?.sync_all()
    }

    pub fn begin(&self, revision: u64) {
        let known = &mut *self.known.lock();
        known.begun = known.begun.max(Some(revision));
    }

    /// Reads all the data, unless a later digest begins or the member closes. It blocks.
    pub fn finish(&self, scan: DigestScan, keyspace: &Keyspace, is_closing: &AtomicBool) {
        let revision = scan.revision;
        let goes_on = || self.known.lock().begun == Some(revision) && !is_closing.load(SeqCst);
        let Some(hash) = scan.finish(keyspace, goes_on) else { return };
        let known = &mut *self.known.lock();
        if known.begun == Some(revision) {
            known.own = Some(Digest { revision, hash });
            known.heard.retain(|&(_, of), _| of >= revision);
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
        known.has_new_snapshot |= known.snapshots.insert(id, count).unwrap_or(0) < count;
    }

    /// Whether any member has taken a snapshot since the last call.
    pub fn take_new_snapshot(&self) -> bool {
        std::mem::take(&mut self.known.lock().has_new_snapshot)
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
