//! One thread's reads, writes and transactions.

use std::sync::Arc;

use parking_lot::{RwLockReadGuard, RwLockWriteGuard};
use skipkv_collections::{Change, EntryRef, Guard, Probe};

use super::gate::{Busy, Caller, LocksRequired, PatientCaller, Scans, Transaction};
use super::locks::LockedKeys;
use super::record::{Clock, Record};
use super::scan::Scan;
use super::{Effect, KeyText, Keyspace};

/// Memory that an [`Access`] borrows, so that it allocates nothing itself.
#[derive(Default)]
pub struct Scratch {
    /// The journal record of the atomic step under way.
    record: Vec<u8>,
    /// Where the last record ended in the journal.
    position: Option<u64>,
}

/// The way in to the keyspace for a batch of requests.
///
/// By itself each call is one atomic step. Between [`lock`](Self::lock) or
/// [`lock_everything`](Self::lock_everything) and [`commit`](Self::commit), all calls together are
/// one, and none gives [`Busy`] for want of a lock.
pub struct Access<'g> {
    pub(super) space: &'g Keyspace,
    pub(super) guard: &'g Guard,
    pub(super) caller: Caller,
    pub(super) clock: Clock,
    pub(super) mode: Mode<'g>,
    pub(super) journaled: bool,
    scratch: &'g mut Scratch,
}

pub(super) enum Mode<'g> {
    /// Each call looks after itself.
    Free,
    /// Reading without locks, to be checked afterwards against this count of writes.
    Peeking(u64),
    Holding(Hold<'g>),
}

/// What a transaction holds, in the order it lets go.
pub(super) struct Hold<'g> {
    _transaction: Transaction<'g>,
    reach: Reach<'g>,
    _locks_required: LocksRequired<'g>,
    _patient: Option<PatientCaller<'g>>,
}

enum Reach<'g> {
    Keys { _locked: LockedKeys<'g>, scans: RwLockReadGuard<'g, Scans> },
    Everything(RwLockWriteGuard<'g, Scans>),
}

/// What one key costs, and when it is due.
#[derive(Clone, Copy, Default)]
struct Footprint {
    bytes: i64,
    deadline: Option<u64>,
}

impl<'g> Access<'g> {
    pub fn new(
        space: &'g Keyspace,
        guard: &'g Guard,
        caller: Caller,
        scratch: &'g mut Scratch,
    ) -> Self {
        let journaled = space.journal.get().is_some();
        Access {
            space,
            guard,
            caller,
            clock: Clock::default(),
            mode: Mode::Free,
            journaled,
            scratch,
        }
    }

    /// The Unix time in milliseconds. It stands still during a transaction.
    pub fn now(&self) -> u64 {
        if matches!(self.mode, Mode::Free) {
            self.clock.restart();
        }
        self.clock.now()
    }

    /// Gives [`Busy`] to a worker, for work that may take long.
    pub fn require_patience(&self) -> Result<(), Busy> {
        if self.caller == Caller::Patient || self.is_holding() { Ok(()) } else { Err(Busy) }
    }

    pub fn is_patient(&self) -> bool {
        self.caller == Caller::Patient
    }

    /// [`Keyspace::locate`] under this access's guard.
    pub fn locate<'k>(&self, keys: &mut [Probe<'k>])
    where
        'g: 'k,
    {
        self.space.locate(keys, self.guard);
    }

    pub fn is_holding(&self) -> bool {
        matches!(self.mode, Mode::Holding(_))
    }

    #[inline]
    pub fn get(&mut self, key: &Probe) -> Result<Option<Record<'g>>, Busy> {
        let (space, guard) = (self.space, self.guard);
        if !matches!(self.mode, Mode::Free) {
            return Ok(space.map.get_at(key, guard).and_then(|entry| self.clock.live(entry)));
        }
        // With a journal, a write may be shown only once it is appended, which its lock covers.
        let before = space.gate.transactions_so_far().filter(|_| !self.journaled);
        let mut entry = before.and_then(|_| space.map.get_at(key, guard));
        if before.is_none() || space.gate.transactions_so_far() != before {
            entry = self.get_locked(key)?;
        }
        let Some(entry) = entry else { return Ok(None) };
        self.clock.restart();
        match self.clock.live(entry) {
            Some(record) => Ok(Some(record)),
            None => self.remove_if_expired(key),
        }
    }

    #[inline(never)]
    fn get_locked(&self, key: &Probe) -> Result<Option<EntryRef<'g>>, Busy> {
        let Keyspace { gate, locks, map, .. } = self.space;
        let _patient = gate.admit(self.caller);
        let _shared = gate.share(self.caller)?;
        locks.with(key.key(), gate, self.caller, || map.get_at(key, self.guard))
    }

    /// A key once seen expired has to go, or a writer that read the clock a moment earlier could
    /// still extend its life.
    #[cold]
    pub(super) fn remove_if_expired(&mut self, key: &Probe) -> Result<Option<Record<'g>>, Busy> {
        self.update(key, |_| Change::Keep)
    }

    /// Reads and changes a key in one step, and returns the record it had. `decide` may run more
    /// than once; its last answer counts.
    #[inline]
    pub fn update(
        &mut self,
        key: &Probe,
        mut decide: impl FnMut(Option<Record<'g>>) -> Change,
    ) -> Result<Option<Record<'g>>, Busy> {
        if let (Mode::Free, Caller::Worker(worker)) = (&self.mode, self.caller)
            && let Some(_seated) = self.space.gate.write_unlocked(worker)
        {
            self.clock.restart();
            return Ok(self.space.apply(key, self.guard, &self.clock, decide));
        }
        self.update_locked(key, &mut decide)
    }

    pub fn remove(&mut self, key: &Probe) -> Result<Option<Record<'g>>, Busy> {
        self.update(key, |_| Change::Remove)
    }

    fn update_locked(
        &mut self,
        key: &Probe,
        decide: &mut dyn FnMut(Option<Record<'g>>) -> Change,
    ) -> Result<Option<Record<'g>>, Busy> {
        let (space, guard) = (self.space, self.guard);
        match (&self.mode, self.caller) {
            (Mode::Holding(hold), _) => {
                let record = self.journaled.then_some(&mut self.scratch.record);
                Ok(space.apply_and_report(key, guard, &self.clock, hold.scans(), record, decide))
            }
            (_, Caller::Worker(worker)) => {
                let scans = space.gate.share(self.caller)?;
                space.locks.with(key.key(), &space.gate, self.caller, || {
                    let _seated = space.gate.write_locked(worker);
                    self.clock.restart();
                    let record = self.journaled.then_some(&mut self.scratch.record);
                    let old =
                        space.apply_and_report(key, guard, &self.clock, &scans, record, decide);
                    space.append_to_journal(self.scratch);
                    old
                })
            }
            // Readers watch the workers' seats; a caller without one shows up as a transaction.
            (_, Caller::Patient) => {
                self.lock(std::iter::once(key.key()))?;
                let old = self.update_locked(key, decide);
                self.commit();
                old
            }
        }
    }

    /// Begins a transaction on these encoded keys.
    pub fn lock<'k>(&mut self, keys: impl Iterator<Item = &'k [u8]>) -> Result<(), Busy> {
        let (Keyspace { gate, locks, .. }, caller) = (self.space, self.caller);
        self.hold(|| {
            let scans = gate.share(caller)?;
            Ok(Reach::Keys { _locked: locks.lock(keys, gate, caller)?, scans })
        })
    }

    /// Begins a transaction beside which no other read or write runs.
    pub fn lock_everything(&mut self) -> Result<(), Busy> {
        let (gate, caller) = (&self.space.gate, self.caller);
        self.hold(|| gate.exclude(caller).map(Reach::Everything))
    }

    fn hold(&mut self, take: impl FnOnce() -> Result<Reach<'g>, Busy>) -> Result<(), Busy> {
        let gate = &self.space.gate;
        let _patient = gate.admit(self.caller);
        let _locks_required = gate.require_locks();
        let reach = take()?;
        let _transaction = gate.transaction();
        self.mode = Mode::Holding(Hold { _transaction, reach, _locks_required, _patient });
        self.clock.restart();
        Ok(())
    }

    /// Ends the transaction.
    pub fn commit(&mut self) {
        self.space.append_to_journal(self.scratch);
        self.mode = Mode::Free;
    }

    /// Where the journal stood after the last change made here, if there was one since last asked.
    #[inline]
    pub fn take_journal_position(&mut self) -> Option<u64> {
        self.scratch.position.take()
    }

    /// Begins reading without locks, unless a write is under way.
    pub fn start_peeking(&mut self) -> bool {
        let Some(writes) = self.space.gate.writes_so_far() else { return false };
        self.mode = Mode::Peeking(writes);
        self.clock.restart();
        true
    }

    /// Whether everything read since [`start_peeking`](Self::start_peeking) is of one instant.
    pub fn finish_peeking(&mut self) -> bool {
        let now = self.space.gate.writes_so_far();
        let undisturbed = matches!(self.mode, Mode::Peeking(before) if now == Some(before));
        self.mode = Mode::Free;
        undisturbed
    }
}

impl Hold<'_> {
    fn scans(&self) -> &[Arc<Scan>] {
        match &self.reach {
            Reach::Keys { scans, .. } => scans,
            Reach::Everything(scans) => scans,
        }
    }
}

impl Keyspace {
    /// [`apply`](Self::apply) for a locked key, telling scans, the journal and watchers.
    fn apply_and_report<'g>(
        &'g self,
        key: &Probe,
        guard: &'g Guard,
        clock: &Clock,
        scans: &[Arc<Scan>],
        record: Option<&mut Vec<u8>>,
        decide: &mut dyn FnMut(Option<Record<'g>>) -> Change,
    ) -> Option<Record<'g>> {
        for scan in scans.iter().filter(|scan| scan.is_under_way()) {
            scan.preserve(key.key(), self.map.get_at(key, guard));
        }
        let mut journal = self.journal.get().zip(record.map(|record| (record.len(), record)));
        let mut changed = false;
        let old = self.apply(key, guard, clock, |old| {
            let change = decide(old);
            let new = match &change {
                Change::Put(entry) => Some(Record::of(entry.view())),
                Change::Keep | Change::Remove => None,
            };
            changed = new.is_some() || (old.is_some() && matches!(change, Change::Remove));
            if let Some((journal, (start, record))) = &mut journal {
                record.truncate(*start);
                if changed {
                    journal.encode(Effect::new(KeyText::default().decode(key.key()), new), record);
                }
            }
            change
        });
        if changed {
            self.watchers.touch(key.key());
        }
        old
    }

    /// The one place where the map changes. An expired key looks absent to `decide`, and goes.
    #[inline]
    fn apply<'g>(
        &'g self,
        key: &Probe,
        guard: &'g Guard,
        clock: &Clock,
        mut decide: impl FnMut(Option<Record<'g>>) -> Change,
    ) -> Option<Record<'g>> {
        let (mut live, mut after) = (None, None);
        let stored = self.map.update_at(key, guard, &mut |stored| {
            live = stored.and_then(|entry| clock.live(entry));
            let change = match decide(live) {
                Change::Keep if stored.is_some() && live.is_none() => Change::Remove,
                change => change,
            };
            after = match &change {
                Change::Put(entry) => Some(self.footprint(entry.view())),
                Change::Remove => stored.map(|_| Footprint::default()),
                Change::Keep => None,
            };
            change
        });
        if let Some(after) = after {
            let before = stored.map(|entry| self.footprint(entry)).unwrap_or_default();
            if before.bytes != after.bytes {
                self.keys.add(after.bytes.signum() - before.bytes.signum());
                self.bytes.add(after.bytes - before.bytes);
            }
            if before.deadline != after.deadline {
                self.move_deadline(key.key(), before.deadline, after.deadline, guard);
            }
            if stored.is_some() && live.is_none() {
                self.expired.add(1);
            }
        }
        live
    }

    #[inline]
    fn footprint(&self, entry: EntryRef) -> Footprint {
        let cost = |size: usize| size.next_multiple_of(8) + self.backend.bytes_per_key;
        let deadline = Record::of(entry).deadline;
        let in_index = deadline.map_or(0, |_| cost(16 + entry.key().len()));
        Footprint { bytes: (cost(entry.size()) + in_index) as i64, deadline }
    }

    fn append_to_journal(&self, Scratch { record, position }: &mut Scratch) {
        const WORTH_KEEPING: usize = 64 << 10;
        if let Some(journal) = self.journal.get().filter(|_| !record.is_empty()) {
            *position = Some(journal.append(record));
            record.clear();
            record.shrink_to(WORTH_KEEPING);
        }
    }
}
