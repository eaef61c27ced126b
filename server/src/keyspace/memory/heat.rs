//! How much a key has been used lately: a small number in its entry.
//!
//! Commands that name the key raise it, and the clock hand lowers it. Ranges, snapshots and
//! questions such as `EXISTS` and `TTL` leave it alone.

use skipkv_collections::EntryRef;
use skipkv_collections::record::{self, Edit, Record};

/// The hand evicts such a key.
pub const COLD: u8 = 0;
/// A key on probation that has not been used. The hand passes it once.
pub const NEW: u8 = 1;

/// A key that has been used does not look new, even if the hand passes while it is on probation.
#[inline]
fn after_use(heat: u8) -> u8 {
    (heat + 1).max(NEW + 2)
}

/// Notes a read.
#[inline]
pub fn warm(entry: EntryRef) {
    record::change_heat(entry, after_use);
}

/// The heat that an edit leaves a key with.
#[inline]
pub fn after_edit(old: Record, edit: &Edit) -> u8 {
    let heat = record::heat(old.entry());
    match edit {
        // Many clients store a key with `SET` and then `EXPIRE`, which is not a second use.
        Edit::Expire(_) if old.expires.is_none() => heat,
        _ => after_use(heat),
    }
}
