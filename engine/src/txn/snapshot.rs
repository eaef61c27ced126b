//! Saving everything as of one revision, while commands go on.

use std::ops::ControlFlow::{self, Continue};
use std::sync::{Arc, OnceLock, Weak};

use skipkv_collections::Direction;
use skipkv_collections::record::Record;

use super::keyspace::Keyspace;
use crate::key::interval::Interval;
use crate::key::order::KeyText;
use crate::key::set::LockSet;
use crate::lock::acquire::Patience;
use crate::lock::scans::Scanning;
use crate::store::scan::Scan;
use crate::value::effect::{Effect, Op};

/// Every database at one instant. Writers keep the old states for it until it has been written.
pub struct Snapshot<'a> {
    space: &'a Keyspace,
    scanning: Scanning,
    /// It shows just the revisions up to this one.
    pub revision: u64,
    /// Its instant, in Unix milliseconds.
    pub time: u64,
    keeps_expired: bool,
}

/// Gives the bytes of old values that writers hold for some scans at present.
pub(super) fn gauge_of(scanning: &Scanning) -> impl Fn() -> usize + use<> {
    let scans = Vec::from_iter(scanning.scans.iter().map(Arc::downgrade));
    move || scans.iter().filter_map(Weak::upgrade).map(|scan| scan.bytes_held()).sum()
}

impl Keyspace {
    /// Begins a snapshot for the data directory, and writes it.
    pub fn snapshot(
        &self,
        cut: impl FnOnce() -> Option<u64>,
        write: impl FnMut(&[u8]) -> ControlFlow<()>,
    ) {
        if let Some(snapshot) = self.begin_snapshot(cut) {
            _ = snapshot.write(write);
        }
    }

    /// Begins a snapshot of the live keys alone, with or without a log.
    pub fn begin_backup(&self) -> Snapshot<'_> {
        loop {
            let snapshot =
                self.begin_snapshot(|| Some(self.pipeline.last_revision())).expect("it was cut");
            // On a follower, or without a log, a transaction that was under way counts as earlier.
            // If it has made a database since, the scans lack that part of it.
            if snapshot.scanning.scans.len() == self.databases.in_use().len() {
                return Snapshot { keeps_expired: false, ..snapshot };
            }
        }
    }

    /// Begins a snapshot for the data directory. Keys that have expired are in it until a revision has
    /// removed them, since the log goes on from there.
    ///
    /// `cut` gives the last revision, or `None` to give up. Writers wait for `cut`.
    pub(crate) fn begin_snapshot(&self, cut: impl FnOnce() -> Option<u64>) -> Option<Snapshot<'_>> {
        let (mut scanning, revision, time) = self.scan_everything(cut);
        let revision = revision?;
        scanning.wait_for_locks(&LockSet::everything(), Patience::Unlimited).ok()?;
        Some(Snapshot { space: self, scanning, revision, time, keeps_expired: true })
    }

    /// Starts a scan of each database, and gives what `cut` gave and the time. The scans have yet to
    /// wait for the transactions under way.
    pub(super) fn scan_everything(
        &self,
        cut: impl FnOnce() -> Option<u64>,
    ) -> (Scanning, Option<u64>, u64) {
        // A database that is made after the cut is empty at the cut.
        let (in_use, mut revision, mut time) = (self.databases.in_use(), None, 0);
        let scans = in_use.iter().map(|&db| {
            let mut scan = Scan::new(db, &[Interval::everything()], Direction::Forward);
            scan.revision = Some(OnceLock::new());
            scan
        });
        let scanning = self.locks.start_scans(
            scans,
            || time = self.clock.read(),
            |scans| {
                revision = cut();
                for (cut, revision) in
                    scans.iter().filter_map(|s| s.revision.as_ref().zip(revision))
                {
                    cut.get_or_init(|| revision);
                }
            },
        );
        (scanning, revision, time)
    }
}

impl Snapshot<'_> {
    /// Gives a way to ask, while it is being written, how much memory its old states take.
    pub fn gauge(&self) -> impl Fn() -> usize + use<> {
        gauge_of(&self.scanning)
    }

    /// Gives `write` every key as encoded effects, a few at a time, until it breaks. It may take its
    /// time, and is called at least once.
    pub fn write(self, mut write: impl FnMut(&[u8]) -> ControlFlow<()>) -> ControlFlow<()> {
        const WORTH_WRITING: usize = 256 << 10;
        let cutoff = if self.keeps_expired { 0 } else { self.time };
        let (mut effects, mut text) = (Vec::new(), KeyText::default());
        for scanning in self.scanning.into_each() {
            let scan = &scanning.scans[0];
            let (db, mut reader) = (scan.db, scan.reader(self.space.databases.get(scan.db)));
            loop {
                // Large values wait until the thread is unpinned, and go out one by one.
                let mut later = Vec::new();
                let mut encode = |record: Record, out: &mut Vec<u8>| {
                    let (key, Record { value, expires, .. }) = (text.decode(record.key()), record);
                    if expires.is_none_or(|time| time >= cutoff) {
                        Effect { db, op: Op::Set { key, value, expires } }.encode(out);
                    }
                };
                let flow = reader.advance(|record| {
                    if later.is_empty() && effects.len() + record.value.len() < 2 * WORTH_WRITING {
                        encode(record, &mut effects);
                    } else {
                        later.push(record.save());
                    }
                    Continue(())
                });
                let mut later = later.into_iter();
                loop {
                    if effects.len() >= WORTH_WRITING {
                        write(&effects)?;
                        effects.clear();
                        effects.shrink_to(4 * WORTH_WRITING);
                    }
                    let Some(saved) = later.next() else { break };
                    if let Some(loaded) = saved.load() {
                        encode(loaded.record(), &mut effects);
                    }
                }
                if flow.is_break() {
                    break;
                }
            }
        }
        write(&effects)
    }
}
