//! Saving everything as of one revision.

use std::ops::ControlFlow::{self, Continue};
use std::sync::OnceLock;

use skipkv_collections::Direction;
use skipkv_collections::record::Record;

use super::Keyspace;
use super::effect::{Effect, Op};
use super::interval::Interval;
use super::lock_set::LockSet;
use super::order::KeyText;
use super::scan::Scan;

impl Keyspace {
    /// Gives `write` every key as encoded effects, a few at a time, while commands go on. Keys that
    /// have expired are among them until a revision has removed them.
    ///
    /// `cut` returns the journal's last revision, or `None` to give up. The snapshot shows just the
    /// revisions up to that one. Writers wait for `cut`, but `write` may take its time.
    pub fn snapshot(
        &self,
        cut: impl FnOnce() -> Option<u64>,
        mut write: impl FnMut(&[u8]) -> ControlFlow<()>,
    ) {
        const WORTH_WRITING: usize = 256 << 10;
        // A database that is made after the cut is empty at the cut.
        let (in_use, mut revision) = (self.databases.in_use(), None);
        let scans = in_use.iter().map(|&db| {
            let mut scan = Scan::new(db, &[Interval::everything()], Direction::Forward);
            scan.revision = Some(OnceLock::new());
            scan
        });
        let mut scanning = self.locks.start_scans(
            scans,
            || (),
            |scans| {
                revision = cut();
                for (cut, revision) in
                    scans.iter().filter_map(|s| s.revision.as_ref().zip(revision))
                {
                    cut.get_or_init(|| revision);
                }
            },
        );
        drop(in_use);
        let mut everything = LockSet::default();
        everything.add_everything();
        if revision.is_none() || scanning.wait_for_locks(&everything, true).is_err() {
            return;
        }

        let (mut effects, mut text) = (Vec::new(), KeyText::default());
        for scanning in scanning.into_each() {
            let scan = &scanning.scans[0];
            let (db, mut reader) = (scan.db, scan.reader(self.databases.get(scan.db)));
            loop {
                // Large values wait until the thread is unpinned, and go out one by one.
                let mut later = Vec::new();
                let mut encode = |record: Record, out: &mut Vec<u8>| {
                    let (key, Record { value, expires, .. }) = (text.decode(record.key()), record);
                    Effect { db, op: Op::Set { key, value, expires } }.encode(out);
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
                        if write(&effects).is_break() {
                            return;
                        }
                        effects.clear();
                    }
                    let Some(saved) = later.next() else { break };
                    saved.load().iter().for_each(|loaded| encode(loaded.record(), &mut effects));
                }
                if flow.is_break() {
                    break;
                }
            }
        }
        _ = write(&effects);
    }
}
