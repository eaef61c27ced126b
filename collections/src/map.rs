//! The interface that every list and skip list implements.

use std::ops::{Bound, ControlFlow};
use std::ptr;

use crate::block::Compaction;
use crate::{Entry, EntryRef, Guard, bytes, record};

/// What [`OrderedMap::update`] should do with a key.
#[derive(Debug)]
pub enum Change {
    /// Leave it as it is, present or not.
    Keep,
    /// Insert this entry, or overwrite with it. Its key must be the key being updated.
    Put(Entry),
    /// Remove the key if it is there.
    Remove,
}

/// The way a scan travels.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// From the low end up.
    Forward,
    /// From the high end down.
    Reverse,
}

/// The low and the high end of a scan, in that order whichever way it travels.
pub type KeyRange<'k> = (Bound<&'k [u8]>, Bound<&'k [u8]>);

/// Chooses a [`Change`] given the key's current entry.
pub type Decide<'f, 'g> = &'f mut dyn FnMut(Option<EntryRef<'g>>) -> Change;

/// Receives the entries of a scan until it breaks.
pub type Visit<'f, 'g> = &'f mut dyn FnMut(EntryRef<'g>) -> ControlFlow<()>;

/// Receives entries whose expiry time has passed.
pub(crate) type Expired<'f, 'g> = &'f mut dyn FnMut(&[EntryRef<'g>]);

/// Gives a random number below its argument, which is never zero.
pub(crate) type Below<'f> = &'f mut dyn FnMut(usize) -> usize;

/// A concurrent map from bytes to bytes, ordered bytewise. No key is reserved.
///
/// The callbacks may run under one of the map's locks, so they must not call the same map.
pub trait OrderedMap: Send + Sync {
    /// The key's entry. Linearizable: an overwrite never makes the key look absent.
    fn get<'g>(&'g self, key: &[u8], guard: &'g Guard) -> Option<EntryRef<'g>>;

    /// Reads and changes one key in a single atomic step, and returns the entry it had before.
    ///
    /// `decide` runs again whenever another thread gets in first. Only its last answer takes
    /// effect, and the entry returned is the one that last call was shown.
    ///
    /// # Panics
    /// If `decide` puts an entry with another key.
    fn update<'g>(
        &'g self,
        key: &[u8],
        guard: &'g Guard,
        decide: Decide<'_, 'g>,
    ) -> Option<EntryRef<'g>>;

    /// Visits the entries of a range in strict key order. A low end above the high end is empty.
    ///
    /// This is no snapshot. A key present for the whole scan is visited exactly once, a key absent
    /// for the whole scan never, and each entry visited was current at some moment of the scan.
    fn scan<'g>(
        &'g self,
        range: KeyRange<'_>,
        direction: Direction,
        guard: &'g Guard,
        visit: Visit<'_, 'g>,
    );

    /// [`scan`](Self::scan), and says whether the entries that it visited were all that the range
    /// held up to there, at one instant during the call. A map that cannot tell says no.
    #[doc(hidden)]
    fn scan_and_check<'g>(
        &'g self,
        range: KeyRange<'_>,
        direction: Direction,
        guard: &'g Guard,
        visit: Visit<'_, 'g>,
    ) -> bool {
        self.scan(range, direction, guard, visit);
        false
    }

    /// Looks for many keys together, so that their cache misses overlap, and notes in each probe
    /// where its key belongs. It changes no result, only how soon the `_at` methods give it.
    fn locate<'g>(&'g self, _probes: &mut [Probe<'g>], _guard: &'g Guard) {}

    /// [`get`](Self::get), starting from where the probe was located.
    fn get_at<'g>(&'g self, probe: &Probe<'_>, guard: &'g Guard) -> Option<EntryRef<'g>> {
        self.get(probe.key, guard)
    }

    /// [`update`](Self::update), starting from where the probe was located.
    fn update_at<'g>(
        &'g self,
        probe: &Probe<'_>,
        guard: &'g Guard,
        decide: Decide<'_, 'g>,
    ) -> Option<EntryRef<'g>> {
        self.update(probe.key, guard, decide)
    }

    /// [`record::edit`] calls this when a key's expiry time becomes `time`, which is sooner than
    /// before.
    #[doc(hidden)]
    fn note_expiry(&self, _probe: &Probe<'_>, _time: u64, _guard: &Guard) {}

    /// Looks at a few keys from `from` on, and shows `expired` those with an expiry time before
    /// `now`. That runs under no lock, and may remove them. Returns where to go on, if anywhere.
    ///
    /// Calls that go from the empty key to the end show every key that is expired throughout.
    #[doc(hidden)]
    fn sweep<'g>(
        &'g self,
        from: &[u8],
        now: u64,
        guard: &'g Guard,
        expired: Expired<'_, 'g>,
    ) -> Option<Vec<u8>> {
        const AT_ONCE: usize = 512;
        let (mut due, mut seen, mut next) = (Vec::new(), 0, None);
        let range = (Bound::Included(from), Bound::Unbounded);
        self.scan(range, Direction::Forward, guard, &mut |entry| {
            if seen == AT_ONCE {
                next = Some(entry.key().to_vec());
                return ControlFlow::Break(());
            }
            seen += 1;
            due.extend(record::expiry(entry).filter(|&time| time < now).map(|_| entry));
            ControlFlow::Continue(())
        });
        if !due.is_empty() {
            expired(&due);
        }
        next
    }

    /// An entry at random, which was current at some moment of the call. Every key has about the
    /// same chance. It may give `None` although there are keys, but seldom. The default walks the map.
    #[doc(hidden)]
    fn sample<'g>(&'g self, below: Below<'_>, guard: &'g Guard) -> Option<EntryRef<'g>> {
        let (mut chosen, mut seen) = (None, 0);
        self.scan((Bound::Unbounded, Bound::Unbounded), Direction::Forward, guard, &mut |entry| {
            seen += 1;
            if below(seen) == 0 {
                chosen = Some(entry);
            }
            ControlFlow::Continue(())
        });
        chosen
    }

    /// [`record::compact`] calls this to move the nodes for the keys from `from` up to `to`.
    #[doc(hidden)]
    fn compact_nodes(&self, _from: &[u8], _to: Option<&[u8]>, _: &Compaction, _guard: &Guard) {}

    /// The bytes that its nodes have gained since the last call. `None` for a map with a node for
    /// each key, whose [`Backend`](crate::Backend) says what that costs.
    #[doc(hidden)]
    fn take_node_growth(&self) -> Option<isize> {
        None
    }

    /// Inserts a key unless it is there, and says whether it was new.
    fn add(&self, key: &[u8], value: &[u8], guard: &Guard) -> bool {
        let mut if_absent = |current: Option<EntryRef>| match current {
            Some(_) => Change::Keep,
            None => Change::Put(Entry::new(key, value)),
        };
        self.update(key, guard, &mut if_absent).is_none()
    }

    /// Inserts or overwrites a key, and returns the entry it had before.
    fn set<'g>(&'g self, key: &[u8], value: &[u8], guard: &'g Guard) -> Option<EntryRef<'g>> {
        self.update(key, guard, &mut |_| Change::Put(Entry::new(key, value)))
    }

    /// Removes a key, and returns the entry it had.
    fn remove<'g>(&'g self, key: &[u8], guard: &'g Guard) -> Option<EntryRef<'g>> {
        self.update(key, guard, &mut |_| Change::Remove)
    }

    /// Whether the key is there.
    fn contains(&self, key: &[u8], guard: &Guard) -> bool {
        self.get(key, guard).is_some()
    }
}

/// A key and, after [`OrderedMap::locate`], a note of where in that map it belongs.
#[derive(Clone, Copy, Debug)]
pub struct Probe<'g> {
    key: &'g [u8],
    pub(crate) hint: Hint,
}

/// A backend's own note in a [`Probe`]. `locate` borrows the map and the guard for as long as the
/// probe lives, so the node outlives the note.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Hint {
    /// The map that wrote the note; any other must ignore it.
    pub map: *const (),
    pub node: *const (),
    pub version: u64,
    pub slot: u32,
    pub found: bool,
    /// Memory that a later probe will need, and how many bytes of it. It is only ever prefetched.
    pub ahead: *const (),
    pub ahead_len: u8,
}

impl<'g> Probe<'g> {
    /// A probe that has not been located.
    #[inline]
    pub fn new(key: &'g [u8]) -> Probe<'g> {
        let (map, node, ahead) = (ptr::null(), ptr::null(), ptr::null());
        let hint = Hint { map, node, version: 0, slot: 0, found: false, ahead, ahead_len: 0 };
        Probe { key, hint }
    }

    /// The key.
    #[inline]
    pub fn key(&self) -> &'g [u8] {
        self.key
    }
}

/// Calls `decide`, and makes sure that its answer cannot put the map out of order.
#[inline(always)]
pub(crate) fn ask<'g>(decide: Decide<'_, 'g>, key: &[u8], current: Option<EntryRef<'g>>) -> Change {
    let change = decide(current);
    if let Change::Put(entry) = &change {
        assert!(bytes::equal(entry.view().key(), key), "an update put an entry with another key");
    }
    change
}
