//! How a scan gets its instant. It locks nothing, and holds up no writer.
//!
//! A scan comes after the locks that were running when it entered the registry, and waits for those that
//! overlap it. It comes before all later writes, which hand it what they replace. A lock that was still
//! waiting, or that grows, counts as later.

use std::sync::Arc;

use smallvec::SmallVec;

use super::entry::{BRIEF_TIME, Conflict, Patience};
use super::slots::LockList;
use super::sync::{Instant, Scan};
use super::table::LockTable;
use crate::key::set::LockSet;

/// Each write is shown to every scan, so a request keeps its scan while it is suspended only if there
/// were fewer than this.
const MOST_PARKED: usize = 64;

/// Scans in the registry. Dropping this ends them.
pub struct Scanning {
    table: Arc<LockTable>,
    pub scans: SmallVec<[Arc<Scan>; 1]>,
    earlier: LockList,
    /// Whether few enough scans were under way when these began.
    pub may_park: bool,
}

/// The scan of a suspended request.
pub struct ParkedScan {
    pub scanning: Scanning,
    /// Keys with an earlier expiry time had expired at its instant.
    pub cutoff: u64,
    pub lineage: ScanLineage,
}

/// Changes when the data stops following from what it was, so that an old instant is of no use.
pub type ScanLineage = (u64, Option<u64>);

impl LockTable {
    /// Fixes one instant for some scans, and calls `at_instant` in it. They may be read once they
    /// have [waited](Scanning::wait_for_locks) for the transactions that came before.
    ///
    /// `on_entry` runs after that of every earlier scan, and before anyone knows of these.
    pub fn start_scans(
        self: &Arc<Self>,
        scans: impl IntoIterator<Item = Scan>,
        on_entry: impl FnOnce(),
        at_instant: impl FnOnce(&[Arc<Scan>]),
    ) -> Scanning {
        let scans: SmallVec<_> = scans.into_iter().map(Arc::new).collect();
        let (earlier, others) = self.registry.change(|contents| {
            on_entry();
            let others = contents.scans.iter().filter(|scan| scan.revision.is_none()).count();
            contents.scans.extend(scans.iter().cloned());
            (contents.locks.clone(), others)
        });
        let may_park = others < MOST_PARKED;
        let mut scanning = Scanning { table: Arc::clone(self), scans, earlier, may_park };
        self.slots.collect_locks(&mut scanning.earlier);
        scanning.earlier.retain(|lock| lock.is_running());
        self.slots.wait_for_marks();
        at_instant(&scanning.scans);
        for scan in &scanning.scans {
            scan.open();
        }
        scanning
    }
}

impl Scanning {
    /// Waits for the transactions on `range` that came before the instant, or gives one to wait for.
    pub fn wait_for_locks(&mut self, range: &LockSet, patience: Patience) -> Result<(), Conflict> {
        let mut deadline = None;
        while let Some(lock) = self.earlier.last() {
            if let Some(conflict) = self.table.conflict_with(lock, range) {
                let is_over = match patience {
                    Patience::Unlimited => lock.wait_until(None),
                    Patience::Brief if !lock.is_slow() => {
                        let deadline = deadline.get_or_insert_with(|| Instant::now() + BRIEF_TIME);
                        lock.wait_until(Some(*deadline))
                    }
                    _ => false,
                };
                if !is_over {
                    lock.note_wait_in_vain();
                    return Err(conflict);
                }
            }
            self.earlier.pop();
        }
        Ok(())
    }

    /// Parts the scans, so that each can end, and let go of its table, by itself.
    pub fn into_each(mut self) -> Vec<Scanning> {
        assert!(self.earlier.is_empty(), "the scans have waited for their locks");
        let each = |scan| Scanning {
            table: Arc::clone(&self.table),
            scans: SmallVec::from([scan]),
            earlier: LockList::new(),
            may_park: false,
        };
        std::mem::take(&mut self.scans).into_iter().map(each).collect()
    }
}

impl Drop for Scanning {
    fn drop(&mut self) {
        let is_own = |scan: &Arc<Scan>| self.scans.iter().any(|own| Arc::ptr_eq(own, scan));
        self.table.registry.change(|contents| contents.scans.retain(|scan| !is_own(scan)));
        for scan in &self.scans {
            scan.open();
            scan.finish();
        }
    }
}
