//! Moves a map's blocks out of sparse pages, a few keys at a time, without changing what it holds.

use std::ops::Bound::{Included, Unbounded};
use std::ops::ControlFlow::{Break, Continue};

use super::{Edit, Record, Value, edit, word_of};
use crate::block::Compaction;
use crate::entry::Mutable;
use crate::{Direction, Entry, Guard, OrderedMap, Probe};

/// The most keys that one call passes, and about the most bytes that it copies.
const KEYS_AT_ONCE: usize = 256;
const BYTES_AT_ONCE: usize = 256 << 10;
/// About the most bytes of ropes whose chunks it looks at.
const ROPE_BYTES_AT_ONCE: usize = 4 << 20;

/// What one call of [`compact`] did.
pub struct Compacted {
    /// The bytes of entries and chunks that it moved.
    pub moved: usize,
    /// Where to go on, if anywhere.
    pub next: Option<Vec<u8>>,
}

/// Moves entries and nodes out of sparse pages, starting at the key `from`. Other threads may use
/// the map meanwhile.
pub fn compact(
    map: &dyn OrderedMap,
    from: &[u8],
    compaction: &Compaction,
    guard: &Guard,
) -> Compacted {
    let (mut movers, mut passed, mut moved, mut next) = (Vec::new(), 0, 0, None);
    let mut ropes = Vec::new();
    map.scan((Included(from), Unbounded), Direction::Forward, guard, &mut |entry| {
        if passed == KEYS_AT_ONCE || moved >= BYTES_AT_ONCE {
            next = Some(entry.key());
            return Break(());
        }
        passed += 1;
        ropes.extend(entry.rope().map(|rope| (entry.key(), rope)));
        if entry.should_move(compaction) {
            movers.push(Probe::new(entry.key()));
            moved += entry.footprint();
        }
        Continue(())
    });
    // The entries are moved after the scan, because the scan may hold one of the map's locks.
    let mut walked = 0;
    for (key, rope) in ropes {
        if walked >= ROPE_BYTES_AT_ONCE || moved >= 2 * BYTES_AT_ONCE && walked > 0 {
            next = Some(key);
            break;
        }
        let rope = &mut *rope.lock();
        // A rope is walked again for each part that moves, so a large rope moves in only a few
        // parts.
        let most = BYTES_AT_ONCE.max(rope.len() / 32);
        let part = rope.compact(compaction, most);
        (walked, moved) = (walked + rope.len(), moved + part);
        if part >= most {
            next = Some(key);
            break;
        }
    }
    map.locate(&mut movers, guard);
    for key in &movers {
        edit(map, key, guard, |old| old.map_or(Edit::Keep, |old| Edit::Put(twin(old))), |_| ());
    }
    map.compact_nodes(from, next, compaction, guard);
    Compacted { moved, next: next.map(<[u8]>::to_vec) }
}

/// A copy with the same parts, and so the same footprint.
fn twin(old: Record) -> Entry {
    let (word, has_word) = (word_of(old.expires), old.entry.expiry_word().is_some());
    let (value, mutable) = match old.value {
        Value::Rope(rope) => (&[][..], Mutable::ExpiryAndRope(word, rope.clone())),
        Value::Flat(bytes) if has_word => (bytes, Mutable::Expiry(word)),
        Value::Flat(bytes) => (bytes, Mutable::Nothing),
    };
    let twin = Entry::build(old.key(), &[value], mutable);
    twin.view().change_heat(|_| old.entry.heat());
    twin
}
