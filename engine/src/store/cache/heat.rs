//! How much a key has been used lately: a small number in its entry.
//!
//! Commands that name the key raise it, and the clock hand lowers it. Ranges, snapshots and
//! questions such as `EXISTS` and `TTL` leave it alone.

use skipkv_collections::record::{self, Edit, Record};

/// The key has never been used, and the probation queue may not know of it.
pub const COLD: u8 = 0;
/// The key is on probation, and has not been used.
pub const NEW: u8 = 1;
/// The key was used once, but the hand has taken all its heat since.
pub const COOLED: u8 = 2;
/// A use keeps a key for at least three laps of the hand.
pub const USED: u8 = COOLED + 3;
/// Further uses raise the heat to this, which is the most that an entry holds.
pub const HOT: u8 = 7;

#[inline]
pub fn after_use(heat: u8) -> u8 {
    (heat + 1).max(USED)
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
