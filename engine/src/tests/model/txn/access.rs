//! One thread's requests, transactions and scans.

use std::sync::atomic::Ordering::{Acquire, Release};
use std::task::{Context, Waker};

use super::super::lock::acquire::{Contest, Patience, Requester};
use super::super::lock::contender::Contender;
use super::super::lock::entry::Conflict;
use super::super::lock::latched::LatchedKeys;
use super::super::lock::registry::View;
use super::super::lock::sync::{self, Scan};
use super::super::lock::table::Holding;
use super::keyspace::{Keyspace, Name, Outcome};
use crate::key::Db;
use crate::key::set::LockSet;
use crate::txn::access::Caller;

pub struct Access<'a> {
    pub space: &'a Keyspace,
    /// It is also the thread's slot, if it is a worker.
    pub thread: usize,
    pub caller: Caller,
    pub(super) journal: Option<()>,
    pub(super) clock: NoClock,
    pub(super) view: View,
    pub(super) mode: Mode,
    contest: Contest,
    holding: Option<Holding<'a>>,
    latched: Option<LatchedKeys<'a>>,
    /// The keys that the transaction has changed, with their old values.
    undo: Vec<(Name, u64)>,
}

/// The counters never expire.
pub struct NoClock;

impl NoClock {
    pub fn restart(&self) {}
}

pub enum Mode {
    Free,
    Optimistic { is_spoiled: bool },
}

pub enum Busy {
    Blocked { conflict: Conflict, stops_scan: bool },
    StartAgain,
}

impl<'a> Access<'a> {
    pub fn new(space: &'a Keyspace, thread: usize) -> Self {
        Access {
            space,
            thread,
            caller: Caller::Worker(thread),
            journal: space.has_journal.then_some(()),
            clock: NoClock,
            view: space.locks.registry.view(),
            mode: Mode::Free,
            contest: None,
            holding: None,
            latched: None,
            undo: Vec::new(),
        }
    }

    pub(super) fn db(&self) -> Db {
        0
    }

    pub(super) fn is_worker(&self) -> bool {
        matches!(self.caller, Caller::Worker(_))
    }

    pub(super) fn is_locked(&self) -> bool {
        self.holding.is_some() || self.latched.is_some()
    }

    pub(super) fn refresh_view(&mut self) {
        self.space.locks.registry.refresh(&mut self.view);
    }

    fn requester(&self) -> Requester {
        let (slot, patience) = match self.caller {
            Caller::Worker(worker) => (Some(worker), Patience::Brief),
            Caller::Pool => (Some(self.space.locks.slots.shared()), Patience::Brief),
            Caller::Blocking => (None, Patience::Unlimited),
        };
        Requester { slot, is_slow: !self.is_worker(), patience }
    }

    /// What the next request is to have kept from earlier tries.
    pub fn contender(&mut self) -> &mut Contender {
        self.contest.get_or_insert_default()
    }

    /// Tries a request until it is answered, and waits for its turn in between as a connection does.
    pub fn request<T>(&mut self, attempt: impl Fn(&mut Self) -> Result<T, Busy>) -> T {
        loop {
            match attempt(self) {
                Ok(answer) => {
                    self.contest = None;
                    return answer;
                }
                Err(Busy::StartAgain) => self.contender().step_aside(),
                Err(Busy::Blocked { conflict, stops_scan }) => self.suspend(conflict, stops_scan),
            }
        }
    }

    fn suspend(&mut self, conflict: Conflict, stops_scan: bool) {
        let (space, is_on_pool) = (self.space, self.caller == Caller::Pool);
        let (contender, waker) = (self.contender(), Waker::from(sync::current()));
        contender.suspend(&space.locks, conflict, is_on_pool, stops_scan);
        space.note(Outcome::Suspended);
        if contender.reservation.is_some() {
            space.note(Outcome::Reserved);
        }
        while contender.poll_turn(&Context::from_waker(&waker)).is_pending() {
            sync::park();
        }
        contender.resume();
    }

    /// Begins a transaction. One that has had to start again locks all that it wanted.
    pub fn lock(&mut self, set: LockSet) -> Result<(), Busy> {
        let wanted = self.contest.as_ref().and_then(|contender| contender.wanted.clone());
        let (set, who) = (wanted.unwrap_or(set), self.requester());
        let locked = self.space.locks.acquire(set, who, &mut self.view, &mut self.contest);
        let blocked = |conflict| Busy::Blocked { conflict, stops_scan: false };
        self.holding = Some(locked.map_err(blocked)?);
        Ok(())
    }

    /// Begins a transaction without a lock, and says whether it could.
    pub fn try_latch(&mut self, names: &[Name]) -> bool {
        self.refresh_view();
        let keys = names.iter().map(|&name| (0, name));
        self.latched = self.space.locks.latch_keys(self.thread, &self.view, keys);
        self.latched.is_some()
    }

    /// Adds to the transaction's lock, or aborts it.
    pub fn extend_lock(&mut self, set: &LockSet) -> Result<(), Busy> {
        let (who, holding) = (self.requester(), self.holding.as_mut().expect("it has a lock"));
        match holding.extend(set, who, &self.view, &mut self.contest) {
            Ok(false) => {}
            Ok(true) => self.move_after_scans(),
            Err(_) => {
                let wanted = holding.lock.to_set();
                self.contender().wanted = Some(wanted);
                self.abort();
                self.space.note(Outcome::StartedAgain);
                return Err(Busy::StartAgain);
            }
        }
        Ok(())
    }

    fn move_after_scans(&mut self) {
        let registry = &self.space.locks.registry;
        if let (Some(holding), false) = (&self.holding, registry.is_unchanged(&self.view)) {
            let view = registry.view();
            for scan in view.scans.iter().filter(|scan| !self.view.knows(scan)) {
                if holding.lock.overlaps(&scan.range) {
                    scan.wait_until_open();
                    for &(name, old) in &self.undo {
                        scan.preserve(name, old);
                    }
                }
            }
            self.view = view;
        }
        for scan in &self.view.scans {
            scan.wait_until_open();
        }
    }

    /// Adds one to a key that the transaction has locked.
    pub fn increment_locked(&mut self, name: Name) {
        let counter = self.space.counter(name);
        counter.use_it(self.thread, true);
        counter.owner.set(Some(self.thread));
        self.tell_scans(name);
        self.undo.push((name, counter.value.fetch_add(1, Release)));
    }

    pub(super) fn tell_scans(&self, name: Name) {
        for scan in self.view.scans.iter().filter(|scan| scan.range.contains(0, name)) {
            scan.preserve(name, self.space.counter(name).newest());
        }
    }

    pub fn commit(&mut self) {
        for &(name, _) in &self.undo {
            let counter = self.space.counter(name);
            // The load lets other threads run between the write and its commit.
            counter.journaled.set(counter.newest());
            counter.committed.update(|count| count + 1);
        }
        self.unlock();
    }

    pub fn abort(&mut self) {
        for &(name, old) in self.undo.iter().rev() {
            self.tell_scans(name);
            self.space.counter(name).value.swap(old, Release);
        }
        self.unlock();
    }

    fn unlock(&mut self) {
        for (name, _) in self.undo.drain(..) {
            self.space.counter(name).use_it(self.thread, true);
            self.space.counter(name).owner.set(None);
        }
        (self.holding, self.latched) = (None, None);
    }

    /// Reads some keys of a range at one instant.
    pub fn scan<const N: usize>(
        &mut self,
        range: &LockSet,
        names: [Name; N],
    ) -> Result<[u64; N], Busy> {
        let space = self.space;
        let mut scanning = space.locks.start_scans([Scan::new(range.clone())], || (), |_| ());
        let waited = scanning.wait_for_locks(range, self.requester().patience);
        waited.map_err(|conflict| Busy::Blocked { conflict, stops_scan: true })?;
        Ok(names.map(|name| {
            let current = space.counter(name).value.load(Acquire);
            space.show(name, scanning.scans[0].original(name).unwrap_or(current))
        }))
    }
}
